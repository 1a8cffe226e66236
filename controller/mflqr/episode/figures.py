"""The learner's evidence, as the journal's fields."""

from dataclasses import asdict
from typing import Any

from mflqr.design.figures import LoopFigures
from mflqr.episode.jobs import Evidence
from mflqr.supervision.journal import figure_fields, number_or_null
from mflqr.theory.classes import Classes
from mflqr.theory.figure import Figure
from mflqr.theory.named_gain import named_parts
from mflqr.theory.registers import Registers


def figures(evidence: Evidence | None, registers: Registers) -> dict[str, Any]:
    if evidence is None:
        return {}
    facts: dict[str, Any] = {"ticks": evidence.ticks, "agents": evidence.agents}
    if evidence.misfit:
        facts["misfit"] = evidence.misfit
    for name, figure in vars(evidence).items():
        if isinstance(figure, Figure):
            facts |= figure_fields(name, figure)
    for name, loops in (("margins", evidence.margins), ("margins_of_start", evidence.margins_of_start)):
        if loops is not None:
            facts[name] = margin_fields(loops)
    for name in ("saving_with_history", "dead_time", "time_constant"):
        if (value := getattr(evidence, name)) is not None:
            facts[name] = value
    if (accuracy := evidence.accuracy) is not None:
        facts["excess_cost"] = number_or_null(accuracy.excess_cost)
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
                fields |= {name: number_or_null(figure.value), f"{name}_error": number_or_null(figure.error)}
        fields |= {f"{name}_least": value for name, value in asdict(loop.least).items()}
        return fields | {"input_to_state": list(map(number_or_null, loop.input_to_state.tolist()))}

    return {name: of_one(loop) for name, loop in loops.items()}
