"""The [sim] table of a problem file."""

from typing import Annotated, Any, Literal

from pydantic import Field

from mflqr.problem.problem import Problem
from mflqr.problem.schema import Count, GainTable, Matrix, Natural, Positive, SecurityTable, Table, validated

Distribution = Literal["normal", "uniform", "binary", "laplace", "student", "skewed"]

Chance = Annotated[float, Field(ge=0, le=1, strict=True)]
Seconds = Annotated[float, Field(ge=0, strict=True)]


class NetworkTable(Table):
    """What happens to each frame, in both directions."""

    loss: Chance = 0.0
    duplicate: Chance = 0.0
    reorder: Chance = 0.0  # held back for one to three periods, so that later frames overtake it
    delay: Seconds = 0.0
    jitter: Seconds = 0.0  # the most that is added to the delay, uniformly


class DropoutTable(Table):
    """The senders whose blocks start among these agents are cut off for a while."""

    tick: Natural
    ticks: Count
    first: Natural = 0
    agents: Count = 1


class FaultTable(Table):
    """From `tick` on, the plant differs as given. With `ticks`, the difference builds up over that many."""

    tick: Natural
    ticks: Count = 1
    A1: Matrix = None  # added to the drift's
    A1_bar: Matrix = None
    B1: Matrix = None
    B1_bar: Matrix = None
    actuator: float = 1.0  # a factor on B1 and B1_bar, which the devices do not notice
    noise_gain: float = 1.0  # a factor on the noise matrices
    saturation: Positive | None = None  # a bound on the input, which the devices report


class IncumbentTable(GainTable):
    """A controller of the plant's own. Left out, its gain is [start], and its dither is learning.probe."""

    dither: Matrix = None  # standard deviations; half of the variance is common to all agents


class SimTable(Table):
    seed: Natural = 0
    noise: Matrix = 0.01  # standard deviations of each agent's additive noise
    common_noise: Matrix = 0.0
    noise_memory: Annotated[float, Field(gt=-1, lt=1, strict=True)] = 0.0  # their correlation from tick to tick
    load: Matrix = 0.0  # a constant that is added to x⁺, for the fleet or for each agent
    sensor_noise: Matrix = 0.0
    unlike: Annotated[float, Field(ge=0, strict=True)] = 0.0  # each agent's drift is off by a factor within 1 ± this
    delay: Natural | None = None  # left out, it is fleet.delay
    reports: Literal["applied", "commanded"] = "applied"  # what a device with a delay sends as u
    distribution: Distribution = "normal"
    reset_every: Count | None = None
    initial_spread: Matrix = 1.0
    initial_means: Matrix = None
    initial_deviations: Matrix = None
    block: Count | None = None  # agents for each sender; left out, one sender has them all
    rows: Literal["packed", "arrays"] = "packed"
    watchdog: Count = 10  # ticks without an input before a device falls back
    fallback: Literal["start", "zero"] = "start"
    fault: tuple[FaultTable, ...] = ()
    network: NetworkTable = NetworkTable()
    dropout: tuple[DropoutTable, ...] = ()
    incumbent: IncumbentTable | None = None  # with one, the plant ignores every input
    security: SecurityTable | None = None  # the devices' own keys and credentials


def sim_settings(problem: Problem, **overrides: Any) -> SimTable:
    given = {key: value for key, value in overrides.items() if value is not None}
    return validated(SimTable, {**problem.tables.sim, **given}, "sim")
