"""`mflqr solve`."""

import json
from pathlib import Path

import numpy as np
from rich.console import Console

from mflqr.commands.terminal import new_console, side_by_side
from mflqr.library import api
from mflqr.problem.problem import Problem, naming
from mflqr.theory.duality import Duality
from mflqr.theory.model import Array


def solve(file: Path, as_json: bool, steps: int) -> None:
    problem = api.load(file)
    with naming(file):
        result = api.solve(problem)
        duality = result.duality()
        iterates = {run.__name__: run(problem, steps) for run in (api.policy_iteration, api.primal_dual) if steps}
    if as_json:
        fields = {name: getattr(result, name) for name in ("F", "F_bar", "P", "P_hat", "radius")}
        fields |= _optional_parts(result) | ({"classes": result.classes} if result.classes else {})
        fields |= {**vars(duality), "gap": duality.gap}
        fields |= {name: [{"F": step.F, "F_bar": step.F_bar} for step in run] for name, run in iterates.items()}
        print(json.dumps(fields, default=np.ndarray.tolist))
        return
    console = new_console()
    _show(console, problem, result, duality)
    if iterates:
        console.print("\nDistance from the optimum, ‖F − F*‖₂ + ‖F_bar − F_bar*‖₂", style="bold")
        console.print("  step  Algorithm 1  Algorithm 2  radius")
        for step, both in enumerate(zip(*iterates.values(), strict=True)):
            far = [np.linalg.norm(each.F - result.F, 2) + np.linalg.norm(each.F_bar - result.F_bar, 2) for each in both]
            console.print(f"  {step:4}  {far[0]:11.2e}  {far[1]:11.2e}  {both[0].radius:.4f}")


def _optional_parts(result: api.Result) -> dict[str, Array]:
    names = "G", "G_bar", "F_r", "F_r_bar", "F_d", "F_d_bar"
    return {name: M for name in names if (M := getattr(result, name)).size}


def _show(console: Console, problem: Problem, result: api.Result, duality: Duality) -> None:
    agents = problem.setup.known.agents
    console.print(f"The optimal law u = F x + F_bar x̄ for {agents or 'infinitely many'} agents", style="bold")
    console.print(side_by_side({"F": result.F, "F_bar": result.F_bar} | _optional_parts(result)))
    for name, law in result.classes.items():
        console.print(f"\nThe class {name}: F on its deviations, and a gain on the mean of each class", style="bold")
        console.print(
            side_by_side({"F": law["F"], **dict(zip(map("on {}".format, result.classes), law["F_means"], strict=True))})
        )
    console.print(f"  mean-square radius {result.radius:.6f}; the closed loop is proved stable")
    if problem.tables.start is not None:
        start = api.evaluate_law(problem, problem.setup.start)
        console.print(f"  the starting gain has radius {start.radius:.6f}" + ("" if start.stable else ": unstable"))
    for title, matrices in (
        ("Value of a deviation and of the mean", {"P": result.P, "P_hat": result.P_hat}),
        ("Primal: second moments of [x; u], summed over time", {"S": duality.S, "S_hat": duality.S_hat}),
        ("Dual: the Q-function of [x; u]", {"X": duality.X, "X_hat": duality.X_hat}),
    ):
        console.print(f"\n{title}", style="bold")
        console.print(side_by_side(matrices))
    console.print("\nOptimality, from unit second moments", style="bold")
    console.print(
        f"  primal {duality.primal_value:.10g}, dual {duality.dual_value:.10g}, duality gap {duality.gap:.1e}"
    )
    for condition, residual in duality.kkt.items():
        console.print(f"  KKT residual {residual:.1e}  {condition}")
