"""What the kernel keeps through a restart."""

from dataclasses import dataclass

from mflqr.kernel.meter import Worst
from mflqr.theory.model import Array


@dataclass(eq=False)
class KernelMemory:
    setpoints: Array | None = None  # each agent's, if any has moved, measured from those of the problem file
    start_worst: Worst | None = None  # the record that sets the backstop's ceiling
