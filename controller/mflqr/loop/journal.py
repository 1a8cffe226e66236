"""The lines of the journal. docs/runs.md describes their fields."""

from typing import Any

import numpy as np

from mflqr.episode.jobs import Evidence
from mflqr.safety.evidence import Figure
from mflqr.safety.gate import Ruling, Verdict
from mflqr.theory.model import Array, Gain, pair

FORMAT = 1


def line(policy: int, tick: int, applied: bool, ruling: Ruling, in_use: Array, n: int, **facts: Any) -> dict[str, Any]:
    move = Gain.from_pair(ruling.K - in_use)
    return {
        "v": FORMAT,
        "policy": policy,
        "tick": tick,
        "applied": applied,
        "verdict": ruling.verdict.value,
        "reason": ruling.reason,
        **gain_fields(ruling.K, n),
        "moved": float(np.linalg.norm(move.F, 2) + np.linalg.norm(move.F_bar, 2)),
        "step": ruling.step,
        **facts,
    }


def gain_fields(K: Array, n: int) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for letter, part in zip("FG", np.split(K, [n], axis=-1), strict=True):
        if part.size:
            gain = Gain.from_pair(part)
            fields |= {letter: gain.F.tolist(), f"{letter}_bar": gain.F_bar.tolist()}
    return fields


def gain(line: dict[str, Any]) -> Array:
    return np.concatenate([pair(np.array(line[key]), np.array(line[f"{key}_bar"])) for key in "FG" if key in line], -1)


def standing(lines: list[dict[str, Any]], shadow: bool) -> dict[str, Any]:
    """The line of the gain in use or, for a shadow run, of its latest certified proposal; else the first."""
    withdrawn = {line.get("withdraws") for line in lines}
    chosen = (line for line in reversed(lines) if (line["verdict"] == Verdict.CERTIFIED if shadow else line["applied"]))
    return next((line for line in chosen if line["policy"] not in withdrawn), lines[0])


def figures(evidence: Evidence | None) -> dict[str, Any]:
    if evidence is None:
        return {}
    facts: dict[str, Any] = {"ticks": evidence.ticks, "agents": evidence.agents}
    if evidence.misfit:
        facts["misfit"] = evidence.misfit
    for name, figure in vars(evidence).items():
        if isinstance(figure, Figure):
            facts[name], facts[f"{name}_error"] = _number(figure.value), _number(figure.error)
    if (accuracy := evidence.accuracy) is not None:
        facts["excess_cost"] = _number(accuracy.excess_cost)
        facts.update({f"{name}_error": getattr(accuracy, name).tolist() for name in ("F", "F_bar", "F_hat")})
    if (other := evidence.other) is not None:
        facts["incumbent"] = gain_fields(other.K[..., : other.errors.shape[-1]], other.errors.shape[-1]) | {
            "F_error": other.errors[0].tolist(),
            "F_hat_error": other.errors[1].tolist(),
            "dither": other.dither.tolist(),
        }
    return facts


def _number(value: float) -> float | None:
    """JSON has no infinity."""
    return value if np.isfinite(value) else None
