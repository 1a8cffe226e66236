"""The planner. It sees the fleet's means after each tick is answered, and gives the kernel its steering.

every tick       note the means, and follow the drive on the mean
now and then     take the learner's newest model, and fit the forecasts again
every few ticks  plan the mean
"""

from math import ceil

import numpy as np

from mflqr.identify.fitted import Fitted
from mflqr.kernel.band import banded_states, narrowed
from mflqr.kernel.state import KernelState
from mflqr.kernel.steering import LoadForecast, MeanPath, Position, Steering
from mflqr.kernel.total import Interval
from mflqr.planning import forecast
from mflqr.planning.history import History
from mflqr.planning.mean_qp import MeanProgram, Outlook
from mflqr.planning.own_model import OwnModel, coupled_share, own_model
from mflqr.settings.limits import FleetLimits
from mflqr.settings.safety import Limits
from mflqr.settings.setup import Setup
from mflqr.theory.model import MEAN, Array, Numbers

PLANS_IN_A_HORIZON = 24
LEAST_SECONDS = 0.05  # between two plans, so that a fast loop has time for its ticks
REFIT_TICKS = 48
SPREADS = 1.5  # of the devices about their mean, by which the mean keeps further inside the band
MOST_COUPLING = 0.15  # of the mean's motion, in energy. An input that is 40% stronger than in the model has as much


class Planner:
    def __init__(self, setup: Setup, limits: FleetLimits, memory: KernelState, history: History) -> None:
        self._setup = setup
        self._limits = limits
        self._memory = memory
        self._history = history
        self._banded = [] if limits.band is None else banded_states(limits.band)
        n, m = setup.known.n, setup.known.m
        ratings = np.hstack([each.sizes(setup.agents).mean(axis=0) for each in setup.signals])
        self._d_ratings = ratings[n + m :]
        weights = np.zeros(len(ratings)) if limits.total is None else limits.total.weights * ratings
        self._on_u, self._on_d = weights[n : n + m], weights[n + m :]
        in_a_horizon = max(limits.horizon // PLANS_IN_A_HORIZON, 1)
        self._every = max(in_a_horizon, ceil(LEAST_SECONDS / (setup.timing.seconds or np.inf)))
        self._fitted: Fitted | None = None
        self._model: OwnModel | None = None
        self._program: MeanProgram | None = None
        self.steering = memory.limits.steering

    def see(
        self,
        position: Position,
        sent: Array,
        fitted: Fitted | None,
        may_steer: bool,
    ) -> Steering:
        """`sent` is the mean input of this tick. A model stays in use while the learner has none."""
        now, history = self._memory.clock, self._history
        if fitted is not self._fitted:
            if fitted and (self._model is not None or history.known is None):  # and not merely a restart
                history.fitted_at = None
            self._fitted = fitted
            self._take(own_model(fitted, self._setup) if fitted else None)
        if position.reach is None:
            return self.steering
        loads = np.append(position.d, position.reach.load / self._setup.agents)
        given = self._given(np.array([now]), loads)[0]
        follows = now == history.newest + 1
        history.add(now, np.concatenate([position.x, position.u, loads, given]), self._limits.cycle)
        if history.fitted_at is None or now >= history.fitted_at + REFIT_TICKS or not follows:
            self._refit(now)
        elif self._model is not None and history.known is not None:
            history.known, history.drive = self._model.advanced(history.known, position.x, position.u)
        if not may_steer:
            self.steering = self.steering._replace(path=None)
        if history.planned_at is None or now >= history.planned_at + self._every:
            history.planned_at = now
            self._plan(position, sent, loads, may_steer)
        return self.steering

    def _take(self, model: OwnModel | None) -> None:
        if model is None:
            return
        limits = self._limits
        self._model = model
        if self._banded:
            dwell = None if limits.levels is None else limits.dwell
            self.steering = self.steering._replace(look_ahead=model.look_ahead(self._banded, dwell))
        if limits.total is not None and self._setup.plans_the_mean:
            inputs = _of_the_mean(self._setup.safety.inputs, self._setup.known.m)
            total = self._on_u, limits.total.cost
            weights = self._setup.known.weights[MEAN]
            self._program = MeanProgram(model, limits.horizon, weights, total, inputs, self._banded)

    def _given(self, ticks: Numbers, loads: Array) -> Array:
        """The user's forecast of the disturbances, and so of the total's load."""
        if (steps := self._memory.plan.d) is None:
            return np.full((len(ticks), len(loads)), np.nan)
        d = steps.at(ticks) / self._d_ratings
        return np.column_stack([d, loads[-1] + (d - loads[:-1]) @ self._on_d])

    def _refit(self, now: int) -> None:
        """The drive on the mean is put down to the measured disturbances, as far as they explain it."""
        history = self._history
        n, m = self._setup.known.n, self._setup.known.m
        cycle = self._limits.cycle
        history.fitted_at = now
        rows = history.in_order()
        loads, given = np.split(rows[:, n + m :], 2, axis=1)
        history.loads = forecast.fitted(loads, now, cycle, given)
        if self._model is None or self._program is None:
            return
        drives, history.known = self._model.drives(rows[:, :n], rows[:, n : n + m])
        causes = np.roll(loads[:, :-1], 1, axis=0)
        is_known = np.isfinite(drives).all(axis=1)
        history.from_d = np.zeros((causes.shape[1], n))
        if is_known.sum() > forecast.LEAST_TICKS * (1 + causes.shape[1]):
            d, drive = (each[is_known] - each[is_known].mean(axis=0) for each in (causes, drives))
            history.from_d = np.linalg.lstsq(d, drive, rcond=1e-9)[0]
        history.drive = np.nan_to_num(drives[-1])
        remainder = drives - causes @ history.from_d
        history.remainder = forecast.fitted(remainder, now, cycle)
        prices = np.diag(self._setup.known.weights[MEAN])[:n]
        history.is_useless = coupled_share(remainder, rows[:, :n], rows[:, n : n + m], prices) > MOST_COUPLING

    def _plan(self, position: Position, sent: Array, loads: Array, may_steer: bool) -> None:
        history = self._history
        now = self._memory.clock
        agents = self._setup.agents
        horizon = self._limits.horizon
        delay = self._setup.registers.delay
        ticks = now + np.arange(horizon + delay + 2)
        assert history.loads is not None
        usual = history.loads.usual(ticks, self._given(ticks, loads))
        coming = history.loads.ahead(usual, loads)
        is_better = history.loads.misses[-1] < history.loads.changes[-1]
        of_the_load = LoadForecast(now, agents * usual[:, -1], float(history.loads.memory[-1])) if is_better else None
        self.steering = self.steering._replace(forecast=of_the_load)
        if self._program is None or not may_steer or history.is_useless:
            self.steering = self.steering._replace(path=None)
            return
        outlook = self._outlook(position, sent, coming, ticks)
        if (solved := self._program.solved(outlook)) is None:  # the last plan stands, for as long as it reaches
            return
        states, inputs = solved
        errors = np.vstack([outlook.start[: len(position.x)], states[:-1]]) - position.r
        on_load = self._program.on_rest(history.loads.memory[-1] ** np.arange(1 + delay, 1 + delay + horizon)) / agents
        path = MeanPath(now + 1, errors, inputs, agents * coming[1 : 1 + horizon, -1], on_load)
        self.steering = self.steering._replace(path=path)

    def _outlook(self, position: Position, sent: Array, coming: Array, ticks: Numbers) -> Outlook:
        """From the next tick on. The total of a tick has the disturbances that the one after it reports."""
        history = self._history
        assert self._model is not None
        assert history.known is not None
        assert history.remainder is not None
        assert history.from_d is not None
        assert history.drive is not None
        assert self._limits.total is not None
        assert position.reach is not None
        model, agents, horizon = self._model, self._setup.agents, self._limits.horizon
        n, m = self._setup.known.n, self._setup.known.m
        last_d = np.nan_to_num(history.rows[(ticks[0] - 1) % len(history.rows), n + m :][: len(position.d)])
        remainder = history.remainder.ahead(history.remainder.usual(ticks), history.drive - last_d @ history.from_d)
        drive = remainder[1:] + coming[:-1, :-1] @ history.from_d
        start = model.A @ history.known + model.B @ sent
        start[:n] += drive[0]

        plan = self._memory.plan
        acting = ticks[-horizon - 1 : -1]
        away = (position.reach.rest + (position.weights - agents * self._on_u) @ position.u) / agents
        band = _of_the_mean(self._limits.band, n)
        spread = np.sqrt(np.maximum(position.squares - (position.x - position.r) ** 2, 0.0))
        margin = position.margin * position.scatter + SPREADS * spread
        return Outlook(
            start,
            position.r,
            drive[1 : 1 + horizon],
            coming[-horizon:, -1] + away,
            plan.limits(acting, self._limits.total) / agents,
            np.nan_to_num(plan.column("total_target", acting)) / agents,
            np.nan_to_num(plan.column("price", acting)),
            narrowed(band[0][self._banded], band[1][self._banded], margin[self._banded]),
        )


def _of_the_mean(limits: Limits | None, width: int) -> Interval:
    if limits is None:
        return np.full(width, -np.inf), np.full(width, np.inf)
    return limits.low.mean(axis=0), limits.high.mean(axis=0)
