"""The [sim] table of a problem file."""

from typing import Annotated, Any, Literal

from pydantic import Field

from mflqr.problem.problem import Problem
from mflqr.problem.schema import Count, GainTable, Matrix, Natural, Positive, SecurityTable, Table, Words, validated

Distribution = Literal["normal", "uniform", "binary", "laplace", "student", "skewed"]

Chance = Annotated[float, Field(ge=0, le=1, strict=True)]
NotNegative = Annotated[float, Field(ge=0, strict=True)]


class NetworkTable(Table):
    """What happens to each frame, in both directions."""

    loss: Chance = 0.0
    duplicate: Chance = 0.0
    reorder: Chance = 0.0  # held back for one to three periods, so that later frames overtake it
    delay: NotNegative = 0.0
    jitter: NotNegative = 0.0  # the most that is added to the delay, uniformly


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


class StepTable(Table):
    """From `tick` on, these agents have these setpoints."""

    tick: Natural
    setpoints: Matrix
    first: Natural = 0
    agents: Count | None = None  # left out, all from `first` on


class IncumbentTable(GainTable):
    """A controller of the plant's own. Left out, its gain is [start], and its dither is learning.probe."""

    dither: Matrix = None  # standard deviations; half of the variance is common to all agents


class MakeTable(Table):
    """The batteries of one class, where they differ from the microgrid's defaults."""

    power: Positive | None = None
    capacity: Positive | None = None
    inverter_lag: Positive | None = None


class MicrogridTable(Table):
    """docs/reference/microgrid.md explains each. Powers are in kW, energies in kWh and times in seconds."""

    frequency: Positive = 50.0  # Hz
    generator: Positive = 1000.0
    inertia: Positive = 3.0  # H, on the generator's rating
    governor_droop: Positive = 0.05
    governor_lag: Positive = 2.0
    load: Positive = 600.0
    load_damping: NotNegative = 1.5  # the relative change of load for one of frequency
    load_spread: NotNegative = 30.0
    load_time: Positive = 20.0
    pv: NotNegative = 150.0
    pv_spread: NotNegative = 25.0
    pv_time: Positive = 60.0
    profile: str | None = None  # a CSV file with the columns time, and load or pv or both
    power: Positive = 25.0
    capacity: Positive = 2.5
    inverter_lag: Positive = 0.15
    makes: dict[str, MakeTable] = Field(default_factory=dict)  # by class
    efficiency: Annotated[float, Field(gt=0, le=1, strict=True)] = 0.95  # each way
    ripple: NotNegative = 0.1  # the standard deviation of an inverter's power about its setpoint
    unlike: Annotated[float, Field(ge=0, lt=1, strict=True)] = 0.1  # on power, capacity and lag
    charge_spread: Annotated[float, Field(ge=0, le=40, strict=True)] = 3.0  # %, at the start, uniformly about 50
    speed: Positive = 1.0  # simulated seconds in one of link.period


class FmuTable(Table):
    """A co-simulation FMU. If its variables' names hold {agent}, one instance is the whole fleet."""

    file: str
    outputs: Words | None = None  # the variable for each state; left out, they have the states' names
    inputs: Words | None = None
    disturbances: Words | None = None
    first: Natural = 1  # what {agent} is for agent 0
    parameters: dict[str, float | list[float]] = Field(default_factory=dict)  # for all, or for each agent
    noise: dict[str, NotNegative] = Field(default_factory=dict)  # inputs that get white noise of this deviation
    steps: Count = 1  # communication steps in a period


class SimTable(Table):
    plant: Literal["linear", "microgrid", "andes", "feeder", "homes", "fmu"] = "linear"
    fmu: FmuTable | None = None
    microgrid: MicrogridTable = MicrogridTable()
    droop: str | None = None  # the state whose best droop `--measure` compares with
    seed: Natural = 0
    noise: Matrix = 0.01  # standard deviations of each agent's additive noise
    common_noise: Matrix = 0.0
    noise_memory: Annotated[float, Field(gt=-1, lt=1, strict=True)] = 0.0  # their correlation from tick to tick
    load: Matrix = 0.0  # a constant that is added to x⁺, for the fleet or for each agent
    d_mean: Matrix = 0.0  # of the measured disturbances
    d_spread: Matrix = 1.0  # the standard deviations of their part that all agents share
    d_own_spread: Matrix = 0.0  # and of each agent's own part
    step: tuple[StepTable, ...] = ()
    sensor_noise: Matrix = 0.0
    unlike: NotNegative = 0.0  # each agent's drift is off by a factor within 1 ± this
    delay: Natural | None = None  # left out, it is fleet.delay
    reports: Literal["applied", "commanded"] = "applied"  # what a device with a delay sends as u
    distribution: Distribution = "normal"
    reset_every: Count | None = None
    initial_spread: Matrix = 1.0
    initial_means: Matrix = None
    initial_deviations: Matrix = None
    block: Count | None = None  # agents for each sender; left out, one sender has them all
    rows: Literal["packed", "arrays"] = "packed"
    pace: Positive | None = None  # the most ticks in a second, in lockstep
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
