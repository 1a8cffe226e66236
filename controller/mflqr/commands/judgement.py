"""How a demo's law does on a true plant that is linear, beside the start and the optimum."""

import numpy as np
from rich.console import Console

from mflqr.commands.terminal import side_by_side
from mflqr.library import api
from mflqr.loop.machine import Loop
from mflqr.problem.problem import Problem
from mflqr.report.figures import Line
from mflqr.supervision import journal


def show_the_judgement(console: Console, truth: Problem, line: Line, loop: Loop) -> None:
    """The costs are exact, and for the whole law, with any history that it has."""
    start = api.evaluate_law(truth, truth.setup.start)
    learned = api.evaluate_law(truth, journal.gain(line))
    best = api.solve(truth)
    past = ", and a part on past samples" * ("H" in line)
    console.print(f"\nThe law: u = F x + F_bar x̄{past}", style="bold")
    console.print(side_by_side({"learned F": learned.F, "learned F_bar": learned.F_bar}))
    console.print(side_by_side({"optimal F": best.F, "optimal F_bar": best.F_bar}))

    laws = {"the start": start, "learned": learned, "the optimum, no margins": best}
    costs = {name: law.cost_per_tick(truth.tables.sim["noise"]) for name, law in laws.items()}
    console.print("\nJudged on the true plant   cost per tick   mean-square radius", style="bold")
    for name, law in laws.items():
        console.print(f"  {name:<24} {costs[name]:13.3e} {law.radius:20.3f}")
    before, after, least = costs.values()
    if np.isfinite(before + after):
        saving, excess = 1 - after / before, after / least - 1
        console.print(
            f"The learned law saves {saving:.1%} of the start's cost, and costs {excess:.1%} more than the optimum.",
            style="bold",
        )
    if np.isfinite(before) and not loop.shadow:
        ticks = loop.counts["ticks"]
        multiple = float(f"{loop.memory.account.spent / ticks / before:.2g}")
        console.print(f"Learning took {ticks:,} ticks. With its probes, a tick cost {multiple:g} times the start's.")
