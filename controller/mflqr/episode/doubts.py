"""From what is known of a run to its plausible plants, with all that a law for them must bear."""

from dataclasses import replace

import numpy as np

from mflqr.design.plausible import Plausible
from mflqr.design.rehearsal import Room
from mflqr.episode.jobs import Knowledge
from mflqr.identify import grouping
from mflqr.identify.belief import believed
from mflqr.identify.fitted import Fitted
from mflqr.settings.margins import Margins
from mflqr.settings.safety import Limits
from mflqr.settings.setup import Setup
from mflqr.theory.classes import Classes
from mflqr.theory.model import Array


def plausible_plants(
    setup: Setup,
    knowledge: Knowledge,
    classes: Classes,
    sizes: tuple[int, ...],
    odd: tuple[int, ...],
    start_holds: bool = True,
    is_rough: bool = False,
) -> Plausible | None:
    """None while there are too few ticks. Beside another controller, a start of zero is not known to work."""
    if knowledge.record is None:
        return None
    lateness = knowledge.lateness(setup.learning.doubts_rows)
    if (belief := believed(knowledge.record, setup, sizes, lateness, is_rough)) is None:
        return None
    start = belief.layout.working(classes.spread(setup.start, setup.start))
    is_trusted = start_holds and (bool(start.any()) or not setup.shadow)
    return Plausible(belief, start, is_trusted, _margins(setup, knowledge, classes, odd), setup.safety.risk)


def fitted(plausible: Plausible) -> Fitted:
    layout = plausible.belief.layout
    shown = plausible.shown_inputs.reshape(len(layout.halves), len(layout.groups), -1)
    own = [shown[0 if layout.sizes[group] > 1 else -1, rank] for rank, group in enumerate(layout.groups)]
    return Fitted(layout.sizes, layout.shared, layout.units, plausible.centre.equations, np.array(own))


def _margins(setup: Setup, knowledge: Knowledge, classes: Classes, odd: tuple[int, ...]) -> Margins | None:
    """Those asked for. If the devices differ, the gain margin covers the weakest and the strongest."""
    asked = setup.safety.margins
    if knowledge.responses is None:
        return asked
    labels, is_like = classes.of_agents(setup.agents), ~np.isin(np.arange(setup.agents), odd)
    ends = [grouping.extremes(knowledge.responses, is_like & (labels == group)) for group in range(classes.count)]
    spread = float(np.abs(20 * np.log10(ends)).max())
    return (
        asked
        if not spread
        else replace(asked or Margins(0.0, 0.0, 0.0), gain_db=max(spread, asked.gain_db if asked else 0.0))
    )


def room(setup: Setup) -> Room | None:
    """None if the input has no limits."""
    safety = setup.safety
    if safety.inputs is None and safety.rate is None:
        return None
    m = setup.known.m
    rates = np.full(m, np.inf) if safety.rate is None else np.atleast_2d(safety.rate).min(axis=0)
    return Room(_either_way(safety.inputs, m), rates, _either_way(safety.states, setup.known.n))


def _either_way(limits: Limits | None, signals: int) -> Array:
    """Half of the range, since a load may hold a signal anywhere in it. With one limit, the distance to that."""
    if limits is None:
        return np.full(signals, np.inf)
    half = (limits.high - limits.low) / 2
    nearest = np.minimum(np.abs(limits.low), np.abs(limits.high))
    return np.asarray(np.where(np.isinf(half) & (nearest > 0), nearest, half).min(axis=0))
