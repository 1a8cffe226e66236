"""Mean-field stochastic LQR for fleets of like devices: solved from a model, or learned online.

The names below are the public interface. They load on first use, so that the commands start fast.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mflqr.errors import AssumptionError, MflqrError, ProblemError
from mflqr.version import __version__ as __version__

if TYPE_CHECKING:
    from mflqr.library.api import Result, define, evaluate, load, policy_iteration, primal_dual, solve
    from mflqr.library.proposal import Proposal, learn
    from mflqr.library.runs import Run, open_run
    from mflqr.library.stepping import Controller
    from mflqr.problem.problem import Problem

__all__ = [
    "AssumptionError",
    "Controller",
    "MflqrError",
    "Problem",
    "ProblemError",
    "Proposal",
    "Result",
    "Run",
    "define",
    "evaluate",
    "learn",
    "load",
    "open_run",
    "policy_iteration",
    "primal_dual",
    "solve",
]
_HOMES = {
    "Controller": "mflqr.library.stepping",
    "Proposal": "mflqr.library.proposal",
    "learn": "mflqr.library.proposal",
}
_HOMES |= {"Run": "mflqr.library.runs", "open_run": "mflqr.library.runs"}


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module(_HOMES.get(name, "mflqr.library.api")), name)
    raise AttributeError(f"module 'mflqr' has no attribute {name!r}")
