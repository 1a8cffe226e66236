"""A drift that comes as a state-space system, or in continuous time."""

from collections.abc import Mapping
from math import isclose
from typing import Any

import numpy as np

from mflqr.errors import ProblemError
from mflqr.theory.model import DEVIATION, Array


def with_matrices(given: Mapping[str, Any]) -> Mapping[str, Any]:
    """The tables, with a python-control or scipy system written as A1 and B1. It is `drift`, or `drift["system"]`."""
    drift = given.get("drift")
    table: dict[str, Any] = dict(drift) if isinstance(drift, Mapping) else {"system": drift}
    if not all(hasattr(table.get("system"), name) for name in ("A", "B", "dt")):
        return given
    system, link = table.pop("system"), dict(given.get("link", {}))
    if system.dt and system.dt is not True and not isclose(link.setdefault("period", float(system.dt)), system.dt):
        raise ProblemError(f"the system is sampled every {system.dt:g} s, and link.period is {link['period']:g} s")
    if table.keys() & {"A1", "B1"}:
        raise ProblemError("drift has a system, so it cannot have A1 or B1 too")
    return {**given, "link": link, "drift": {"A1": system.A, "B1": system.B, "continuous": not system.dt, **table}}


def sampled(drift: Array, shared: list[int], continuous: bool, period: float | None) -> Array:
    """The drift over one tick, with the input held. A shared state has no deviation."""
    n, width = drift.shape[-2:]
    moves = np.ones(drift.shape)
    moves[DEVIATION, shared] = moves[DEVIATION, :, shared] = 0.0
    if not continuous:
        return drift * moves
    if period is None:
        raise ProblemError("link.period is missing, and a drift in continuous time needs it")
    from scipy.linalg import expm

    square = np.concatenate([drift * moves * period, np.zeros((2, width - n, width))], axis=1)
    with np.errstate(all="ignore"):
        drift = expm(square)[:, :n] * moves
    if not np.isfinite(drift).all():
        raise ProblemError("the drift overflows within one link.period")
    return np.asarray(drift)
