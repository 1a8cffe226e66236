"""Random fleets under a cap or a dispatch: mflqr, beside a planner with the true model and the start scaled by hand."""

import cvxpy as cp
import numpy as np
from scipy.optimize import brentq

from benchmarks.score.figures import Family, count, quantiles
from kit import homes, plants
from kit.fleets import lqr


class Dispatcher:
    """Turns wishes into inputs that keep the total, by bisection or by a queue. It shares no code with mflqr."""

    def __init__(self, fleet):
        self._fleet = fleet
        self._last, self._since = np.zeros(fleet.agents), np.full(fleet.agents, fleet.dwell)

    def left(self, tick):
        """Devices that switch meet a cap as early as their dwell needs."""
        fleet = self._fleet
        floor, cap = fleet.limits[tick, 0], fleet.limits[tick : tick + max(fleet.dwell, 1), 1].min()
        return np.array([floor, max(floor, cap)]) - fleet.world[3][tick, :, 1].sum() * fleet.counts_the_load

    def shifted(self, tick, wishes):
        def inputs(shift):
            return np.clip(wishes + shift, *self._fleet.like.power)

        reach = 10 + np.abs(wishes).max()
        target = np.clip(np.clip(inputs(0).sum(), *self.left(tick)), inputs(-reach).sum(), inputs(reach).sum())
        shift = brentq(lambda shift: inputs(shift).sum() - target, -reach, reach)
        return self.queued(wishes + shift, target) if self._fleet.dwell else inputs(shift)

    def queued(self, wishes, target):
        fleet = self._fleet
        is_free, step = self._since >= fleet.dwell, fleet.like.power[1]
        inputs = np.where(is_free, fleet.like.power[0], self._last)
        claims = np.where(is_free, wishes - np.array(fleet.levels[:-1])[:, None], -np.inf).ravel()
        taken = np.argsort(-claims)[: max(int((target - inputs.sum()) / step + 0.5 * (not fleet.counts_the_load)), 0)]
        np.add.at(inputs, taken[np.isfinite(claims[taken])] % fleet.agents, step)
        self._since, self._last = np.where(inputs == self._last, self._since + 1, 1), inputs
        return inputs


def scaled_by_hand(fleet):
    """The start. Under a cap all inputs are scaled down alike; a dispatch is shared out alike."""
    like, dispatcher = fleet.like, Dispatcher(fleet)

    def decide(tick, x, q):
        wishes = np.clip(like.usual_power + like.F * (x - like.setpoint), *like.power)
        if fleet.counts_the_load:
            wishes = wishes * np.clip(dispatcher.left(tick)[1] / (wishes.sum() + 1e-9), 0, 1)
        return dispatcher.shifted(tick, wishes)

    return fleet.run(decide)


def best_mean(fleet):
    """The mean's best course over the whole run, with every disturbance known in advance."""
    like, ticks, (loss, effect, drive, d, _) = fleet.like, fleet.ticks, fleet.world
    x, q, u = cp.Variable(ticks + 1), cp.Variable(ticks + 1), cp.Variable(ticks)
    left = fleet.limits[:ticks] / fleet.agents - d[1 : ticks + 1, :, 1].mean(axis=1)[:, None] * fleet.counts_the_load
    low, high = np.clip(left, *like.power).T
    inner = np.array(like.band) + 0.15 * np.ptp(like.band) * np.array([1, -1])
    cost = like.Q * cp.sum_squares(x - like.setpoint) + like.R * cp.sum_squares(u - like.usual_power)
    cost += 100 * like.Q * (cp.sum_squares(cp.pos(inner[0] - x)) + cp.sum_squares(cp.pos(x - inner[1])))
    steps = x[1:] == (1 - loss.mean()) * x[:-1] + effect.mean() * q[1:] + drive[:ticks].mean(axis=1)
    lags = q[1:] == fleet.lag * q[:-1] + (1 - fleet.lag) * u
    start = [x[0] == like.setpoint, q[0] == like.usual_power]
    cp.Problem(cp.Minimize(cost), [steps, lags, *start, u >= low, u <= high]).solve(cp.CLARABEL)
    return x.value, q.value, u.value


def with_the_true_model(fleet):
    """Each device adds the optimal gain's answer to its distance from that course, and sees its hidden lag."""
    like, lag, dispatcher = fleet.like, fleet.lag, Dispatcher(fleet)
    A, B = np.array([[1 - like.loss, like.effect * lag], [0, lag]]), np.array([[like.effect], [1]]) * (1 - lag)
    gain = lqr(A, B, np.diag([like.Q, 0]), np.array([[like.R]]))[0]
    states, powers, inputs = best_mean(fleet)

    def decide(tick, x, q):
        return dispatcher.shifted(tick, inputs[tick] + gain @ [x - states[tick], q - powers[tick]])

    return fleet.run(decide)


def compared(seed):
    """The fleet, and the figures of mflqr, of the planner with the true model, and of the start scaled by hand."""
    fleet = homes.drawn(seed)
    controller, *ours = fleet.learned(plants.merged(fleet.tables, safety={"margins": True}))
    ours = fleet.figures(*ours) | {"proven": any(line["verdict"] == "proven" for line in controller.journal)}
    return fleet, ours, fleet.figures(*with_the_true_model(fleet)), fleet.figures(*scaled_by_hand(fleet))


def run(seed):
    fleet, ours, best, by_hand = compared(seed)
    can_keep_the_band = best["outside"] <= 1.5 * homes.RISK
    return {
        "kind": f"{fleet.agents} {fleet.kind}" + ", which switch" * bool(fleet.dwell),
        "over the best": ours["cost"] / best["cost"],
        "over the start": ours["cost"] / by_hand["cost"],
        "keeps the band": ours["outside"] <= 1.5 * homes.RISK if can_keep_the_band else None,
        "miss": ours["miss"],
        "short dwells": ours["short dwells"],
    }


LIMITS = Family(
    "Fleets under a cap or a dispatch",
    run,
    24,
    6,
    {
        "the cost, over a planner's with the true model: median; nine in ten": quantiles("over the best", 0.5, 0.9),
        "the cost, over the start's scaled by hand: median; worst": quantiles("over the start", 0.5, 1),
        "runs that keep the band, where that planner does": count("keeps the band"),
        "the worst miss of the total, in one device's power": quantiles("miss", 1),
        "runs that break a dwell": count("short dwells"),
    },
)
