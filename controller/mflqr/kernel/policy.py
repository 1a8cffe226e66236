"""What the kernel is told to do. Supervision works a policy out in advance, so that no tick has to ask."""

from typing import NamedTuple

from mflqr.theory.classes import Classes
from mflqr.theory.model import Array

QUICK_PROBE = 0  # the `hold` of a probe that has less power at low frequencies than a white one


class Law(NamedTuple):
    K: Array  # for the fleet
    gain: int  # the number of that gain
    line: int  # and of the journal's line that put it in use. Inputs carry this as `policy`
    aside: Array  # the gain for the agents that are set aside
    classes: Classes
    late: bool = False  # devices report an older command than the newest, so the history keeps the commands


class ProbePlan(NamedTuple):
    sizes: Array  # (2, m): standard deviations of each agent's own part, and of the common one
    factors: Array | None = None  # (classes, m), on those sizes
    hold: int = 1  # ticks for which most of a probe keeps its value. With 1 it is white, and with 0 quick
    common: Array | None = None  # (1 + classes, m): the numbers that the gateways of a fleet must share


class Policy(NamedTuple):
    law: Law
    drives: bool = True  # otherwise every device gets `stop`
    reason: str = ""  # which that `stop` gives
    probes: ProbePlan | None = None
    odd: tuple[int, ...] = ()  # agents that are set aside for how they behave
    released: tuple[int, ...] = ()  # agents that an operator has let go
    start: int | None = None  # the number of the starting gain, whose costs set the backstop's ceiling
    at_the_ceiling: Law | None = None  # takes over if the cost passes it. None while the user's own gain drives
    fallbacks: tuple[Law, ...] = ()  # the first takes over if the state nears its envelope
