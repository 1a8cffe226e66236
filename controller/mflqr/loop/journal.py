"""The lines of the journal. docs/runs.md describes their fields."""

from typing import Any

import numpy as np

from mflqr.loop.learner import Evidence
from mflqr.safety.evidence import Figure
from mflqr.safety.gate import Ruling
from mflqr.theory.model import Array, Gain

FORMAT = 1


def line(policy: int, tick: int, applied: bool, ruling: Ruling, in_use: Array, **facts: Any) -> dict[str, Any]:
    gain, move = Gain.from_pair(ruling.K), Gain.from_pair(ruling.K - in_use)
    return {
        "v": FORMAT,
        "policy": policy,
        "tick": tick,
        "applied": applied,
        "verdict": ruling.verdict.value,
        "reason": ruling.reason,
        "F": gain.F.tolist(),
        "F_bar": gain.F_bar.tolist(),
        "moved": float(np.linalg.norm(move.F, 2) + np.linalg.norm(move.F_bar, 2)),
        "step": ruling.step,
        **facts,
    }


def figures(evidence: Evidence | None) -> dict[str, Any]:
    if evidence is None:
        return {}
    facts: dict[str, Any] = {"ticks": evidence.ticks, "agents": evidence.agents}
    for name, figure in vars(evidence).items():
        if isinstance(figure, Figure):
            facts[name], facts[f"{name}_error"] = _number(figure.value), _number(figure.error)
    if (accuracy := evidence.accuracy) is not None:
        facts["excess_cost"] = _number(accuracy.excess_cost)
        facts.update({f"{name}_error": getattr(accuracy, name).tolist() for name in ("F", "F_bar", "F_hat")})
    return facts


def _number(value: float) -> float | None:
    """JSON has no infinity."""
    return value if np.isfinite(value) else None
