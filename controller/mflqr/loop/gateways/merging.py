"""Put the gateways' sums together, into what the supervisor would have had from the devices themselves."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mflqr.identify.transition import Census, Transition
from mflqr.kernel.feedback import Means
from mflqr.kernel.meter import SMOOTHING, CostMeter, Measured, Reading
from mflqr.kernel.state import BackstopState, Worst
from mflqr.kernel.view import Gathered
from mflqr.loop.gateways.messages import SHOWN_AGENTS, Cost, Step, Sums
from mflqr.loop.tick.sampling import Turn
from mflqr.settings.setup import Setup
from mflqr.theory.classes import FROM_ASIDE, Classes
from mflqr.theory.model import Array, Numbers


def counted(reports: Sequence[Sums]) -> list[Sums]:
    """Agents that are set aside leave the means, unless all are."""
    return [each for each in reports if each.is_sound] or list(reports)


def weighted(sizes: Numbers, means: Array) -> Array:
    """From (gateways, classes) and (gateways, classes, columns). A class with no agent gets the fleet's mean."""
    sums = np.einsum("gk,gkc->kc", sizes, means)
    totals = sizes.sum(axis=0)[:, None]
    return np.asarray(np.where(totals > 0, sums / np.maximum(totals, 1), sums.sum(axis=0) / max(totals.sum(), 1)))


def class_means(reports: Sequence[Sums], classes: Classes) -> tuple[Means, Numbers]:
    """With the number of agents that are counted in each class."""
    sizes, rows, slow = zip(*(_for_these_classes(each, classes) for each in reports), strict=True)
    table = np.array(sizes)
    return Means(
        weighted(table, np.array(rows)), None if slow[0] is None else weighted(table, np.array(slow))
    ), table.sum(axis=0)


def _for_these_classes(sums: Sums, classes: Classes) -> tuple[Numbers, Array, Array | None]:
    """A gateway hears of a new class with its next command. Until then, the class has the mean of its parent."""
    if len(sums.sizes) == classes.count:
        return sums.sizes, *sums.means
    sources = [classes.ancestor(group, len(sums.sizes)) for group in range(classes.count)]
    labels = classes.of_agents(sums.first + sums.agents)[sums.first : sums.first + sums.agents]

    def spread(means: Array) -> Array:
        overall = sums.sizes @ means / sums.sizes.sum()
        return np.array([overall if source == FROM_ASIDE else means[source] for source in sources])

    slow = None if sums.means.slow is None else spread(sums.means.slow)
    return np.bincount(labels, minlength=classes.count), spread(sums.means.rows), slow


def transition(steps: list[tuple[Sums, Step]], turn: Turn, sampled: Numbers, setup: Setup) -> Transition | None:
    """`sampled` has the numbers of the agents that the turn asked for. The rows of those not heard are not valid."""
    n = setup.known.n
    m = setup.known.m
    has_d = setup.registers.disturbances > 0
    places = [
        (np.flatnonzero((sampled >= each.first) & (sampled < each.first + each.agents)), step.sample)
        for each, step in steps
        if step.sample
    ]
    if (sample := _joined(places, len(sampled))) is None or not sample["valid"].any():
        return None
    sound = [step for each, step in steps if each.is_sound] or [step for _, step in steps]
    sizes = np.array([step.sizes for step in sound])
    means = np.array([step.means for step in sound])
    shares = sizes.sum(axis=1) / max(sizes.sum(), 1)
    mean = np.einsum("gk,gkc->c", sizes, means) / max(sizes.sum(), 1)
    by_class = weighted(sizes, means)
    latest = max((step for _, step in steps), key=lambda step: step.late)
    return Transition(
        **sample,
        x_mean=mean[:n],
        u_mean=mean[n : n + m],
        blur=np.einsum("g,gij->ij", shares**2, np.array([step.blur for step in sound])),
        tick=steps[0][0].tick,
        first=turn.first,
        agents=int(sizes.sum()),
        late=float(np.mean([step.late for _, step in steps if step.sample])),
        age=latest.age,
        census=None if turn.census is None else _census(steps, turn.census, setup.agents),
        means=by_class if turn.sample is not None or has_d else None,
        sample=turn.sample,
    )


def _census(steps: list[tuple[Sums, Step]], turn: slice, agents: int) -> Census | None:
    start = turn.start
    stop = min(turn.stop, agents)
    places = [
        (np.arange(max(each.first, start), min(each.first + each.agents, stop)) - start, step.census)
        for each, step in steps
        if step.census
    ]
    rows = _joined(places, stop - start)
    return None if rows is None else Census(start, **rows)


def shown(reports: Sequence[Sums], tick: int, follows: bool, opened_at: float, setup: Setup) -> Gathered:
    count = min(setup.agents, SHOWN_AGENTS)
    places = [(each.first + np.arange(len(each.shown.x)), each.shown) for each in reports if each.shown]
    nobody = np.zeros(count, dtype=bool)
    rows = _joined(places, count, gaps=("r", "d")) or {
        "x": np.zeros((count, setup.known.n)),
        "fresh": nobody,
        "has_u": nobody,
    }
    has_u = None if rows["has_u"].all() else rows["has_u"]
    return Gathered(
        tick, {}, rows["x"], rows.get("u"), rows["fresh"], has_u, follows, opened_at, rows.get("r"), rows.get("d")
    )


def _joined(places: Sequence[tuple[Numbers, Any]], count: int, gaps: tuple[str, ...] = ()) -> dict[str, Any] | None:
    """Each field of these parts as one array, with zeros or `gaps` elsewhere. A part of the wrong size is left out."""
    if not (places := [(rows, part) for rows, part in places if len(rows) == len(part.x)]):
        return None
    if len(places[0][0]) == count:
        return dict(places[0][1]._asdict())
    whole: dict[str, Any] = dict.fromkeys(places[0][1]._fields)
    for rows, part in places:
        for name, values in part._asdict().items():
            if values is not None:
                if whole[name] is None:
                    whole[name] = np.full((count, *values.shape[1:]), np.nan if name in gaps else 0, values.dtype)
                whole[name][rows] = values
    return whole


class FleetMeter:
    """Adds the cost of the fleet's mean, which no gateway knows."""

    def __init__(self, setup: Setup) -> None:
        self._meter = CostMeter(setup.known, BackstopState())
        self._shown = min(setup.agents, SHOWN_AGENTS)
        self._level: float | None = None

    def measured(self, reports: list[tuple[Sums, Cost]]) -> Measured | None:
        sound = [each for each in reports if each[0].is_sound] or reports
        parts = [cost for _, cost in sound]
        if not any(cost.counted.any() and cost.agents for cost in parts):
            return None
        shares = np.array([cost.agents for cost in parts]) / sum(cost.agents for cost in parts)
        of_mean = self._meter.of_mean(shares @ np.array([cost.mean for cost in parts]))
        self._level = of_mean if self._level is None else self._level + (of_mean - self._level) / SMOOTHING
        fleet_cost, fleet_level = shares @ np.array([(cost.cost, cost.level) for cost in parts])

        nominees = np.concatenate([sums.first + cost.nominees for sums, cost in sound])
        count = self._shown + len(nominees)
        place = self._shown
        costs = np.full(count, fleet_cost)
        levels = np.full(count, fleet_level)
        is_counted = np.zeros(count, dtype=bool)
        for sums, cost in sound:
            rows = np.concatenate([sums.first + np.arange(len(cost.answer)), place + np.arange(len(cost.nominees))])
            costs[rows], levels[rows], is_counted[rows] = cost.costs, cost.levels, cost.counted
            place += len(cost.nominees)
        reading = Reading(
            float(fleet_cost + of_mean),
            Worst(float(fleet_level + self._level), float(levels[is_counted].max() + self._level)),
            costs + of_mean,
            levels + self._level,
            None if is_counted.all() else is_counted,
            nominees,
        )
        squares = [cost.input_squares for cost in parts if cost.input_squares is not None]
        mean_squares = shares @ np.array(squares) if len(squares) == len(parts) else None
        stepped, has_the_law = any(cost.stepped for _, cost in reports), any(sums.is_sound for sums, _ in reports)
        return Measured(reading, stepped, mean_squares, has_the_law=has_the_law)
