"""Problems of format version 1, brought up to the present one."""

from collections.abc import Mapping
from math import inf
from pathlib import Path
from typing import Any

from mflqr.errors import ProblemError
from mflqr.problem.schema import FORMAT

BRIDGE_KEYS = ("safe", "watchdog", "write_interval", "refresh", "timeout", "state_file", "security")


def is_stored(path: Path) -> bool:
    """Whether this is the copy of its problem that a run keeps in its folder."""
    return path.name == "run.toml" and path.with_name("run.json").exists()


def migrated(given: Mapping[str, Any], stored: bool) -> dict[str, Any]:
    """A `stored` problem keeps the defaults that it was run with. A user's own file gets the present ones."""
    tables = dict(given)
    if tables.get("version") == FORMAT:
        return tables
    if "sunspec" in tables:
        tables["bridge"] = _bridge(tables.pop("sunspec"), tables.get("bridge", {}))
    if stored:
        defaults: dict[str, dict[str, Any]] = {
            "safety": {"margins": False},
            "learning": {"history": 0},
            "recording": {"limit": inf},
            "start": {"F": 0},
        }
        for name, keys in defaults.items():
            if isinstance(table := tables.get(name, {}), Mapping) and "Kp" not in table:
                tables[name] = {**keys, **table}
    return tables


def _bridge(sunspec: Any, bridge: Any) -> Any:
    """[sunspec] was short for a bridge with one group of SunSpec devices."""
    if not isinstance(sunspec, Mapping):
        raise ProblemError("sunspec must be a table")
    if not sunspec or not isinstance(bridge, Mapping) or "devices" in bridge:
        return bridge
    common = {key: value for key, value in sunspec.items() if key in BRIDGE_KEYS}
    group = {key: value for key, value in sunspec.items() if key not in BRIDGE_KEYS}
    return {**common, **bridge, "devices": [{"driver": "sunspec", **group}]}
