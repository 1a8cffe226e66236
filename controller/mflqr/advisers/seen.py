"""What the advisers are shown of a tick, once it has been answered."""

from typing import NamedTuple

from mflqr.identify.transition import Transition
from mflqr.kernel.policy import ProbePlan
from mflqr.theory.model import Array


class Paid(NamedTuple):
    """What a tick has cost, and under what. Behind gateways it is the tick before."""

    cost: float
    level: float  # smoothed
    gain: int | None  # that drove. None if every agent was set aside or let go
    agents: int  # that were counted
    probes: ProbePlan | None
    setpoints: Array | None  # of those agents; a new array only when they have moved
    input_squares: Array | None


class Seen(NamedTuple):
    transition: Transition | None
    paid: Paid | None
    growth: float = 0.0  # the state's mean square, against that of its typical error
    in_outage: bool = False  # many agents have just lost their gateway, and may still act on the rest
    is_first: bool = False  # no tick was driven, or overheard, just before it
