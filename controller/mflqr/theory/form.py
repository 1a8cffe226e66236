"""The form of a law: what a design may choose."""

from dataclasses import dataclass, replace

import numpy as np

from mflqr.theory.model import Array, Mask


@dataclass(frozen=True, eq=False)
class Form:
    free: Mask  # the entries of the gain that may change
    is_tied: bool = False  # both halves are the same, so that the law has no need of the fleet's mean
    signs: Array | None = None  # ±1 for each entry that must keep to that side of zero, and 0 for the others

    def clipped(self, gain: Array) -> Array:
        return gain if self.signs is None else np.where(self.signs * gain < 0, 0.0, gain)

    def without_the_blocked(self, gain: Array, gradient: Array) -> "Form":
        """An entry that stands at zero, and that a descent would take to the wrong side, stays there."""
        if self.signs is None:
            return self
        return replace(self, free=self.free & ~((gain == 0) & (self.signs * gradient > 0)))
