"""The whole law of a run, with all that is needed to apply it somewhere else."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mflqr.errors import RunError
from mflqr.kernel.state import EnvelopeState
from mflqr.loop.resume import resumed
from mflqr.planning.own_model import OwnModel, own_model
from mflqr.problem.problem import read_fleet
from mflqr.settings.safety import Limits
from mflqr.settings.setup import Setup, Signals
from mflqr.store.folder import PROBLEM, StoredRun
from mflqr.supervision import journal
from mflqr.supervision.life import Gain, Stage
from mflqr.supervision.lives import Lives
from mflqr.theory.classes import Classes, blocks_of
from mflqr.theory.model import DEVIATION, MEAN, Array
from mflqr.theory.named_gain import named_parts
from mflqr.theory.registers import AVERAGE_POLES, Kind, Slot

FORMAT = 1
MATERIAL = 0.05  # of an input's gain; a smaller part on the mean is called slight
EVIDENCE = ("verdict", "reason", *journal.CERTIFICATE, "trial", "stage", "measured", "unseen")


@dataclass(frozen=True, eq=False)
class WholeLaw:
    setup: Setup  # whose registers are as wide as the gain needs
    classes: Classes
    K: Array
    start: Array  # which drives the agents that are set aside
    aside: list[int]
    setpoints: Array | None  # each agent's, in the plant's terms, if any has moved
    line: dict[str, Any]
    about: dict[str, Any]
    envelope: EnvelopeState
    model: OwnModel | None = None  # by which a device looks ahead to its band

    @classmethod
    def of(cls, path: Path, number: int | None = None) -> "WholeLaw":
        """The gain in use, a shadow run's proposal, or the gain on that line of the journal."""
        run = StoredRun.at(path)
        last = run.past.lives.last or {}
        memory = run.memory()
        setup = read_fleet(path / PROBLEM).setup
        if memory is None:
            raise RunError(f"{path} has no gain yet")
        line = chosen_line(run, number)
        if run.shadow and number is None and line["verdict"] != "certified":
            raise RunError(f"{path} proposes no gain: {last['reason']}")
        lags = max(len(line.get("H", [[]])[0]) // setup.registers.signals - len(AVERAGE_POLES), int("H" in line))
        setup = replace(setup, registers=setup.registers.with_history(lags))
        setup = replace(setup, start=setup.registers.refitted(setup.start))
        gain = Gain(line["gain"], journal.gain(line), Stage.GIVEN, line["policy"])
        holds = memory.state.gains[memory.state.start].stage is not Stage.DISTRUSTED
        alone = replace(memory.state, gains={gain.number: gain}, accepted=gain.number, compared=None)
        memory = resumed(replace(memory, state=alone), setup)
        state = memory.state
        K = state.in_use.K
        start = state.gains[state.start].K if holds else K
        if setup.learns_deviations:  # the gain was neither learned nor tried on the mean
            K = np.stack([K[DEVIATION], start[MEAN]])
        fitted = memory.study.knowledge.model if setup.limits else None
        model = own_model(fitted, setup) if fitted else None
        setpoints = None if memory.kernel.setpoints is None else setup.states.to_plant(memory.kernel.setpoints)
        about = {"run": path.resolve().name, "gain": gain.number, "is_proposal": run.shadow, "stopped": state.latched}
        aside = last.get("on_start", [])
        return cls(setup, state.classes, K, start, aside, setpoints, line, about, memory.kernel.envelope, model)

    @property
    def caution(self) -> str:
        """Whether a device can apply the law by itself, in plain words."""
        registers = self.setup.registers
        setup = self.setup
        blocks = blocks_of(self.K, registers.m)[..., registers.columns["F"]]
        own = np.array([blocks[DEVIATION, group, :, group] for group in range(self.classes.count)])
        on_means = blocks[MEAN].sum(axis=2)
        share = np.abs(on_means - own).max(axis=(0, 1)) / (
            np.abs(np.array([own, on_means])).max(axis=(0, 1, 2)) + 1e-300
        )
        others = [part for part in ("G", "F_d", "offset", "H") if part in self.line]
        rest = f" It also has {', '.join(others)}, so F and F_bar are not all of it." * bool(others)
        if not self.needs_mean:
            return "The law does not need the fleet's mean: each device can apply it alone." + rest
        shared = [setup.states.names[state] for state in setup.shared if share[state] > MATERIAL]
        names = [name for name, part in zip(setup.states.names, share, strict=True) if part > MATERIAL]
        if not names:
            return "The law uses the fleet's mean, though F_bar is slight. Only the whole law is certified." + rest
        text = (
            f"The law needs the fleet's mean: much of its gain on {', '.join(names)} is in F_bar, "
            "and firmware that copies F alone loses it."
        )
        return (
            text
            + f" All devices share {', '.join(shared)}, so there each can apply F + F_bar to its own reading."
            * bool(shared)
            + rest
        )

    @property
    def needs_mean(self) -> bool:
        difference = blocks_of(self.K[MEAN : MEAN + 1].repeat(2, axis=0) - self.K, self.setup.registers.m)[
            DEVIATION
        ].copy()
        difference[..., self.setup.registers.columns["offset"]] = 0.0
        return self.setup.agents > 1 and bool(difference.any())

    def fields(self) -> dict[str, Any]:
        """As JSON has it. docs/operate.md describes each."""
        setup = self.setup
        registers = self.setup.registers
        names = [name for signals in setup.signals for name in signals.names]
        fields = {"v": FORMAT, **self.about, **named_parts(self.K, registers, self.classes)}
        fields |= {
            "needs_mean": self.needs_mean,
            "note": self.caution,
            "agents": setup.agents,
            "period": setup.timing.period or None,
        }
        fields |= {
            "states": _signals(setup.states, setup.safety.states),
            "inputs": _signals(setup.inputs, setup.safety.inputs),
        }
        fields["disturbances"] = _signals(setup.disturbances, None)
        if setup.safety.rate is not None:
            fields["inputs"]["rate"] = _finite(
                setup.safety.rate * (1.0 if setup.inputs.ratings is None else setup.inputs.ratings)
            )
        fields["shared"] = [names[state] for state in setup.shared]
        columns = {
            part: [
                _label(slot, names, registers.delay * registers.is_input(slot.signal) * (part == "H"))
                for slot in registers.parts[part]
            ]
            for part in ("G", "H")
        }
        fields["registers"] = {
            "hold_ticks": registers.hold_ticks,
            "delay": registers.delay,
            "average_poles": AVERAGE_POLES,
            **columns,
        }
        optional = {
            "filter_pole": registers.filter_pole if registers.filtered else None,
            "pid": self.line.get("pid"),
            "labels": None if self.classes.labels is None else self.classes.labels.tolist(),
            "setpoints": None if self.setpoints is None else self.setpoints.tolist(),
            "on_start": self.aside or None,
            "start": named_parts(self.start, registers, self.classes) if self.aside else None,
        }
        evidence = {
            key: value
            for key, value in self.line.items()
            if key.startswith(EVIDENCE) and key not in ("unseen", "stages")
        }
        return fields | {key: value for key, value in optional.items() if value is not None} | {"evidence": evidence}


def chosen_line(run: StoredRun, number: int | None) -> dict[str, Any]:
    """The gain in use or proposed, or else the one on this line. A candidate that was refused has no life."""
    if number is None:
        return run.past.lives.standing(run.shadow)
    if (life := run.past.lives.on_line(number)) is not None:
        return life
    lives = Lives(lines := run.journal())
    if (line := next((line for line in lines if line["policy"] == number), None)) is None:
        raise RunError(f"the journal of {run.path} has no line {number}")
    return lives.on_line(number) or line | {"gain": number, "stage": line["verdict"], "origin": line["verdict"]}


def _signals(signals: Signals, limits: Limits | None) -> dict[str, Any]:
    fields: dict[str, Any] = {
        "names": list(signals.names),
        "units": list(signals.units),
        "setpoints": signals.setpoints.tolist(),
    }
    if limits is not None:
        fields |= {"min": _finite(signals.to_plant(limits.low)), "max": _finite(signals.to_plant(limits.high))}
    if signals.turns is not None:
        fields["turns"] = signals.turns.tolist()
    return fields | ({} if signals.ratings is None else {"ratings": signals.ratings.tolist()})


def _finite(rows: Array) -> Any:
    """One row, or one for each agent. JSON has no infinity."""
    rows = np.atleast_2d(rows)
    listed = np.where(np.isfinite(rows), rows, None).tolist()  # type: ignore[call-overload]
    return listed[0] if len(listed) == 1 else listed


def _label(slot: Slot, names: list[str], delay: int) -> str:
    name = names[slot.signal]
    if slot.kind is Kind.SAMPLE:
        return f"{name}(t-{slot.age - delay})"
    if slot.kind is Kind.AVERAGE:
        return f"{('quick', 'slow')[slot.age]} average of {name}"
    return f"integrator of {name}" if slot.kind is Kind.INTEGRATOR else f"filtered {name} less its setpoint"
