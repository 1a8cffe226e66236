"""Who is in the fleet, and where: screens each tick's readings, and stands in for the agents that are missing."""

from collections import Counter

import numpy as np

from mflqr.kernel import outliers
from mflqr.kernel.actuation import Actuation
from mflqr.kernel.envelope import Envelope
from mflqr.kernel.health import Health
from mflqr.kernel.outliers import either
from mflqr.kernel.references import References
from mflqr.kernel.screen import StateScreen
from mflqr.kernel.state import KernelState
from mflqr.kernel.view import Gathered, View
from mflqr.settings.setup import Setup
from mflqr.theory.classes import Classes
from mflqr.theory.model import Array, Mask, column_mean


class FleetObserver:
    def __init__(
        self, setup: Setup, state: KernelState, envelope: Envelope, health: Health, counts: Counter[str]
    ) -> None:
        self._setup = setup
        self._state = state.readings
        self._moves = state.envelope
        self._envelope = envelope
        self._health = health
        self._counts = counts
        self.references = References(setup, state, envelope)
        self.actuation = Actuation(setup, state.inputs, health, counts)
        self._screen = StateScreen(setup.states, envelope, state.readings)
        self._shared = list(setup.shared)
        self._only_of_their_class: Mask | None = None
        self.everyone = np.ones(setup.agents, dtype=bool)
        self.before: View | None = None  # the tick before the newest, if the newest follows it
        self._newest: View | None = None
        self.reported: Mask | None = None  # agents whose input is known from their report; None is all

    def follow(self, classes: Classes) -> None:
        """A device that is a class of its own is unlike the rest by right, so only its envelope bounds it."""
        labels = classes.labels
        self._only_of_their_class = None if labels is None else (np.bincount(labels) == 1)[labels]

    def forget_the_fleet(self) -> None:
        """Until each agent is heard again."""
        self._state.missed[:] = np.inf
        self._newest = None

    def update(self, gathered: Gathered) -> View:
        states, health, references, envelope = self._setup.states, self._health, self.references, self._envelope
        moved = references.read(gathered)
        if (r := references.r) is not None:
            envelope.allow_for(moved)
        restarted = gathered.u is None
        x, fresh, wild = self._believed(states.near(states.from_plant(gathered.x), r), r, gathered)

        sound = _both(fresh, None if health.aside is None else ~health.aside)
        outlying = self._outlying(x if r is None else x - r, r, fresh, sound)
        overloaded = references.far_disturbances(sound)
        far_at_once = either(either(overloaded, references.doubted), references.far_setpoints())
        health.observe(x, fresh, envelope.excess(x, r), outlying, far_at_once)
        self.reported = self.actuation.read(gathered, self._state.missed)
        let_go = self.let_go(gathered)
        like = None if health.aside is None else ~health.aside
        if health.suspect is not None:  # a strong gain on a frozen reading does harm long before that is certain
            like = _both(like, ~health.suspect)
        if health.to_let_go is not None:
            x = np.where(health.frozen_readings, 0.0 if r is None else r, x)

        # Whatever the others are given or compared with comes from the agents that are `ordinary`.
        ordinary = _both(like, None if outlying is None else ~outlying)
        if self._shared and (fresh is None or fresh.any()):
            readers = _if_any(self.everyone if fresh is None else fresh, ordinary)
            x = x.copy()
            x[:, self._shared] = column_mean(x[readers][:, self._shared])
        blur = None
        if fresh is None:
            self._state.missed[:] = 0.0
            fresh = present = self.everyone
        else:
            x, present, blur = self._fill_in(x, fresh, ordinary)
        self._state.x = x
        members = _if_any(present, like)
        counted = None if members is self.everyone or not members.any() else members
        self.before = self._newest if gathered.follows else None
        self._newest = View(
            tick=gathered.tick,
            x=x,
            mean=column_mean(x if counted is None else x[counted]),
            fresh=fresh,
            present=present,
            agents=len(x) if present is self.everyone else int(present.sum()),
            wild=wild,
            restarted=restarted,
            like=like,
            let_go=let_go,
            counted=counted,
            r=r,
            d=references.d,
            moved=moved,
            follows=gathered.follows and not restarted,
            outside=health.outside,
            outlying=outlying,
            overloaded=overloaded,
            far=health.far,
            rejoined=health.rejoined,
            blur=blur,
            has_the_law=like is None or bool((present & like).any()),
        )
        return self._newest

    def _believed(self, x: Array, r: Array | None, gathered: Gathered) -> tuple[Array, Mask | None, Mask | None]:
        """The states, the agents that are believed (None is all), and those that were heard and are not."""
        heard = gathered.heard
        is_reset = gathered.u is None and (not gathered.follows or self.actuation.was_reported)
        fresh = self._screen.believed(x, r, heard, is_reset)
        if fresh is None:
            return x, None, None
        wild = ~fresh if heard is None else heard & ~fresh
        self._counts["wild"] += int(wild.sum())
        return np.where(fresh[:, None], x, 0.0), fresh, wild if wild.any() else None

    def _outlying(self, error: Array, r: Array | None, fresh: Mask | None, sound: Mask | None) -> Mask | None:
        """The agent whose error is far from all the others', by more than its own setpoint accounts for."""
        if len(error) < 2:
            return None
        envelope = self._envelope
        distances = np.abs(error - outliers.centre(error if sound is None else error[sound]))
        if r is not None:
            distances -= np.minimum(np.abs(r) + self._moves.moves, envelope.width)
        for exempt in (None if fresh is None else ~fresh, self._only_of_their_class):
            if exempt is not None:
                distances[exempt] = 0.0
        recent = self._state.distances = np.maximum(outliers.FORGETTING * self._state.distances, distances)
        least = envelope.least_distance if envelope.is_set else envelope.width
        reach = np.maximum(outliers.FAR * outliers.second_largest(recent, sound), least)
        outlying = np.asarray((distances > reach).any(axis=1))
        self._state.outlying = outlying = outlying if fresh is None else np.where(fresh, outlying, self._state.outlying)
        return outlying if outlying.any() else None

    def let_go(self, gathered: Gathered) -> Mask | None:
        """The agents that really are let go.

        A sender can take its fallback for single agents if it says so, and for all of them on a `stop`. In lockstep a
        `stop` would halt the whole fleet. Any other agent that is to be let go gets the starting gain.
        """
        health = self._health
        if (wanted := health.to_let_go) is None:
            health.still_driven = None
            return None
        still_driven = wanted & (False if health.still_driven is None else health.still_driven)
        for _, state in gathered.blocks.values():
            rows = self._setup.rows_of(state)
            is_able = state.lets_go or (wanted[rows].all() and not self._setup.timing.lockstep)
            still_driven[rows] = wanted[rows] & (not is_able)
        health.still_driven = still_driven if still_driven.any() else None
        return health.let_go

    def _fill_in(self, x: Array, fresh: Mask, ordinary: Mask | None) -> tuple[Array, Mask, Array | None]:
        """An agent that is missing, but not yet gone, keeps its distance from the rest.

        Returns the states, the agents that are present, and the covariance of the error that this leaves in the mean.
        """
        state = self._state
        both = _both(fresh & (state.missed == 0), ordinary)
        assert both is not None
        was_present = state.missed <= self._setup.timing.patience
        state.missed = missed = np.where(fresh, 0.0, state.missed + 1)
        present = missed <= self._setup.timing.patience
        missing = present & ~fresh
        blur = None
        if missing.any():
            self._counts["predicted"] += int(missing.sum())
            change = (x - state.x)[both]
            shift = change.mean(axis=0) if both.any() else np.zeros(x.shape[1])
            errors = change - shift if both.sum() > 1 else state.x[was_present]
            x[missing] = state.x[missing] + shift
            blur = errors.T @ errors / len(errors) * missed[missing].sum() / present.sum() ** 2
        if present.any():
            x[~present] = x[_if_any(present, ordinary)].mean(axis=0)
        return x, present, blur


def _both(one: Mask | None, other: Mask | None) -> Mask | None:
    """The agents in both of two masks, where None holds every agent."""
    return other if one is None else one if other is None else one & other


def _if_any(agents: Mask, preferred: Mask | None) -> Mask:
    """Those of the agents that are preferred, or all of them if none is."""
    return agents if preferred is None or not (agents & preferred).any() else agents & preferred
