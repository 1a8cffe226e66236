"""Mean-field stochastic LQR for fleets of like devices: solved from a model, or learned online.

The names below are the public interface. They load on first use, so that the commands start fast.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mflqr.errors import AssumptionError, MflqrError, ProblemError

if TYPE_CHECKING:
    from mflqr.api import Result, define, evaluate, load, policy_iteration, primal_dual, solve
    from mflqr.problem.problem import Problem

__all__ = [
    "AssumptionError",
    "MflqrError",
    "Problem",
    "ProblemError",
    "Result",
    "define",
    "evaluate",
    "load",
    "policy_iteration",
    "primal_dual",
    "solve",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module("mflqr.api"), name)
    raise AttributeError(f"module 'mflqr' has no attribute {name!r}")
