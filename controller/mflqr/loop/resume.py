"""Fit what a run remembers to the problem as it now is: more agents, other setpoints, or a longer history."""

from dataclasses import replace

import numpy as np

from mflqr.errors import RunError
from mflqr.identify.likeness import Responses
from mflqr.kernel.refitting import move_the_origin, refit
from mflqr.loop.memory import Memory
from mflqr.settings.setup import Setup
from mflqr.supervision.life import Gain, Stage
from mflqr.supervision.state import FROM_THE_FILE, LASTING, State
from mflqr.theory.classes import FROM_ASIDE, Classes, blocks_of
from mflqr.theory.model import MEAN, Array
from mflqr.theory.registers import Kind, Registers


def resumed(memory: Memory | None, setup: Setup) -> Memory:
    """Without a memory, that of a new run."""
    memory = Memory(State.beginning(setup)) if memory is None else memory.copy()
    state = _refitted(memory.state, setup)
    study = memory.study
    if memory.nominal is not None and not np.array_equal(memory.nominal, setup.nominal):
        change = setup.nominal - memory.nominal
        study.knowledge = replace(
            study.knowledge, record=study.knowledge.record and study.knowledge.record.moved(change)
        )
        state = state.with_laws(lambda K: _about_new_setpoints(K, change, setup.registers))
        move_the_origin(memory.kernel, change, setup)
        memory.history.fitted_at = memory.history.known = None
    refit(memory.kernel, setup)

    def with_new_rows(rows: np.ndarray) -> np.ndarray:
        return np.pad(rows, [(0, setup.agents - len(rows)), (0, 0)])

    if (responses := study.knowledge.responses) is not None:
        responses = Responses(*map(with_new_rows, vars(responses).values()))
        study.knowledge = replace(study.knowledge, responses=responses)
    return replace(memory, state=_with_the_start(state, setup), nominal=setup.nominal)


def _refitted(state: State, setup: Setup) -> State:
    """With only what outlives a restart, and each gain written for the registers and the agents that there now are."""
    registers = setup.registers

    def fits(gain: Gain) -> bool:
        return not blocks_of(gain.K, registers.m)[..., registers.width :].any()

    for gain in filter(None, (state.on_trial, state.gains.get(state.accepted))):
        if not fits(gain):
            raise RunError(
                f"gain {gain.number} uses more history than learning.history allows; "
                "set that as it was, or begin a new run with another --out"
            )
    gains = {
        number: gain
        for number, gain in state.gains.items()
        if fits(gain) and (gain.stage is not Stage.CANDIDATE or number == state.accepted)
    }
    state = replace(State({}), **{name: getattr(state, name) for name in LASTING})
    state = replace(state, gains=gains)
    return state.with_laws(registers.refitted).regrouped(_with_new_agents(state.classes, setup), setup.start)


def _with_the_start(state: State, setup: Setup) -> State:
    """A start that the journal does not have is a new gain. Supervision writes its line."""
    K = state.classes.spread(setup.start, setup.start)
    for gain in state.gains.values():
        if gain.stage in (Stage.GIVEN, Stage.DISTRUSTED) and np.allclose(gain.K, K, rtol=1e-12, atol=0):
            return replace(state, start=gain.number)
    number = max(state.lines, max(state.gains) + 1)
    return replace(state.with_gain(Gain(number, K, Stage.GIVEN, number, FROM_THE_FILE)), start=number)


def _about_new_setpoints(K: Array, change: Array, registers: Registers) -> Array:
    """A learned offset takes up what the feedforward and the history would have added for this change of [x; u]."""
    blocks = blocks_of(K.copy(), registers.m)
    offset = registers.columns["offset"].start
    of_signals = np.pad(change, (0, registers.disturbances))
    unmoved = Kind.INTEGRATOR, Kind.FILTER, Kind.CONSTANT
    shifts = np.array([0.0 if slot.kind in unmoved else of_signals[slot.signal] for slot in registers.slots])
    shifts[registers.columns["F"]] = 0.0
    for group, on_means in enumerate(blocks[MEAN]):
        if on_means[..., offset].any():
            on_means[:, group, offset] += on_means.sum(axis=1) @ shifts - change[registers.n :]
    return blocks.reshape(K.shape)


def _with_new_agents(classes: Classes, setup: Setup) -> Classes:
    """They join their declared class, or else the largest. A class that is new begins on the start."""
    declared = setup.classes
    if classes.labels is None and declared.labels is None:
        return classes
    known = 0 if classes.labels is None else len(classes.labels)
    if known == setup.agents:
        return classes
    labels = np.zeros(setup.agents, dtype=np.uint8)
    if classes.labels is not None:
        labels[:known], labels[known:] = classes.labels, np.bincount(classes.labels).argmax()
    classes = classes.with_labels(labels)
    for group, name in enumerate(declared.names if declared.labels is not None else ()):
        joining = (declared.labels == group) & (np.arange(setup.agents) >= known)
        if name in classes.names or not group:  # the journal does not name the class of a fleet that has only one
            number = classes.names.index(name) if group else 0
            classes = classes.with_labels(np.where(joining, number, classes.of_agents(setup.agents)).astype(np.uint8))
        else:
            classes = classes.with_class(joining, FROM_ASIDE)
            classes = replace(classes, names=(declared.names[0], *classes.names[1:-1], name))
    return classes
