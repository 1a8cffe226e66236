"""Failures that a user can mend. Commands print them as one line, with no traceback."""

import warnings
from importlib.util import find_spec


class MflqrError(Exception):
    """Base of every error whose message is written for the user."""


class ProblemError(MflqrError, ValueError):
    """A problem, or a file that it refers to, is malformed."""


class AssumptionError(MflqrError, ValueError):
    """The problem is well formed, but breaks an assumption of the theory."""


class PlanError(ProblemError):
    """A plan is refused, and the one before it stays in force."""


class RunError(MflqrError):
    """A run cannot start or go on."""


class DamageWarning(UserWarning):
    """A part of a run's folder is damaged, and the rest is used. Commands print it as one line."""


def warn_of_damage(text: str) -> None:
    warnings.warn(text, DamageWarning, stacklevel=1)


def require(module: str, extra: str) -> None:
    if find_spec(module) is None:
        raise RunError(f"this needs {module}: install mflqr with its extra, as in pip install '.[{extra}]'")
