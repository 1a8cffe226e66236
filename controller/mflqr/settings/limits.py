"""What the user chooses about the fleet's limits. These steer the law, while those of `safety` trip."""

from dataclasses import dataclass
from math import inf

from mflqr.settings.safety import Limits
from mflqr.theory.model import Array

BAND_RISK = 0.01
HORIZON = 96  # ticks, unless the fleet has a cycle: a day in quarters of an hour


@dataclass(frozen=True, eq=False)
class Total:
    """A weighted sum over all agents, in physical values."""

    weights: Array  # on [x; u; d]
    floor: float = -inf
    cap: float = inf
    cost: float = 0.0  # the weight on ((total − target) / N)²


@dataclass(frozen=True, eq=False)
class FleetLimits:
    band: Limits | None = None
    risk: float = BAND_RISK  # the share of agent-ticks that may lie outside it
    total: Total | None = None
    horizon: int = HORIZON
    cycle: int = 0  # ticks in which disturbances repeat; 0 if they do not
    levels: Array | None = None  # (1 or agents, levels): physical values, rising
    dwell: int = 1  # the fewest ticks between two switches
