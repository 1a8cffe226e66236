"""How the plant behaves according to a certificate: what the watch compares it with."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mflqr.design import realisation
from mflqr.design.plausible import Plausible
from mflqr.design.realisation import Realised
from mflqr.identify.belief import Draws
from mflqr.identify.layout import Layout
from mflqr.theory.iteration import stage_cost
from mflqr.theory.lyapunov import ClosedLoop
from mflqr.theory.model import DEVIATION, MEAN, Array, Known, adjoint, diagonal

LONGEST = 128  # ticks that a prediction looks back
NEGLIGIBLE = 1e-3  # of a signal's taps: the share of their size that may be cut off at their end
DRAWS, DRAWS_WITH_MEMORY = 12, 4  # whose spread is the doubt of a prediction
LENIENCE = 9.0  # on the variance of residuals under a model with memory, which may stand in for what is not linear
QUICK = 0.5  # radians a tick. Above it the spectrum of a load is about that of its innovations


@dataclass(frozen=True, eq=False)
class Baseline:
    """For one class, in the plant's units. V = x'P x is expected to fall by x'D x on each tick, disturbances apart.

    The taps predict x⁺ from [x u d] on this tick and earlier ones. Their first axis has the likeliest model, then draws.
    """

    known: Known
    group: int
    own_taps: Array  # (models, lags, n, signals): on an agent's deviation from its class's mean
    mean_taps: Array  # (models, lags, n, classes, signals)
    constants: Array  # (models, n)
    P: Array  # (2, n, n)
    D: Array  # (2, n, n)
    own: Array  # upper bounds on the additive covariances
    common: Array

    @cached_property
    def P_inverse(self) -> Array:
        return np.linalg.inv(self.P)

    @property
    def lags(self) -> int:
        """Earlier ticks that it needs."""
        return int(self.own_taps.shape[1]) - 1

    @property
    def is_the_papers(self) -> bool:
        """One class and a first-order model, with no measured disturbance."""
        return self.mean_taps.shape[1:] == (1, self.known.n, 1, self.known.n + self.known.m)

    @cached_property
    def drift(self) -> Array:
        """The pair [A1 B1], [Â1 B̂1]: the likeliest taps on the class's own present sample."""
        return np.stack([self.own_taps[0, 0], self.mean_taps[0, 0, :, self.group]])[..., : self.known.n + self.known.m]


Certificate = tuple[Baseline, ...]  # the largest class first


def certificate(plausible: Plausible, gain: Array) -> Certificate:
    """For a stable gain in working units."""
    belief, layout = plausible.belief, plausible.belief.layout
    plant = realisation.realised(layout, plausible.centre, np.asarray(gain.any(axis=1)))
    count = DRAWS if belief.is_of_first_order else DRAWS_WITH_MEMORY
    alike = [
        each
        for each in plausible.fresh_draws
        if not belief.is_of_first_order or all(one.is_of_first_order for one in each.equations)
    ]
    alike = alike or [belief.likeliest.at(slice(1, None))]
    models = [
        plausible.centre,
        *(alike[at % len(alike)].at(np.array([at // len(alike) % len(alike[at % len(alike)])])) for at in range(count)),
    ]
    return tuple(
        _baseline(plausible, group, models, *lyapunov_pair(layout, plant, gain @ plant.sees, group))
        for group in layout.space.groups
    )


def lyapunov_pair(layout: Layout, plant: Realised, K: Array, group: int | None = None) -> tuple[Array, Array]:
    """P and D on a class's states, or on the largest one's. Registers and hidden states are taken to be zero."""
    loop, stage = ClosedLoop.of(plant.first, K), stage_cost(plant.first, K)
    loop = loop if loop.is_stable() else replace(loop, a=0.999 * loop.a)  # a store that creeps
    # States that the cost hardly sees get a little weight, so that P is definite.
    worth = diagonal(loop.solve(stage, 1e-6))
    rate = diagonal(stage).sum() / (worth.sum() + 1e-300)
    D = stage + np.eye(stage.shape[-1]) * (0.02 * rate * (worth + 1e-6 * worth.max()) + 1e-100)[:, None]
    own = layout.places[layout.largest if group is None else group][: layout.registers.n]
    return loop.solve(D, 1e-9)[:, own[:, None], own], D[:, own[:, None], own]


def _baseline(plausible: Plausible, group: int, models: list[Draws], P: Array, D: Array) -> Baseline:
    belief, layout = plausible.belief, plausible.belief.layout
    n, signals, sizes = layout.registers.n, layout.registers.signals, layout.signal_sizes
    x = layout.places[group][:n]
    taps = np.array(
        [
            [
                sum(
                    (each.taps(LONGEST, layout.n, layout.one + 1) for each in model.equations if each.half == half),
                    np.zeros((LONGEST, layout.n, layout.one + 1)),
                )
                for half in range(2)
            ]
            for model in models
        ]
    )
    taps = taps[..., x, :] * sizes[x, None] / sizes
    constants, taps[..., -1] = taps[:, MEAN, ..., -1].sum(axis=1), 0.0
    tails = np.abs(taps[0] * sizes / sizes[x, None]).sum(axis=(0, 2))[::-1].cumsum(axis=0)[::-1]
    depth = 1 if belief.is_of_first_order else int((tails > NEGLIGIBLE * tails[0]).any(axis=1).sum())
    taps[:, :, depth - 1] = taps[:, :, depth - 1 :].sum(axis=2)
    mean_taps = np.zeros((len(models), depth, n, len(layout.sizes), signals))
    for other in layout.space.groups:
        mean_taps[..., other, :] = taps[:, MEAN, :depth][..., layout.places[other][:signals]]
        taps[:, MEAN][..., layout.places[other][:n]] = 0.0  # so that a shared state counts once

    known = layout.known.of_class(group)
    known = replace(known, noise=belief.noise.channels(cautious=True)) if belief.noise else known
    back, own_taps = layout.units.inverse, taps[:, DEVIATION, :depth][..., layout.places[group][:signals]]
    noise = (back.moment(each) for each in _additive_noise(plausible, group))
    return Baseline(back.known(known), group, own_taps, mean_taps, constants, back.form(P), back.form(D), *noise)


def _additive_noise(plausible: Plausible, group: int) -> tuple[Array, Array]:
    """Upper bounds on an agent's own covariance, and on the common one."""
    belief, layout = plausible.belief, plausible.belief.layout
    widths = belief.grid.noise_widths * (belief.is_of_first_order | (belief.grid.frequencies > QUICK))
    sources = np.array([each.sources[:, :, layout.places[group][: layout.registers.n]] for each in belief.sweeps])
    pair = np.zeros((2, layout.registers.n, layout.registers.n))
    pair[layout.halves] = np.tensordot((sources @ adjoint(sources)).real.mean(axis=0), widths / widths.sum(), (1, 0))
    agents, error = layout.sizes[group], 3 / np.sqrt(len(belief.record))
    own = pair[DEVIATION] * agents / max(agents - 1, 1)
    values, vectors = np.linalg.eigh(pair[MEAN] - own / agents)
    common = (vectors * np.maximum(values, 0.0)) @ vectors.T + error * pair[MEAN]
    lenience = 1.0 if belief.is_of_first_order else LENIENCE
    return lenience * (1 + error) * own, lenience * common
