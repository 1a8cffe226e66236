"""What the kernel is told to do. Supervision works a policy out in advance, so that no tick has to ask."""

from math import inf
from typing import NamedTuple

from mflqr.theory.classes import Classes
from mflqr.theory.model import Array

HALF_PERIODS = (0, 1, 3, 9, 27, 81)  # ticks, of the probes' bands. The first band is white


class Law(NamedTuple):
    K: Array  # for the fleet
    gain: int  # the number of that gain
    line: int  # and of the journal's line that put it in use. Inputs carry this as `policy`
    aside: Array  # the gain for the agents that are set aside
    classes: Classes
    late: bool = False  # devices report an older command than the newest, so the history keeps the commands
    fade: int = 0  # ticks over which the step from the last law's input is spread


class ProbePlan(NamedTuple):
    sizes: Array  # (2, classes, m, bands): standard deviations of each agent's own probe, and of its class's common one
    limit: float = inf  # of the fleet's smoothed cost. Past it no probe is sent
    common: Array | None = None  # (classes, m): this tick's common probes, which the gateways of a fleet must share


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
