"""The reasons for which a gain that has passed the gate is still not proposed from a log."""

from typing import Any

import numpy as np

from mflqr.logs.aligning import in_the_laws_units
from mflqr.logs.confounding import is_confounder
from mflqr.logs.logged_loop import runaway
from mflqr.logs.reading import Log
from mflqr.logs.validation import Validation
from mflqr.loop.memory import Memory
from mflqr.settings.setup import Setup
from mflqr.supervision.verdicts import Verdict

CLAIMS = ("radius", "cost", "saving", "saving_on_start", "excess_cost")


def about(line: dict[str, Any], log: Log, setup: Setup, memory: Memory, tried: Validation | None) -> dict[str, Any]:
    """The fields of the line that change. A line that is refused keeps no claim of a saving."""
    found = _hidden_cause(log, setup) or _failed_validation(tried)
    if line["verdict"] == Verdict.CERTIFIED:
        found = found or _untried(tried) or _not_held(log, setup, memory)
    elif line["verdict"] == Verdict.TOO_LITTLE_EXCITATION and not (found and found[0] is Verdict.UNCERTAIN):
        found = None
    return {} if found is None else refused(line, *found)


def refused(line: dict[str, Any], verdict: Verdict, reason: str) -> dict[str, Any]:
    void = {key: None for name in CLAIMS for key in (name, f"{name}_error") if key in line}
    return void | {"verdict": verdict.value, "reason": reason}


def _failed_validation(tried: Validation | None) -> tuple[Verdict, str] | None:
    if tried is None or tried.failure is None:
        return None
    reason = f"the model fails on the last {tried.ticks:,} ticks, which it was not fitted to: {tried.failure}"
    return Verdict.POOR_FIT, f"{reason}. The plant may have changed, or not be linear over this range"


def _untried(tried: Validation | None) -> tuple[Verdict, str] | None:
    return (
        None if tried else (Verdict.UNCERTAIN, "the log is too short to try the model on a part that it has not seen")
    )


def _not_held(log: Log, setup: Setup, memory: Memory) -> tuple[Verdict, str] | None:
    """With several classes, the log may have had a controller for each, and one fit would stand for none."""
    model = memory.study.knowledge.model
    if memory.state.classes.count > 1 or model is None:
        return None
    spells = [in_the_laws_units(spell, setup)[..., : setup.registers.signals] for spell in log.spells]
    if (growth := runaway(model, setup, spells)) is None:
        return None
    return Verdict.POOR_FIT, (
        f"on the model, the logged controller would let the state grow by {growth:.0%} a tick, and yet it held the "
        "plant, so the model is wrong. Check which column is the input, and --input-shift; or log with more dither"
    )


def _hidden_cause(log: Log, setup: Setup) -> tuple[Verdict, str] | None:
    signals = setup.registers.signals
    for column, name in enumerate(log.others, signals + setup.known.n):
        spells = [in_the_laws_units(spell, setup)[..., np.r_[:signals, column]] for spell in log.spells]
        if is_confounder(spells, setup.known.n, setup.known.m):
            reason = (
                f"the column {name} moves both the input and the state, as under feedforward, which misleads the model"
            )
            return Verdict.UNCERTAIN, f"{reason}; name it in fleet.disturbances or, if it is no cause, in log.ignore"
    return None
