"""The fields of the journal's lines. docs/reference/runs.md describes them."""

from dataclasses import asdict
from typing import Any

import numpy as np

from mflqr.settings.setup import Setup
from mflqr.supervision.life import Gain, Measurement, Plan, Stage
from mflqr.supervision.state import State
from mflqr.supervision.verdicts import Ruling
from mflqr.theory.classes import Classes, blocks_of
from mflqr.theory.figure import Figure, quantile
from mflqr.theory.model import DEVIATION, MEAN, Array
from mflqr.theory.named_gain import from_named_parts, named_parts
from mflqr.theory.pid import Pid
from mflqr.theory.ratio import Ratio

FORMAT = 1
BEGUN, PASSED, FAILED = "begun", "passed", "failed"  # a trial
CERTIFICATE = (
    *("radius", "cost", "saving", "excess", "margins", "ticks", "agents", "risk", "misfit"),
    *("dead_time", "time_constant", "F_error", "F_bar_", "F_hat_"),
)
TRIAL = ("trial", "against", "plan", "measured", "learning_cost")
WIDEST_SAVING = 0.5  # an error bar past which a saving is not known

Line = dict[str, Any]


def law_fields(ruling: Ruling, before: Array, setup: Setup, classes: Classes) -> Line:
    registers = setup.registers
    move = blocks_of(ruling.K - before, registers.m)[..., : registers.n].reshape(2, len(before[0]), -1)
    return {
        "verdict": ruling.verdict.value,
        "reason": ruling.reason,
        **named_parts(ruling.K, registers, classes),
        **pid_fields(ruling.K, setup, classes),
        "moved": float(np.linalg.norm(move[DEVIATION], 2) + np.linalg.norm(move[MEAN] - move[DEVIATION], 2)),
    }


def pid_fields(K: Array, setup: Setup, classes: Classes) -> Line:
    """If a PID is being learned: each loop of each class, in parallel and in standard form. Times are in seconds."""
    if setup.learning.structure != "pid":
        return {}
    period = setup.timing.period
    loops = []
    for group, name in enumerate(classes.names):
        pid = Pid.of(blocks_of(K, setup.registers.m)[DEVIATION, group, :, group], setup.registers, period)
        for j, state in np.argwhere(pid.Kp).tolist():
            Kp, Ki, Kd = (float(part[j, state]) + 0.0 for part in pid)
            loop = {"class": name} if classes.count > 1 else {}
            loop |= {"input": setup.inputs.names[j], "state": setup.states.names[state]}
            standard = {"Ti": Kp / Ki if Ki else None, "Td": Kd / Kp + 0.0, "Tf": setup.registers.filter_ticks * period}
            loops.append(loop | {"Kp": Kp, "Ki": Ki, "Kd": Kd} | standard)
    return {"pid": loops}


def standing_of(state: State) -> Line:
    """Each line has it, so that none depends on the one before. A candidate's stage is that of its own line."""
    stages = {str(number): gain.stage.value for number, gain in state.gains.items() if gain.stage != Stage.CANDIDATE}
    orders = {"paused": state.paused, "held": state.held, "released": list(state.released)}
    return {"accepted": state.accepted, "stages": stages} | orders


def trial_fields(gain: Gain, against: Gain) -> Line:
    return {"trial": BEGUN, "against": against.line, "plan": asdict(gain.plan)}


def evidence_fields(gain: Gain, setup: Setup) -> Line:
    """Of a gain that has passed a trial."""
    if (evidence := gain.evidence) is None:
        return {}
    fields: Line = {"measured_agents": evidence.agents, "measured_setpoints": "moving" if evidence.moving else "still"}
    if evidence.ratio is not None and evidence.ratio.variance:
        fields |= figure_fields("measured_saving", evidence.ratio.saving)
        fields["measured_with_probes"] = setup.learning.probe is not None
    return fields


def grouping_fields(classes: Classes) -> Line:
    """On the first line after the classes have changed."""
    assert classes.labels is not None
    fields = {name: list(getattr(classes, name)) for name in ("names", "parents", "sizes")}
    return {"grouping": fields | {"labels": classes.labels.tolist(), "version": classes.version}}


def classes_of(line: Line | None) -> Classes:
    """From the last line that has a `grouping`, if one has."""
    if line is None:
        return Classes()
    found = line["grouping"]
    labels = np.array(found["labels"], dtype=np.uint8)
    return Classes(tuple(found["names"]), labels, tuple(found["parents"]), tuple(found["sizes"]), found["version"])


def gain(line: Line) -> Array:
    return from_named_parts(line)


def gain_with_its_life(life: Line) -> Gain:
    """From a line as `lives` gives it."""
    stage = Stage(life["stage"])
    planned = life.get("plan", {})
    settling = planned.get("settling") or Plan.settling
    plan = Plan(
        settling, planned.get("own_settling", settling), planned.get("refines", False), planned.get("rescue", False)
    )
    evidence = None
    if stage is Stage.PROVEN:
        is_moving = life.get("measured_setpoints") == "moving"
        evidence = Measurement(_measured_ratio(life), life.get("measured_agents", 0), is_moving)
    return Gain(life["gain"], gain(life), stage, life["policy"], life["reason"], certificate(life), plan, evidence)


def trial_part(line: Line) -> Line:
    return {key: value for key, value in line.items() if key.startswith(TRIAL)}


def certificate(line: Line) -> Line:
    """The figures of the line's certificate; none for a gain that has none."""
    return {key: value for key, value in line.items() if key.startswith(CERTIFICATE)} if "radius" in line else {}


def _measured_ratio(line: Line) -> Ratio | None:
    """The way back from a measured saving and its error bar."""
    if line.get("measured_saving") is None:
        return None
    ratio = 1 - line["measured_saving"]
    return Ratio(np.log(ratio), (np.log1p(line["measured_saving_error"] / ratio) / quantile(0.025, np.inf)) ** 2)


def figure_fields(name: str, figure: Figure) -> dict[str, float | None]:
    """A cost or a saving that its error bar swamps is not known. A radius may still show instability."""
    widest = WIDEST_SAVING if "saving" in name else abs(figure.value)
    if "radius" in name or figure.error <= widest < np.inf:
        return {name: number_or_null(figure.value), f"{name}_error": number_or_null(figure.error)}
    return {name: None, f"{name}_error": None}


def number_or_null(value: float) -> float | None:
    """JSON has no infinity."""
    return value if np.isfinite(value) else None
