"""A PID controller as a gain on the registers, and the way back.

    u = Kp e + Ki ∫e dt − Kd dx/dt,        e = r − x.

The derivative is that of the measurement, so a step of the setpoint gives no kick. It is a backward difference behind a
first-order filter of time constant Tf. With the period T and the filter's register f, that is

    dx/dt = (x − f) / (Tf + T),        f⁺ = f + (x − f) T / (Tf + T).

An integrator holds Σ (x − r) / hold_ticks, and stops while its input is at a limit.
"""

from typing import NamedTuple

import numpy as np

from mflqr.theory.model import Array
from mflqr.theory.registers import Registers


class Pid(NamedTuple):
    """In parallel form. Each has a row for each input, and a column for each state."""

    Kp: Array
    Ki: Array  # per second
    Kd: Array  # times seconds

    @classmethod
    def of(cls, gain: Array, registers: Registers, period: float) -> "Pid":
        """From one half of a gain for one class."""
        on_filters, Ki = np.zeros((2, registers.m, registers.n))
        on_filters[:, registers.filtered] = gain[:, registers.filters]
        Ki[:, registers.held] = -gain[:, registers.integrators] / (period * registers.hold_ticks)
        Kp = -gain[:, registers.columns["F"]] - on_filters
        return cls(Kp, Ki, on_filters * period * (1 + registers.filter_ticks))

    def gain(self, registers: Registers, period: float) -> Array:
        """Terms for which there is no register are left out."""
        gain = np.zeros((registers.m, registers.width))
        gain[:, registers.filters] = self.Kd[:, registers.filtered] / (period * (1 + registers.filter_ticks))
        gain[:, registers.integrators] = -self.Ki[:, registers.held] * period * registers.hold_ticks
        gain[:, registers.columns["F"]] = -self.Kp
        gain[:, list(registers.filtered)] -= gain[:, registers.filters]
        return gain
