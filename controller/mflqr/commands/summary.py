"""What a run says when it ends: the gain, its measured saving, and what to do next."""

from pathlib import Path

from rich.console import Console

from mflqr.commands.display import show_law
from mflqr.commands.terminal import show_margins
from mflqr.loop.machine import Loop
from mflqr.operator.status import Status
from mflqr.report.figures import compared_with, learning_cost_text, saving_text, savings_text, stability_text, state_of
from mflqr.report.margins import margin_table
from mflqr.supervision.words import named


def show_summary(console: Console, loop: Loop, status: Status, path: Path) -> None:
    lives = status.lives
    setup = loop.setup
    line = lives.standing(loop.shadow)
    console.print(f"\nThe run has ended after {loop.counts['ticks']:,} ticks.")
    if "radius" not in line:
        judged = lives.last_judged
        refusal = judged["reason"] if judged and judged["verdict"] != "certified" else None
        first = "No gain is proposed" if loop.shadow else "The gain in use is the start, or has no certificate"
        console.print(f"{first}{f'. The last refusal: {refusal}' if refusal else ''}.", style="bold")
    elif loop.shadow:
        console.print(
            f"Gain {line['gain']} is proposed. "
            f"Its predicted saving against {compared_with(line, setup)}: {saving_text(line, 'saving')}.",
            style="bold",
        )
    else:
        state = "still on trial" if loop.state.on_trial else state_of(line)
        console.print(f"Gain {line['gain']} is {state}. Its saving on the start: {savings_text(line)}.", style="bold")
    if "radius" in line:
        show_law(console, line)
        console.print(f"  Its mean-square radius is {stability_text(line, setup.timing.period)}.")
        show_margins(console, margin_table(line, setup))
    if loop.memory.account.spent:
        cost = learning_cost_text(status.now()["learning_cost"])
        console.print(f"The cost of the run so far, with its probes and trials: {cost}.")
    if aside := (lives.last or {}).get("on_start"):
        console.print(f"Set aside: {named(aside)}.", style="yellow")
    console.print("Next:")
    for command, purpose in _next_steps(loop, "radius" in line, path):
        console.print(f"  {command:<{len(str(path)) + 30}} {purpose}")


def _next_steps(loop: Loop, is_certified: bool, path: Path) -> list[tuple[str, str]]:
    state = loop.state
    steps = [(f"mflqr report {path}", "to see what happened")]
    if state.latched:
        steps.append((f"mflqr clear {path}", f"once you have found the cause of the stop: {state.latched}"))
    if loop.shadow:
        return steps + [(f"mflqr run FILE --start-from {path}", "to try the proposal on the rig")] * is_certified
    if is_certified and state.on_trial is None:
        steps.append((f"mflqr gain {path}", "to take the gain away, also with --format c or mat"))
    why = (
        "and then approve or reject the candidate"
        if state.waiting
        else "and finish the trial"
        if state.on_trial
        else ""
    )
    return [*steps, (f"mflqr run FILE --out {path}", f"to carry on {why}".strip())]
