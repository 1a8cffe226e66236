"""Each agent's own residuals under a model, beside the sample that its multiplicative noise depends on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mflqr.identify import series
from mflqr.identify.equation import Equation
from mflqr.identify.layout import Layout
from mflqr.identify.record import Record
from mflqr.theory.model import MEAN, Array, Mask


def residuals(record: Record, layout: Layout, equations: Sequence[Equation], group: int) -> Array:
    """The sum of the deviation's and the mean's, as (ticks, agents, n). NaN for any but this class's valid samples."""
    found = np.where((record.valid & (record.labels == group))[..., None], 0 * record.x_next, np.nan)
    for equation in (each for each in equations if each.group == group):
        is_mean = equation.half == MEAN
        data = series.means(record, layout)[group] if is_mean else series.deviations(record, layout, group, True)
        innovations = equation.innovations(data.signals, data.changes(equation.states))
        found[..., layout.states_of(group, equation.half)] += data.by_record(innovations, record.valid.shape)
    return found


@dataclass(frozen=True, eq=False)
class Samples:
    """Of the largest class, in working units. Rows that are not valid are zero."""

    v: Array  # (ticks, agents, n + m): [x; u]
    mean: Array  # (ticks, n + m): the whole fleet's
    x_next: Array
    residuals: Array
    valid: Mask

    @classmethod
    def of(cls, record: Record, layout: Layout, equations: Sequence[Equation]) -> "Samples":
        registers, errors = layout.registers, residuals(record, layout, equations, layout.largest)
        valid = np.asarray(np.isfinite(errors).all(axis=-1))
        width, heard = registers.n + registers.m, valid.any(axis=1)
        parts = record.signals[..., :width], record.x_next, errors
        v, x_next, errors = (np.where(valid[..., None], part, 0.0)[heard] for part in parts)
        return cls(v, cls.fleet_means(record, layout)[heard, :width], x_next, errors, valid[heard])

    @staticmethod
    def fleet_means(record: Record, layout: Layout) -> Array:
        return np.asarray(np.array(layout.sizes) / sum(layout.sizes) @ np.nan_to_num(record.means))

    def latest(self, ticks: int) -> "Samples":
        return Samples(*(part[-ticks:] for part in vars(self).values()))
