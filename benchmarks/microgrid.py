"""The microgrid: the learned gain against the droop start, the best droop and the optimum, on the same disturbances."""

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are, solve_discrete_lyapunov
from scipy.optimize import minimize

import mflqr
from benchmarks import campaign
from kit import plants
from kit.rig import Rig
from mflqr.examples import example
from mflqr_sim.microgrid import Microgrid
from mflqr_sim.settings import sim_settings
from mflqr_sim.trial import cost_of, measured

EXAMPLE = plants.read(example("microgrid"))
# Without margins and a history, the law can be held against the best static one.
TABLES = plants.bare(EXAMPLE)
TRIAL_TICKS, FRESH = 12_000, 1000  # a gain is measured with the seed of its learning run plus this


def linearised():
    """The nominal plant's mean, by central differences: [frequency, power, charge, governor, load, PV]."""
    problem = mflqr.define(**plants.merged(TABLES, sim={"microgrid": {"unlike": 0.0}}))
    settings = sim_settings(problem)

    def step(v):
        grid = Microgrid(problem, settings)
        grid.frequency, grid.power[:], grid.charge[:], grid.governor = 50 + v[0], v[1], 50 + v[2], v[3]
        grid.swings = {"load": v[4], "pv": v[5]}
        grid.integrate(np.full(len(grid.power), v[6]), grid.period)
        return np.array([grid.frequency, grid.power[0], grid.charge[0], grid.governor])

    given, period = settings.microgrid, problem.setup.timing.period
    kept = np.exp(-period / np.array([given.load_time, given.pv_time]))
    drift = np.zeros((6, 7))
    drift[:4], drift[4:, 4:6] = np.transpose([(step(h) - step(-h)) / 2e-4 for h in 1e-4 * np.eye(7)]), np.diag(kept)
    ripple = given.ripple**2 * (1 - np.exp(-2 * period / given.inverter_lag)) / problem.setup.agents
    noise = np.diag([0, ripple, 0, 0, *np.array([given.load_spread, given.pv_spread]) ** 2 * (1 - kept**2)])
    return drift[:, :6], drift[:, 6:], noise, problem.setup


def references():
    """The start; the best droop, with its pull on the charge; and the best gain on the measured states."""
    A, B, noise, setup = linearised()
    Q, R = block_diag(setup.known.weights[1, :3, :3], np.zeros((3, 3))), setup.known.weights[1, 3:, 3:]

    def cost(F):
        F = np.pad(F, (0, 3))[None]
        if np.abs(np.linalg.eigvals(A + B @ F)).max() >= 1:
            return np.inf
        return np.trace((Q + F.T @ R @ F) @ solve_discrete_lyapunov(A + B @ F, noise))

    def search(free):
        start, options = setup.start[1, 0, :3], {"xatol": 1e-5, "fatol": 1e-9, "maxfev": 5000}
        return free * minimize(lambda F: cost(F * free), start - [0, 0.1, 0], method="Nelder-Mead", options=options).x

    own = A[1:3, 1:3], B[1:3]  # a deviation meets nothing that is hidden
    P = solve_discrete_are(*own, Q[1:3, 1:3], R)
    deviation = np.pad(-np.linalg.solve(R + own[1].T @ P @ own[1], own[1].T @ P @ own[0])[0], (1, 0))
    droop = search(np.array([1, 0, 1]))
    return {
        "start": setup.start[..., :3],
        "best droop": np.array([[droop]] * 2),
        "optimum": np.array([[deviation], [search(np.ones(3))]]),
    }


def trial(tables, seed, K, ticks):
    problem = mflqr.define(**tables)
    return measured(problem, sim_settings(problem, seed=seed), K, ticks)


def fresh_costs(tables, gains, ticks):
    """Each gain's measured cost, on the same fresh disturbance."""
    setup = mflqr.define(**tables).setup
    return [cost_of(setup, *trial(tables, FRESH, K, ticks)) for K in gains]


def within_limits(setup, x, u):
    safety = setup.safety
    rate = np.abs(np.diff(u, axis=0)).max() <= safety.rate.max() + 1e-9
    return bool(
        rate and not safety.states.outside(x.reshape(-1, 3)).any() and not safety.inputs.outside(u.reshape(-1, 1)).any()
    )


def learn(seed, tables=TABLES):
    rig, xs, us = Rig(plants.merged(tables, sim={"seed": seed}, learning={"seed": seed})), [], []
    while rig.loop.mode not in ("holding", "stopped") and len(xs) < 20_000:
        xs.append(rig.run(1).last_tick.view.x)
        us.append(np.zeros((len(xs[0]), 1)) if rig.last_tick.u is None else rig.last_tick.u)
    return rig, np.array(xs), np.array(us)


def run(seed, gains):
    rig, x, u = learn(seed)
    setup, figures, traces = rig.loop.setup, {}, {}
    learning = cost_of(setup, x, u) / cost_of(setup, *trial(TABLES, seed, setup.start, len(x)))
    kept = within_limits(setup, x, u)
    for name, K in {**gains, "learned": rig.gain}.items():
        x, u = trial(TABLES, FRESH + seed, K, TRIAL_TICKS)
        figures[name] = [
            cost_of(setup, x, u),
            1e3 * np.sqrt((x[..., 0] ** 2).mean()),
            -1e3 * x[..., 0].min(),
            x[-1, :, 2].std(),
        ]
        traces[name], kept = (
            (x[:, 0, 0], x[..., 2].mean(axis=1), x[..., 2].std(axis=1)),
            kept and within_limits(setup, x, u),
        )
    return {
        "figures": figures,
        "learning": learning,
        "kept": kept,
        "alarms": len(rig.alarms),
        "gain": rig.gain,
        "traces": traces if seed == 0 else None,
    }


def plot(runs):
    figure, axes = campaign.pyplot().subplot_mosaic("ac;bc", figsize=(9.5, 4), width_ratios=(2, 1))
    for name, colour in (("start", "#9aa4ae"), ("learned", "#1f6fb2")):
        frequency, mean, spread = runs[0]["traces"][name]
        seconds = 0.1 * np.arange(len(mean))
        axes["a"].plot(seconds[:1200], 50 + frequency[:1200], color=colour, linewidth=1, label=name)
        axes["b"].fill_between(seconds, 50 + mean - spread, 50 + mean + spread, color=colour, alpha=0.5, linewidth=0)
    axes["a"].set(ylabel="frequency (Hz)", title="The first seed, on a fresh disturbance")
    axes["a"].legend(frameon=False, ncols=2)
    axes["b"].set(ylabel="charge (%), ± its spread", xlabel="seconds")
    for at, name in enumerate(runs[0]["figures"]):
        shares = [run["figures"][name][0] / run["figures"]["start"][0] for run in runs]
        axes["c"].plot(at + np.linspace(-0.2, 0.2, len(runs)), shares, ".", color="#1f6fb2")
    axes["c"].set(
        xticks=range(4),
        xticklabels=[name.replace(" ", "\n") for name in runs[0]["figures"]],
        ylim=(0, 1.05),
        title="Cost against the start's, by seed",
    )
    figure.savefig(campaign.FIGURES / "microgrid.png", dpi=110)


def main():
    seeds, gains = range(campaign.runs(__doc__, 20)), references()
    runs = campaign.each(run, seeds, [gains] * len(seeds))
    gains["learned"], rows = np.median([run["gain"] for run in runs], axis=0), []
    figures = {name: np.array([run["figures"][name] for run in runs]) for name in gains}
    for name, K in gains.items():
        cost, rms, _, spread = figures[name].mean(axis=0)
        gain = ", ".join(f"{entry:.3g}" for entry in K[1, 0] + 0.0)
        rows.append([name, gain, f"{cost:.3f}", f"{rms:.1f}", f"{figures[name][:, 2].max():.0f}", f"{spread:.2f}"])
    campaign.print_table(["", "F̂", "cost", "frequency RMS (mHz)", "worst dip (mHz)", "spread of charge (%)"], rows)
    for name in ("start", "best droop", "optimum"):
        ratios = figures["learned"][:, 0] / figures[name][:, 0]
        print(f"Learned against {name}: mean {ratios.mean():.3f}, from {ratios.min():.3f} to {ratios.max():.3f}")
    print(
        f"While learning, probes included, the cost is {np.mean([run['learning'] for run in runs]):.2f} of the start's."
    )
    print(f"Limits were kept in {sum(run['kept'] for run in runs)} runs; {sum(run['alarms'] for run in runs)} alarms.")
    plot(runs)


if __name__ == "__main__":
    main()
