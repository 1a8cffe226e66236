"""Form what the learner and the watch see of a tick: the step that led to it, for a sample of the agents."""

import numpy as np

from mflqr.identify.transition import SAMPLED_AGENTS, Census, Transition
from mflqr.kernel.observer import FleetObserver
from mflqr.kernel.view import View
from mflqr.loop.tick.contrast import with_a_contrast
from mflqr.loop.tick.sampling import Turn, copied
from mflqr.settings.setup import Setup
from mflqr.theory.classes import Classes
from mflqr.theory.model import Array, Mask, column_mean


class Transitions:
    def __init__(self, setup: Setup, observer: FleetObserver) -> None:
        self._setup = setup
        self._observer = observer
        n, m = setup.known.n, setup.known.m
        self._no_probe = np.full((setup.agents, m), np.nan if setup.shadow else 0.0)
        self._sharp = np.zeros((n + m, n + m))

    def leading_to(self, view: View, turn: Turn, classes: Classes, suspect: Mask | None) -> Transition | None:
        """None if no step of the plant is known to have led to this tick. A `suspect` agent is not learned from."""
        observer = self._observer
        actuation = observer.actuation
        last = observer.before
        if last is None or view.restarted or self._has_turned(last, view):
            return None
        usable = self._usable(last, view, suspect)
        valid = usable if last.like is None else usable & last.like
        rows, first, sample, in_census = turn
        if valid is not observer.everyone and not valid[rows].any() and self._setup.fleet is None:
            return None  # a gateway's still counts, for its means
        counted = observer.everyone if last.counted is None else last.counted
        u = actuation.applied
        if self._setup.learns_deviations:
            last, u, view = with_a_contrast(last, u, view, classes)
        probe = actuation.probe
        d, r = _without_the_wild(last.d, last.far), _without_the_wild(last.r, last.far)
        blur, guessed, unsure = self._uncertainty(last, counted)
        asked, late, age = actuation.explain(rows, valid[rows])
        asked = u[rows] if self._setup.learns_deviations else asked
        census = None
        if in_census is not None:
            own = self._no_probe if probe is None else probe.own
            census = Census(in_census.start, *copied(in_census, last.x, u, view.x, own, usable, counted, d, r))
        means = None
        if classes.labels is not None or d is not None:
            means = classes.means(np.hstack([last.x, u] if d is None else [last.x, u, d]), last.counted)
        added = None if probe is None else probe.whole
        x, applied, x_next, valid, added, d, r = copied(rows, last.x, u, view.x, valid, added, d, r)
        return Transition(
            x=x,
            u=applied,
            u_asked=asked.copy() if len(u) > SAMPLED_AGENTS else asked,
            x_next=x_next,
            valid=valid,
            x_mean=last.mean,
            u_mean=column_mean(u if last.counted is None else u[counted]),
            blur=blur,
            tick=last.tick + 1,
            first=first,
            agents=last.size,
            guessed=guessed,
            unsure=unsure,
            late=late,
            age=age,
            probe=added,
            census=census,
            d=d,
            r=r,
            means=means,
            sample=sample,
        )

    def _usable(self, last: View, view: View, suspect: Mask | None) -> Mask:
        usable = last.fresh
        for good in (view.fresh, self._observer.reported):
            if good is not None and good is not usable:
                usable = usable & good
        for bad in (suspect, view.let_go, last.let_go, view.far, last.far):
            if bad is not None:
                usable = usable & ~bad
        return usable

    def _uncertainty(self, last: View, counted: Mask) -> tuple[Array, Mask | None, Mask | None]:
        """The error in the means of [x; u], the agents whose x was predicted, and those whose u was."""
        reported = self._observer.reported
        if last.blur is None and reported is None:
            return self._sharp, None, None
        n = self._setup.known.n
        unsure = counted & (False if reported is None else ~reported)
        blur = self._sharp.copy()
        blur[:n, :n] = 0.0 if last.blur is None else last.blur
        blur[n:, n:] = self._observer.actuation.mismatch * unsure.sum() / last.size**2
        return (blur, counted & ~last.fresh, unsure) if len(counted) <= SAMPLED_AGENTS else (blur, None, None)

    def _has_turned(self, last: View, view: View) -> bool:
        """Whether an angle is now counted from another turn. That jump is no motion of the plant."""
        states = self._setup.states
        return states.turns is not None and bool(states.whole_turns(view.x - last.x)[view.fresh].any())


def _without_the_wild(rows: Array | None, far: Mask | None) -> Array | None:
    """Setpoints or disturbances, with the others' mean for each agent that is far."""
    if rows is None or far is None or far.all():
        return rows
    return np.where(far[:, None], rows[~far].mean(axis=0), rows)
