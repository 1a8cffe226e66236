"""The problem as a run's folder keeps it."""

import tomllib
from dataclasses import asdict
from typing import Any

import numpy as np
import tomli_w

from mflqr.problem.problem import Problem, build_problem
from mflqr.problem.schema import FORMAT, is_matrix
from mflqr.settings.setup import Setup

LEFT_OUT = ("drift", "sim", "bridge", "gateway", "log", "page", "security")


def stored_text(problem: Problem) -> str:
    """TOML that stands alone: matrices are written out. The drift, the simulator and the link's keys are left out.

    The margins, the history and the recording's limit are always stated, so that they outlast a change of the defaults.
    """

    def plain(name: str, table: Any) -> dict[str, Any]:
        kept = {}
        for key, value in table:
            if key not in table.model_fields_set or value is None or key in LEFT_OUT:
                continue
            if is_matrix(table, key):
                value = problem.reader.numbers(f"{name}.{key}", value, infinite=True).tolist()
            elif key == "angles":
                value = list(value) if None in value.values() else value
            elif key == "noise":
                value = [plain(key, channel) for channel in value]
            elif hasattr(value, "model_fields_set"):
                value = plain(key, value)
            kept[key] = value
        return kept

    tables = plain("", problem.tables)
    tables.pop("version", None)
    margins = problem.setup.safety.margins
    tables.setdefault("safety", {})["margins"] = False if margins is None else asdict(margins)
    tables.setdefault("learning", {})["history"] = problem.setup.learning.history
    tables.setdefault("recording", {})["limit"] = problem.tables.recording.limit
    return tomli_w.dumps({"version": FORMAT, **tables})


def with_more_agents(problem: Problem, more: int) -> Problem:
    """A problem that gives anything for each agent says what the new ones lack."""
    tables = tomllib.loads(stored_text(problem))
    tables["fleet"]["agents"] = problem.fleet_setup.agents + more
    return build_problem(tables)


def difference(one: Setup, other: Setup) -> str | None:
    """What keeps the sums and gains of `one` from carrying over to `other`, if anything.

    Agents may be added at the end. Setpoints, limits, links and the rest may change.
    """
    if one.agents > other.agents:
        return "fleet.agents"
    earlier = slice(one.agents)

    def facts(setup: Setup) -> dict[str, Any]:
        return {
            "fleet.classes": np.array(setup.classes.names)[setup.classes.of_agents(setup.agents)[earlier]],
            "fleet.ratings or fleet.rated": np.hstack([each.sizes(setup.agents)[earlier] for each in setup.signals]),
            "[cost]": setup.known.weights,
            "[[noise]]": setup.known.noise,
            "the classes of a [[noise]]": str(setup.known.owners),
            "a name or a unit in [fleet]": [word for each in setup.signals for word in (*each.names, *each.units)],
            "fleet.shared": setup.shared,
            "fleet.stores": setup.stores,
            "fleet.delay": setup.registers.delay,
            "fleet.hold or hold_ticks": [*setup.registers.held, setup.registers.hold_ticks],
            "the filter of the derivative, which start.Tf sets,": [
                *setup.registers.filtered,
                setup.registers.filter_ticks,
            ],
            "learning.structure": str(setup.learning.structure),
            "learning.learn_noise": setup.learning.learn_noise,
        }

    periods = one.timing.period, other.timing.period
    if all(periods) and periods[0] != periods[1]:
        return "link.period"
    theirs = facts(other)
    return next((key for key, value in facts(one).items() if not np.array_equal(value, theirs[key])), None)
