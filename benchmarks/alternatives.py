"""What people use instead, on the rigs of the scoreboard, with the same start, ticks and disturbance."""

from contextlib import suppress

import control
import numpy as np
from scipy.optimize import minimize
from simple_pid import PID

from benchmarks import campaign
from benchmarks.score.fleets import END, TICKS
from kit import fleets
from kit.metered import LOST, worst
from kit.parts import Fleet, stage_cost

TEST_TICKS, DITHER = 600, 0.5  # of the identification; the dither is that share of the RMS of the start's input
TRY_TICKS = 100  # for each setting of the PID controller
ABORT = 10.0  # times the start's cost, at which an engineer would end a try and go back to the start


class Experiment:
    """One rig, which keeps what was measured on it and what each tick truly cost."""

    def __init__(self, composed):
        self.composed, self._fleet, self.costs, self.x, self.u = composed, Fleet(composed.design), [], [], []

    def run(self, law, ticks, abort=np.inf):
        """Returns the mean cost on the readings."""
        composed, measured = self.composed, []
        while len(measured) < ticks and len(self.costs) < TICKS and not (self.costs and self.costs[-1] > LOST):
            self.x.append(np.array(self._fleet.states()))
            self.u.append(np.clip(law(self.x[-1]), -composed.limit, composed.limit))
            measured.append(stage_cost(composed.Q, composed.R, self.x[-1], self.u[-1]))
            self.costs.append(stage_cost(composed.Q, composed.R, self._fleet.truth, self.u[-1]))
            self._fleet.step(self.u[-1])
            if np.mean(measured[-10:]) > abort and len(measured) >= 10:
                self.run(self.start, TRY_TICKS // 2)
                return abort
        return np.mean(measured or [np.inf])

    def start(self, x):
        return x @ self.composed.start.T


def tuned_pid(rig):
    """simple-pid acts on the start's own signal, and Nelder-Mead tunes Kp, Ki and Kd by tries on the rig."""

    def law(settings):
        pid = PID(np.exp(settings[0]), abs(settings[1]), settings[2], sample_time=None)
        return lambda x: pid(-rig.start(x), dt=1)

    abort = ABORT * rig.run(rig.start, TRY_TICKS)
    simplex = np.vstack([np.zeros(3), np.diag([0.7, 0.02, 0.5])])
    options = {"maxfev": (TICKS - END) // TRY_TICKS - 3, "initial_simplex": simplex}
    best = minimize(
        lambda each: rig.run(law(each), TRY_TICKS, abort), simplex[0], method="Nelder-Mead", options=options
    )
    rig.run(law(best.x), TICKS)


def identified_lqr(rig, lags):
    """A dithered test, least squares on an ARX model with so many past samples, and python-control's `dlqr`."""
    rng, (m, n) = np.random.default_rng(0), rig.composed.start.shape
    rig.run(rig.start, TRY_TICKS)
    size = DITHER * np.sqrt(np.mean(np.square(rig.u), axis=(0, 1)))
    rig.run(lambda x: rig.start(x) + size * rng.standard_normal((len(x), m)), TEST_TICKS)

    def state(tick):
        """[x(t), x(t − 1), u(t − 1), …]"""
        return np.hstack([rig.x[tick], *(part[tick - lag] for lag in range(1, lags + 1) for part in (rig.x, rig.u))])

    ticks = range(TRY_TICKS, len(rig.x) - 1)
    regressors = np.vstack([np.hstack([state(tick), rig.u[tick]]) for tick in ticks])
    theta = np.linalg.lstsq(regressors, np.vstack([state(tick + 1) for tick in ticks]))[0].T
    Q, law = np.zeros((len(theta), len(theta))), rig.start
    Q[:n, :n] = rig.composed.Q
    with suppress(np.linalg.LinAlgError, ValueError):  # with no solution, the start stays
        K = control.dlqr(theta[:, :-m], theta[:, -m:], Q, rig.composed.R)[0]

        def law(x):
            return -state(len(rig.x) - 1) @ K.T

    rig.run(law, TICKS)


METHODS = {
    "PID, tuned by tries on the rig": tuned_pid,
    "least squares, then `dlqr`": lambda rig: identified_lqr(rig, 0),
    "the same with 4 past samples": lambda rig: identified_lqr(rig, 4),
}


def run(seed):
    """For each method: the cost at the end, of the whole run and of the worst 20 ticks, as shares of the start's."""
    composed, shares = fleets.composed(seed), []
    start = composed.costs([[composed.start] * 2], TICKS)[0, :, 0]
    for method in METHODS.values():
        method(rig := Experiment(composed))
        costs = np.array(rig.costs + [LOST] * (TICKS - len(rig.costs)))
        shares.append([costs[-END:].sum() / start[-END:].sum(), costs.sum() / start.sum(), worst(costs) / worst(start)])
    return shares


def main():
    runs, rows = np.array(campaign.each(run, campaign.options(__doc__, 1000).seeds)), []
    for name, (end, whole, peak) in zip(METHODS, runs.transpose(1, 2, 0), strict=True):
        counts = (end > 1.05).sum(), (end > 10).sum(), (peak > 10).sum()
        rows.append([name, f"{np.median(end):.2f}", f"{np.median(whole):.2f}", *counts])
    header = f"of {len(runs)} rigs; median end; median whole run; end over 1.05; end over 10; worst 20 ticks over 10"
    campaign.print_table(header.split("; "), rows)


if __name__ == "__main__":
    main()
