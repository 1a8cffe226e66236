"""A drift that comes from the library's user as a python-control or scipy system."""

from collections.abc import Mapping
from math import isclose
from typing import Any

from mflqr.errors import ProblemError


def with_matrices(given: Mapping[str, Any]) -> Mapping[str, Any]:
    """The tables, with each system written as A1 and B1. It is `drift`, or the key `system` of that or of a class."""
    link = dict(link) if isinstance(link := given.get("link", {}), Mapping) else link
    if given.get("drift") is None or not isinstance(link, dict):
        return given
    drift = _table(given["drift"], link)
    if isinstance(drift, dict) and isinstance(drift.get("classes"), Mapping):
        drift["classes"] = {str(name): _table(each, link) for name, each in drift["classes"].items()}
        kinds = {each.pop("continuous") for each in drift["classes"].values() if _has(each, "continuous")}
        if len(kinds := kinds | ({drift["continuous"]} if "continuous" in drift else set())) > 1:
            raise ProblemError("the drifts of the classes must be all continuous or all sampled")
        drift["continuous"] = kinds.pop() if kinds else False
    return {**given, "link": link, "drift": drift}


def _has(table: Any, key: str) -> bool:
    return isinstance(table, dict) and key in table


def _table(drift: Any, link: dict[str, Any]) -> Any:
    """A sampled system also gives `link` its period."""
    table: dict[str, Any] = dict(drift) if isinstance(drift, Mapping) else {"system": drift}
    system = table.get("system")
    if hasattr(system, "dt") and not hasattr(system, "A"):
        raise ProblemError(
            "the drift is a transfer function, and Q needs states to weigh. Convert it with system = control.ss(G), or "
            "G.to_ss() in scipy; Q = system.C.T @ system.C then weighs the output"
        )
    if not all(hasattr(system, name) for name in ("A", "B", "dt")):
        return table if isinstance(drift, Mapping) else drift
    system = table.pop("system")
    # To scipy, no dt means continuous time. To python-control it means that the time base was left open.
    if system.dt is None and hasattr(system, "isctime") and "continuous" not in table:
        raise ProblemError(
            "the system has dt=None, so is it continuous or sampled? Make it with dt=0 or with its period, or give "
            'drift={"system": system, "continuous": True} or False'
        )
    if system.dt and system.dt is not True and not isclose(link.setdefault("period", float(system.dt)), system.dt):
        raise ProblemError(f"the system is sampled every {system.dt:g} s, and link.period is {link['period']:g} s")
    if table.keys() & {"A1", "B1"}:
        raise ProblemError("drift has a system, so it cannot have A1 or B1 too")
    return {"A1": system.A, "B1": system.B, "continuous": not system.dt, **table}
