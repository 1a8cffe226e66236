"""What the kernel tells supervision. Where a tick could not wait, the kernel has already acted."""

from typing import NamedTuple

from mflqr.kernel.health import Change


class Attendance(NamedTuple):
    """Who is in the fleet. It is told when that changes."""

    present: int  # agents that are heard, or were a moment ago
    counted: int  # those of them that are on the fleet's law and in its mean
    aside: tuple[int, ...] = ()  # agents that are set aside for a fault of their own
    lost: tuple[int, ...] = ()  # those that are present, and do not come back into their envelope
    changes: tuple[Change, ...] = ()
    still_driven: tuple[int, ...] = ()  # agents that are to be let go, and whose sender cannot do that


class Growing(NamedTuple):
    """The state has passed ten times its ordinary size, or has settled again."""

    is_so: bool


class CeilingPassed(NamedTuple):
    """The policy's law for the ceiling has taken over."""


class EnvelopeNeared(NamedTuple):
    """The fleet's error is a third of the way to the envelope, so the policy's first fallback has taken over."""


class EnvelopeLeft(NamedTuple):
    """Most devices are outside their envelope."""


class Costly(NamedTuple):
    """These agents alone have passed the ceiling or a level, so the law has not changed."""

    agents: tuple[int, ...]


KernelFinding = Attendance | Growing | CeilingPassed | EnvelopeNeared | EnvelopeLeft | Costly
