"""The margins that a user asks for."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Margins:
    """At the plant's input."""

    gain_db: float = 6.0  # by which the input's gain may rise, or fall
    phase_deg: float = 30.0
    delay_ticks: float = 1.0
