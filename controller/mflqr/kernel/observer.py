"""Who is in the fleet, and where: screens each tick's readings, and stands in for the agents that are missing."""

from collections import Counter

import numpy as np

from mflqr.kernel.actuation import Actuation
from mflqr.kernel.health import Health
from mflqr.kernel.memory import KernelMemory
from mflqr.kernel.references import References
from mflqr.kernel.screen import LARGEST, Screen
from mflqr.kernel.view import Gathered, View
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array, Mask, column_mean


class FleetObserver:
    def __init__(self, setup: Setup, memory: KernelMemory, health: Health, counts: Counter[str]) -> None:
        self._setup = setup
        self._health = health
        self._counts = counts
        self.references = References(setup, memory)
        self.actuation = Actuation(setup, health, counts)
        self._states = Screen(setup.agents, setup.known.n, setup.safety.states)
        self._shared = list(setup.shared)
        self.everyone = np.ones(setup.agents, dtype=bool)
        self._far_setpoints: Mask | None = None
        self._far: Mask | None = None
        self.restart()

    def restart(self) -> None:
        self.before: View | None = None  # the tick before the newest, if the newest follows it
        self._newest: View | None = None
        self._missed: Array | None = np.full(self._setup.agents, np.inf)  # ticks since each was fresh; None if all are
        self.reported: Mask | None = None  # agents whose input is known from their report; None is all
        self.actuation.restart()

    def update(self, gathered: Gathered) -> View:
        states = self._setup.states
        health = self._health
        moved = self.references.read(gathered, self._states)
        r = self.references.r
        x = states.near(states.from_plant(gathered.x), r)
        far = rejoined = None
        if moved is not None or self._far is not None or self.references.wild_d is not None:
            far, rejoined, moved = self._screen_the_references(x, moved, gathered.heard)
        x, fresh, wild = self._screen_the_states(x, gathered.heard)

        health.observe(x, fresh)
        self.reported = self.actuation.read(gathered)
        like = None if health.aside is None else ~health.aside
        if health.suspect is not None:  # a strong gain on a frozen reading does harm long before that is certain
            like = ~health.suspect if like is None else like & ~health.suspect
        if health.let_go is not None:
            x = np.where(health.frozen_readings, 0.0 if r is None else r, x)
        if self._shared and (fresh is None or fresh.any()):
            readers = _counted(self.everyone if fresh is None else fresh, like)
            x = x.copy()
            x[:, self._shared] = column_mean(x[readers][:, self._shared])

        blur = None
        if fresh is None:
            self._missed = None
            fresh = present = self.everyone
        else:
            x, present, blur = self._fill_in(x, fresh)
        members = _counted(_counted(present, None if far is None else ~far), like)
        counted = None if members is self.everyone or not members.any() else members
        restarted = gathered.u is None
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
            let_go=health.let_go,
            counted=counted,
            r=r,
            d=self.references.d,
            moved=moved,
            follows=gathered.follows and not restarted,
            far=far,
            rejoined=rejoined,
            blur=blur,
        )
        return self._newest

    def _screen_the_references(
        self, x: Array, moved: Array | None, heard: Mask | None
    ) -> tuple[Mask | None, Mask | None, Array | None]:
        """The agents that are far, those that are back, and the move of the others' setpoints.

        An agent that a wild setpoint has led away stays out of the mean until its state is back too.
        """
        r = self.references.r
        far = ~self.everyone
        if r is not None:
            far = np.asarray(self._states.beyond_reach(r).any(axis=1))
            if self._far_setpoints is not None:
                is_away = self._states.beyond_reach(np.nan_to_num(x)).any(axis=1)
                far |= self._far_setpoints & (is_away if heard is None else is_away | ~heard)
            if moved is not None:
                moved = moved * ~(far if self._far_setpoints is None else far | self._far_setpoints)[:, None]
                if not far.all() and (factor := self._states.excess(r[~far])) > 1:
                    self._states.widen(factor)  # all signals follow a large step in proportion
                    self.actuation.expect_larger(factor)
        self._far_setpoints = _unless_empty(far)
        far = far if self.references.wild_d is None else far | self.references.wild_d
        rejoined = None if self._far is None else _unless_empty(self._far & ~far)
        self._far = _unless_empty(far)
        return self._far, rejoined, moved

    def _screen_the_states(self, x: Array, heard: Mask | None) -> tuple[Array, Mask | None, Mask | None]:
        """The states, the agents that are believed (None is all), and those that were heard and are not."""
        if self._far is None:
            fresh = self._states.usable(x, heard)
            if fresh is heard:
                return x, fresh, None
        else:  # where a far agent goes is no measure for the rest
            asked = self.everyone if heard is None else heard
            fresh = self._states.usable(x, asked & ~self._far)
            assert fresh is not None
            fresh = fresh | (asked & self._far & (np.abs(x) <= LARGEST).all(axis=1))
        assert fresh is not None
        wild = ~fresh if heard is None else heard & ~fresh
        self._counts["wild"] += int(wild.sum())
        return np.where(fresh[:, None], x, 0.0), fresh, _unless_empty(wild)

    def _fill_in(self, x: Array, fresh: Mask) -> tuple[Array, Mask, Array | None]:
        """An agent that is missing, but not yet gone, keeps its distance from the rest.

        Returns the states, the agents that are present, and the covariance of the error that this leaves in the mean.
        """
        self._missed = missed = np.where(fresh, 0.0, 1.0 if self._missed is None else self._missed + 1)
        present = missed <= self._setup.timing.patience
        missing = present & ~fresh
        last = self._newest
        x = np.where(fresh[:, None], x, 0.0)
        blur = None
        if last is not None and missing.any():
            self._counts["predicted"] += int(missing.sum())
            both = fresh & last.fresh
            change = (x - last.x)[both]
            shift = change.mean(axis=0) if both.any() else np.zeros(x.shape[1])
            errors = change - shift if both.sum() > 1 else last.x[last.present]
            x[missing] = last.x[missing] + shift
            blur = errors.T @ errors / len(errors) * missed[missing].sum() / present.sum() ** 2
        if present.any():
            x[~present] = x[present].mean(axis=0)
        return x, present, blur


def _unless_empty(agents: Mask) -> Mask | None:
    return agents if agents.any() else None


def _counted(present: Mask, like: Mask | None) -> Mask:
    return present if like is None or not (present & like).any() else present & like
