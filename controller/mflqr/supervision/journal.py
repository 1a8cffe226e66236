"""The lines of the journal. docs/reference/runs.md describes their fields."""

from dataclasses import asdict
from typing import Any

import numpy as np

from mflqr.advisers.comparison import Ratio
from mflqr.advisers.trial import Plan
from mflqr.design.figures import LoopFigures
from mflqr.episode.jobs import Evidence
from mflqr.learning.estimate import Figure, quantile
from mflqr.safety.gate import Ruling, Verdict
from mflqr.theory.classes import Classes, blocks_of
from mflqr.theory.model import Array, Gain
from mflqr.theory.named_gain import from_named_parts, named_parts
from mflqr.theory.registers import Registers

FORMAT = 1
BEGUN, PASSED, FAILED = "begun", "passed", "failed"  # a trial
CERTIFICATE = (
    *("radius", "cost", "saving", "excess", "margins", "ticks", "agents", "risk", "misfit"),
    *("F_error", "F_bar_", "F_hat_"),
)
PROBATION = ("trial", "against", "plan", "measured", "learning_cost")
WIDEST_SAVING = 0.5  # an error bar past which a saving is not known


def line(
    policy: int,
    tick: int,
    applied: bool,
    ruling: Ruling,
    in_use: Array,
    registers: Registers,
    classes: Classes,
    **facts: Any,
) -> dict[str, Any]:
    move = Gain.from_pair(blocks_of(ruling.K - in_use, registers.m)[..., : registers.n].reshape(2, len(in_use[0]), -1))
    return {
        "v": FORMAT,
        "policy": policy,
        "tick": tick,
        "applied": applied,
        "verdict": ruling.verdict.value,
        "reason": ruling.reason,
        **named_parts(ruling.K, registers, classes),
        "moved": float(np.linalg.norm(move.F, 2) + np.linalg.norm(move.F_bar, 2)),
        "step": 1.0 if ruling.verdict is Verdict.CERTIFIED else None,
        **facts,
    }


def grouping_fields(classes: Classes) -> dict[str, Any]:
    """On the first line after the classes have changed."""
    assert classes.labels is not None
    fields = {name: list(getattr(classes, name)) for name in ("names", "parents", "sizes")}
    return {"grouping": fields | {"labels": classes.labels.tolist(), "version": classes.version}}


def classes_of(lines: list[dict[str, Any]]) -> Classes:
    """As the last of these lines has them."""
    if (found := next((line["grouping"] for line in reversed(lines) if "grouping" in line), None)) is None:
        return Classes()
    labels = np.array(found["labels"], dtype=np.uint8)
    return Classes(tuple(found["names"]), labels, tuple(found["parents"]), tuple(found["sizes"]), found["version"])


def gain(line: dict[str, Any]) -> Array:
    return from_named_parts(line)


def standing(lines: list[dict[str, Any]], shadow: bool) -> dict[str, Any]:
    """The line of the gain in use, with what later lines say of its trials merged in.

    For a shadow run it is the last line if that is certified, since it rests on all the data, and else the first.
    """
    if shadow:
        return lines[-1] if lines[-1]["verdict"] == Verdict.CERTIFIED else lines[0]
    withdrawn = {line.get("withdraws") for line in lines}
    line = next((line for line in reversed(lines) if line["applied"] and line["policy"] not in withdrawn), lines[0])
    return with_its_trials(lines, line["policy"])


def with_its_trials(lines: list[dict[str, Any]], number: int) -> dict[str, Any]:
    line = lines[number]
    for later in lines[number + 1 :]:
        if later.get("about") == number:
            line = line | probation(later)
    return line


def probation(line: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in line.items() if key.startswith(PROBATION)}


def measured_ratio(line: dict[str, Any]) -> Ratio | None:
    """The way back from a measured saving and its error bar."""
    if line.get("measured_saving") is None:
        return None
    ratio = 1 - line["measured_saving"]
    return Ratio(np.log(ratio), (np.log1p(line["measured_saving_error"] / ratio) / quantile(0.025, np.inf)) ** 2)


def figures(evidence: Evidence | None, registers: Registers) -> dict[str, Any]:
    if evidence is None:
        return {}
    facts: dict[str, Any] = {"ticks": evidence.ticks, "agents": evidence.agents}
    if evidence.misfit:
        facts["misfit"] = evidence.misfit
    for name, figure in vars(evidence).items():
        if isinstance(figure, Figure):
            facts |= _figure(name, figure)
    for name, loops in (("margins", evidence.margins), ("margins_of_start", evidence.margins_of_start)):
        if loops is not None:
            facts[name] = margin_fields(loops)
    if evidence.saving_with_history is not None:
        facts["saving_with_history"] = evidence.saving_with_history
    if (accuracy := evidence.accuracy) is not None:
        facts["excess_cost"] = _number(accuracy.excess_cost)
        facts.update({f"{name}_error": getattr(accuracy, name).tolist() for name in ("F", "F_bar", "F_hat")})
    if (driver := evidence.driver) is not None:
        facts |= {"driven_by": {"kind": driver.kind, "text": driver.text}, "saving_against": driver.compared}
    if (other := evidence.other) is not None:
        facts["incumbent"] = named_parts(other.K, registers, Classes()) | {
            "F_error": other.errors[0].tolist(),
            "F_hat_error": other.errors[1].tolist(),
            "dither": other.dither.tolist(),
        }
    return facts


def margin_fields(loops: dict[str, LoopFigures]) -> dict[str, Any]:
    def of_one(loop: LoopFigures) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        for name, figure in vars(loop).items():
            if isinstance(figure, Figure):
                fields |= {name: _number(figure.value), f"{name}_error": _number(figure.error)}
        fields |= {f"{name}_least": value for name, value in asdict(loop.least).items()}
        return fields | {"input_to_state": list(map(_number, loop.input_to_state.tolist()))}

    return {name: of_one(loop) for name, loop in loops.items()}


def trial_fields(plan: Plan, against: int) -> dict[str, Any]:
    return {"trial": BEGUN, "against": against, "plan": asdict(plan) | {"steps": list(plan.steps)}}


def plan_of(line: dict[str, Any]) -> Plan | None:
    """The plan of a gain that this line puts on trial."""
    if line.get("trial") != BEGUN:
        return None
    plan = line["plan"]
    return Plan(tuple(plan["steps"]), plan["settling"], plan["rescue"], plan.get("bursty", False))


def certificate(line: dict[str, Any]) -> dict[str, Any]:
    """The figures of the line's certificate; none for a gain that has none."""
    return {key: value for key, value in line.items() if key.startswith(CERTIFICATE)} if "radius" in line else {}


def measurements(measured: Ratio | None, learning_cost: float | None, with_probes: bool) -> dict[str, Any]:
    facts: dict[str, Any] = {"learning_cost": learning_cost}
    if measured is not None and measured.variance:
        facts |= _figure("measured_saving", measured.saving) | {"measured_with_probes": with_probes}
    return facts


def _figure(name: str, figure: Figure) -> dict[str, float | None]:
    """A cost or a saving that its error bar swamps is not known. A radius may still show instability."""
    widest = WIDEST_SAVING if "saving" in name else abs(figure.value)
    if "radius" in name or figure.error <= widest < np.inf:
        return {name: _number(figure.value), f"{name}_error": _number(figure.error)}
    return {name: None, f"{name}_error": None}


def _number(value: float) -> float | None:
    """JSON has no infinity."""
    return value if np.isfinite(value) else None
