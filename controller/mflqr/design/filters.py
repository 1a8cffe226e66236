"""Filters in their two forms: as a response over frequency, for design, and as states, for proof.

In both a signal is a row of numbers, so that signals add and scale as rows do. A law's registers are written once, for
either form.
"""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from mflqr.identify.equation import Chain, Response
from mflqr.theory.model import Array
from mflqr.theory.registers import Kind, Registers, Slot

Signal = NDArray[Any]


class Filters(Protocol):
    def delayed(self, signal: Signal, ticks: int) -> Signal: ...

    def smoothed(self, signal: Signal, pole: float, rate: float) -> Signal:
        """y(t) = pole · y(t − 1) + rate · signal(t)."""


def register(filters: Filters, registers: Registers, slot: Slot, signal: Signal, setpoint: Signal) -> Signal:
    """What a slot holds, from its own signal and that signal's setpoint. An input is the one that was commanded."""
    if slot.kind is Kind.SETPOINT:
        return setpoint
    if slot.kind in (Kind.SAMPLE, Kind.CONSTANT):
        is_an_error = slot.kind is Kind.SAMPLE and slot.signal < registers.n and not slot.age
        return signal - setpoint if is_an_error else filters.delayed(signal, slot.age)
    fed = (
        signal - setpoint
        if slot.kind is Kind.INTEGRATOR
        else filters.delayed(signal, registers.tap(slot.signal, 0).age)
    )
    held = filters.delayed(filters.smoothed(fed, *registers.recursion(slot)), 1)
    return held - setpoint if slot.kind is Kind.FILTER else held


class OverFrequency:
    """A signal has a first axis for the frequencies."""

    def __init__(self, back: Response) -> None:
        self._back = back[:, None]

    def delayed(self, signal: Signal, ticks: int) -> Signal:
        return signal * self._back**ticks

    def smoothed(self, signal: Signal, pole: float, rate: float) -> Signal:
        return signal * rate / (1 - pole * self._back)


class Circuit:
    """A linear system that grows a state for each memory that is asked of it. A signal is a row over [input; state]."""

    def __init__(self, inputs: int, most_states: int) -> None:
        self._unit = np.eye(inputs + most_states)
        self.inputs = self._unit[:inputs]
        self.next: list[Array] = []  # for each state
        self._made: dict[tuple[object, ...], Array] = {}

    def state(self, following: Array | None = None) -> Array:
        self.next.append(0 * self._unit[0] if following is None else following)
        return np.asarray(self._unit[len(self.inputs) + len(self.next) - 1])

    def delayed(self, signal: Signal, ticks: int) -> Signal:
        for _ in range(ticks * bool(signal.any())):
            if (key := (signal.tobytes(),)) not in self._made:
                self._made[key] = self.state(signal)
            signal = self._made[key]
        return signal

    def smoothed(self, signal: Signal, pole: float, rate: float) -> Signal:
        if not (pole and signal.any()):
            return rate * signal
        if (key := (signal.tobytes(), pole, rate)) not in self._made:
            last = self.state()
            self._made[key] = self.next[-1] = pole * last + rate * signal
            self._made[self.next[-1].tobytes(),] = last
        return self._made[key]

    def chain(self, signal: Signal, chain: Chain) -> list[Signal]:
        """Its terms. Each after the first is an all-pass section: y = m − p s, with m⁺ = s + p y."""
        signal = signal - self.delayed(signal, 1) if chain.of_changes else signal
        terms = [self.smoothed(self.delayed(signal, chain.delay), chain.pole, 1 - chain.pole)]
        for _ in range(chain.terms - 1):
            if chain.pole and signal.any():
                terms.append(self.state() - chain.pole * terms[-1])
                self.next[-1] = terms[-2] + chain.pole * terms[-1]
            else:
                terms.append(self.delayed(terms[-1], 1))
        return terms

    def split(self, rows: Array) -> tuple[Array, Array]:
        """Their columns for the state, and those for the input."""
        inputs = len(self.inputs)
        return rows[..., inputs : inputs + len(self.next)], rows[..., :inputs]
