"""What the kernel and the planner hand each other. It is plain numbers, and does not grow with the fleet."""

from typing import NamedTuple

from mflqr.theory.model import Array


class LookAhead(NamedTuple):
    """Where a device's states go if its input is held.

    z = [x; past; u] is a device's states, what it remembers of earlier ticks, and its input. The `drive` on the states
    is all that z does not explain.
    """

    step: Array  # z @ step is the next [x; past], without the drive
    at_rest: Array  # [x; u] @ at_rest is the past of a device that has long been so
    ahead: Array  # (looks, banded states, [z; drive]): the states at each look
    scatter: Array  # (banded states, states): the variance at the first look, from that of one tick
    short_looks: int  # so many serve an input that can be changed on the next tick. The rest reach past the dwell


class MeanPath(NamedTuple):
    """The plan for the fleet's mean, with a row for each tick from `first` on."""

    first: int
    errors: Array  # x − r
    inputs: Array
    loads: Array  # the total's disturbances, as they were expected to be reported
    on_load: Array  # (m,): what a load beyond that adds to the input

    def at(self, tick: int, load: float) -> tuple[Array, Array] | None:
        """The mean's error and input, if the path reaches so far."""
        if not 0 <= (row := tick - self.first) < len(self.inputs):
            return None
        return self.errors[row], self.inputs[row] + self.on_load * (load - self.loads[row])


class LoadForecast(NamedTuple):
    """Of the total's disturbances. What the latest report has beyond its row is expected to fade by `memory`."""

    first: int
    loads: Array
    memory: float


class Steering(NamedTuple):
    look_ahead: LookAhead | None = None
    path: MeanPath | None = None
    forecast: LoadForecast | None = None
    share: Array | None = None  # (ticks, 2): at a gateway, the floor and the cap on its inputs' part of the total


class Reach(NamedTuple):
    """The parts of the total on this tick, before it is answered."""

    load: float  # the part that no input moves
    load_step: float  # the most that it has lately changed by in a tick
    rest: float  # the likely draw of devices that will not take this input, and the rest's likely shortfall
    least_rest: float
    most_rest: float
    least: float  # the inputs' part, within the input limits and the dwell
    most: float
    claimed: float = 0.0  # what devices that are far from the rest report beyond `load`


class Kept(NamedTuple):
    """What the last answer made of the inputs' part."""

    wished: float
    sent: float
    least: float  # within the bands too
    most: float
    on_their_own: float  # under the starting gain
    is_forced: bool  # the total left most devices no choice


class Position(NamedTuple):
    """The fleet on one tick. Arrays are means over the agents that are counted."""

    agents: int
    x: Array
    squares: Array  # of x − r
    r: Array
    u: Array  # of the tick before
    d: Array
    outside: float  # the share of them that is outside the band
    margin: float  # by which the band is narrowed, in standard deviations
    scatter: Array  # that deviation, of each state
    weights: Array  # (m,): of the inputs in the total, summed over the devices that take them
    reach: Reach | None
    kept: Kept | None
