"""How close the learned gain comes to the optimum on the paper's plant, and whether its error bars are honest."""

from dataclasses import replace
from functools import cache

import cvxpy
import numpy as np

import mflqr
from benchmarks import campaign
from benchmarks.score.paper import covered
from kit import oracle, plants
from kit.rig import Rig
from kit.sabotage import gate_off

NOISE = 0.01
TRUTH = mflqr.define(**plants.paper()).model
BEST = oracle.optimum(TRUTH)


class KeepingRig(Rig):
    """Keeps every sample, for the estimators that it is compared with."""

    def __init__(self, tables):
        super().__init__(tables)
        self.transitions = []

    def on_job(self, job):
        self.transitions += job.transitions
        return super().on_job(job)

    def samples(self):
        """z = [v − v̄; v̄] and x⁺, one row for each agent and tick."""
        v = np.array([np.hstack([t.x, t.u]) for t in self.transitions])
        mean = np.broadcast_to(v.mean(axis=1, keepdims=True), v.shape)
        return np.concatenate([v - mean, mean], -1).reshape(-1, 10), np.vstack([t.x_next for t in self.transitions])

    def errors(self):
        """‖F̂ − F̂*‖₂ of the gain in use after each episode."""
        gain, errors = None, []
        for line in self.journal:
            gain = oracle.gain_of(line) if line["applied"] else gain
            if line.get("episode"):
                errors.append(error(gain))
        return errors


def error(K):
    return np.linalg.norm(K[1] - BEST[1], 2)


def with_theta(theta):
    return replace(TRUTH, drift=np.stack([theta[:, :5], theta[:, 5:]]))


@cache
def sensitivity():
    """The derivative of F̂* by each entry of the drift."""
    theta = np.hstack(TRUTH.drift)
    steps = 1e-5 * np.eye(30).reshape(30, 3, 10)
    return (
        np.array([oracle.optimum(with_theta(theta + s))[1] - oracle.optimum(with_theta(theta - s))[1] for s in steps])
        / 2e-5
    )


def cramer_rao_errors(z, rng):
    """Draws of ‖F̂ − F̂*‖₂ for an efficient estimator on these samples that is told the additive noise."""
    g = z @ np.hstack(TRUTH.noise[0]).T
    precision = np.linalg.inv(g[:, :, None] * g[:, None, :] + NOISE**2 * np.eye(3))
    information = np.einsum("sab,sc,sd->acbd", precision, z, z, optimize=True).reshape(30, 30)
    draws = rng.multivariate_normal(np.zeros(30), np.linalg.inv(information), 200)
    return np.linalg.norm(np.tensordot(draws, sensitivity(), 1), 2, axis=(1, 2))


def semidefinite_gain(model):
    """The optimal gain from the primal semidefinite program."""
    n, side = model.drift.shape[1:]
    s = 1 / model.agents
    S = [cvxpy.Variable((side, side), PSD=True) for _ in range(2)]
    made = sum(H[i] @ S[i] @ H[i].T for H in model.noise for i in range(2))
    flow = [
        S[i][:n, :n] == model.drift[i] @ S[i] @ model.drift[i].T + share * made + np.eye(n)
        for i, share in enumerate((1 - s, s))
    ]
    cvxpy.Problem(cvxpy.Minimize(sum(cvxpy.trace(model.weights[i] @ S[i]) for i in range(2))), flow).solve()
    return np.array([np.linalg.solve(part.value[:n, :n], part.value[:n, n:]).T for part in S])


def least_squares_error(rig):
    return error(semidefinite_gain(with_theta(np.linalg.lstsq(*rig.samples())[0].T)))


def pooled_run(seed):
    rig = KeepingRig(plants.paper(seed=seed)).learn()
    first = next(line for line in rig.journal if line.get("episode") == 1)
    before, after = (oracle.cost_per_tick(TRUTH, oracle.gain_of(line), NOISE) for line in (rig.journal[0], first))
    return {
        "errors": rig.errors(),
        "bound": cramer_rao_errors(rig.samples()[0], np.random.default_rng(seed)),
        "least squares": least_squares_error(rig),
        "improved at once": first["applied"] and after < before,
        "covered": covered(rig.judged[-1], TRUTH, NOISE),
    }


def paper_run(seed):
    tables = plants.paper(seed=seed, learning={"method": "paper"})
    with gate_off():
        printed = KeepingRig(tables).learn()
    return {
        "gated": KeepingRig(tables).learn().errors(),
        "printed": printed.errors(),
        "least squares": least_squares_error(printed),
    }


def random_coverage(seed):
    """The same error bars on a random plant, with a common disturbance and any shape of noise."""
    rng = np.random.default_rng([7, seed])
    n = int(rng.choice([1, 2, 3, 4]))
    while True:
        tables = plants.random_plant(rng, n, int(rng.integers(1, 3)), int(rng.integers(2, 31)), drift=0.6)
        model = mflqr.define(**tables).model
        if oracle.radius(model, np.zeros((2, model.m, n))) < 0.95:
            break
    sim = {"seed": seed, "noise": 0.3, "common_noise": 0.1, "distribution": str(rng.choice(plants.DISTRIBUTIONS))}
    rig = Rig({**tables, "sim": sim, "learning": {"episodes": 2, "probe": 1.0, "seed": seed, "history": 0}}).learn()
    return covered(rig.judged[-1], model, 0.3, 0.1)


def main():
    seeds = range(campaign.runs(__doc__, 100))
    pooled, paper = campaign.each(pooled_run, seeds), campaign.each(paper_run, seeds)
    curves = {
        "pooled": [run["errors"] for run in pooled],
        '`method = "paper"`': [run["gated"] for run in paper],
        '`method = "paper"`, gate off': [run["printed"] for run in paper],
    }
    finals = {name: [run[-1] for run in runs] for name, runs in curves.items()}
    finals["Cramér–Rao bound for pooled's data"] = np.concatenate([run["bound"] for run in pooled])
    finals["least squares and an SDP, on the paper method's data"] = [run["least squares"] for run in paper]
    finals["least squares and an SDP, on pooled's data"] = [run["least squares"] for run in pooled]
    rows = [[name, *(f"{q:.1e}" for q in np.quantile(errors, [0.5, 0.1, 0.9]))] for name, errors in finals.items()]
    campaign.print_table(["‖F̂ − F̂*‖₂", "median", "10%", "90%"], rows)
    improved = sum(run["improved at once"] for run in pooled)
    print(f"A better gain passed after the first episode in {improved} of {len(seeds)} runs.\n")

    groups = {"the paper's plant": [run["covered"] for run in pooled]}
    groups["random plants"] = campaign.each(random_coverage, range(3 * len(seeds)))
    names = list(pooled[0]["covered"])
    rows = [
        [f"{group}, {len(runs)} runs", *(f"{np.mean([run[n] for run in runs]):.1%}" for n in names)]
        for group, runs in groups.items()
    ]
    campaign.print_table(["95% bars that cover the truth", *names], rows)
    plot(curves, finals)


def plot(curves, finals):
    figure, axes = campaign.pyplot().subplots(figsize=(7.5, 4))
    for name, runs in curves.items():
        low, middle, high = np.quantile([run for run in runs if len(run) == 5], [0.1, 0.5, 0.9], axis=0)
        (line,) = axes.semilogy(range(1, 6), middle, "o-", label=name.replace("`", ""))
        axes.fill_between(range(1, 6), low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    for name, marker in zip(list(finals)[3:], "*sD", strict=True):
        axes.plot(
            5.12, np.median(finals[name]), marker, color="black", markerfacecolor="white", markersize=8, label=name
        )
    axes.axhline(0.1013, color="grey", linestyle=":", label="reported in the paper")
    axes.set(xlabel="episode of 200 ticks", ylabel="‖F̂ − F̂*‖₂: median, 10% to 90%", xticks=range(1, 6), ylim=(3e-4, 30))
    axes.legend(fontsize=8, frameon=False, ncols=2)
    figure.savefig(campaign.FIGURES / "accuracy.png", dpi=110)


if __name__ == "__main__":
    main()
