"""Fit a saved state of the kernel to a problem file that has been edited since."""

import numpy as np

from mflqr.kernel.band import banded_states
from mflqr.kernel.state import Answered, BandState, KernelState, ReadingState, Report, StillnessState
from mflqr.kernel.steering import Steering
from mflqr.settings.setup import Setup
from mflqr.theory.classes import blocks_of
from mflqr.theory.model import Array


def refit(state: KernelState, setup: Setup) -> None:
    """To more agents, another length of the history, or another band."""
    for name, first in (("setpoints", 0.0), ("last_setpoints", 0.0), ("wire_setpoints", np.nan)):
        if (rows := getattr(state, name)) is not None:
            setattr(state, name, np.pad(rows, [(0, setup.agents - len(rows)), (0, 0)], constant_values=first))

    law, registers = state.law, setup.registers
    if len(law.rows) and law.rows.shape[1] != registers.width:
        law.rows = np.pad(law.rows, [(0, 0), (0, registers.width)])[:, : registers.width].copy()
        law.slow = np.zeros(0)
        law.has_a_past[:] = False
        law.gain, law.aside = (None if K is None else registers.refitted(K) for K in (law.gain, law.aside))

    if len(state.inputs.sent):
        state.fit(setup)

    band, look_ahead = None if setup.limits is None else setup.limits.band, state.limits.steering.look_ahead
    if look_ahead is not None and (band is None or len(banded_states(band)) != look_ahead.ahead.shape[1]):
        state.limits.steering, state.limits.band = Steering(), BandState()


def move_the_origin(state: KernelState, change: Array, setup: Setup) -> None:
    """The problem file's setpoints for [x; u] have changed by so much. Inputs keep their physical values.

    A state whose setpoint was edited takes the file's again. Those of the other states stay as they were ordered.
    """
    is_edited, of_inputs = change[: setup.known.n] != 0, change[setup.known.n :]
    if state.setpoints is not None:
        state.setpoints = state.last_setpoints = state.setpoints * ~is_edited
    if state.wire_setpoints is not None:
        state.wire_setpoints = np.where(is_edited, np.nan, state.wire_setpoints)

    def shifted(u: Array) -> Array:
        return u - of_inputs / setup.inputs.sizes(setup.agents)[: len(u)] if len(u) else u

    def moved(answer: Answered) -> Answered:
        return Answered(shifted(answer.asked), shifted(answer.sent), answer.taken)

    inputs, switches, law = state.inputs, state.limits.switches, state.law
    inputs.sent, inputs.applied, state.limits.own = map(shifted, (inputs.sent, inputs.applied, state.limits.own))
    inputs.answer, inputs.answers = inputs.answer and moved(inputs.answer), tuple(map(moved, inputs.answers))
    inputs.reports = tuple(Report(shifted(u), believed) for u, believed in inputs.reports)
    switches.level, switches.reported = map(shifted, (switches.level, switches.reported))
    offset = setup.registers.columns["offset"]
    if law.gain is not None and not blocks_of(law.gain, setup.known.m)[..., offset].any():  # or that takes it up
        law.bias = shifted(law.bias)

    # The rest was measured from the old origin, and is taken afresh.
    state.readings = ReadingState(missed=state.readings.missed)
    state.health.readings, state.health.reports = StillnessState(), StillnessState()
    law.has_a_past[:] = False
    law.slow, law.gain, law.aside = np.zeros(0), None, None
    state.limits.steering, state.limits.band = Steering(), BandState()
