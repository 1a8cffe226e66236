"""The tables and keys of a problem file, and plain messages for what does not fit them."""

from collections.abc import Mapping
from difflib import get_close_matches
from numbers import Integral
from typing import Annotated, Any, Literal, TypeVar, get_args

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from mflqr.errors import ProblemError
from mflqr.problem.limits import MOST_CHANNELS, MOST_SIGNALS, MOST_WINDOW
from mflqr.settings.learning import Learning, Method, Structure
from mflqr.settings.limits import BAND_RISK
from mflqr.settings.margins import Margins
from mflqr.settings.safety import DEFAULT_RISK
from mflqr.settings.setup import DEFAULT_PATIENCE, Clock
from mflqr.theory.registers import DEFAULT_HOLD_TICKS
from mflqr_protocol.security import PASSWORD_VARIABLE

FORMAT = 2
MOST_DELAY, MOST_HISTORY, MOST_HORIZON, MOST_CYCLE = 50, 32, 2000, 10_000  # ticks
DEFAULT_URL = "tcp://127.0.0.1:5555"


def _whole(value: Any) -> Any:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    return int(value) if whole and not isinstance(value, bool) else value


Matrix = Any  # its shape is known only once Q and R are read
Natural = Annotated[int, BeforeValidator(_whole), Field(ge=0, strict=True)]
Count = Annotated[int, BeforeValidator(_whole), Field(ge=1, strict=True)]
Positive = Annotated[float, Field(gt=0, strict=True)]
AnyCase = BeforeValidator(lambda word: word.strip().lower() if isinstance(word, str) else word)
OneOrMore = BeforeValidator(lambda table: [table] if isinstance(table, Mapping) else table)
Flag = Annotated[bool, Field(strict=True)]
Words = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]


def _label(value: Any) -> Any:
    return str(_whole(value)) if isinstance(_whole(value), int) and not isinstance(value, bool) else value


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value.tolist() if hasattr(value, "tolist") else value


def _history(value: Any) -> Any:
    value = value.strip().lower() if isinstance(value, str) else _whole(value)
    if value != "auto" and not (type(value) is int and 0 <= value <= MOST_HISTORY):
        raise ValueError(f'must be "auto", or a number of ticks from 0 to {MOST_HISTORY}')
    return value


def _angles(value: Any) -> Any:
    """A list of names leaves each one's turn to its unit."""
    names = [value] if isinstance(value, str) else value
    if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
        return dict.fromkeys(names)
    if not isinstance(value, Mapping):
        raise ValueError("must be a list of states, or a table with a whole turn of each")
    return value


Labels = Annotated[list[Annotated[str, BeforeValidator(_label)]], BeforeValidator(_listed)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class FleetTable(Table):
    agents: Count | None = None
    states: Words | None = None
    state_units: Words | None = None
    state_setpoints: Matrix = 0
    inputs: Words | None = None
    input_units: Words | None = None
    input_setpoints: Matrix = 0
    disturbances: Annotated[Words, Field(max_length=MOST_SIGNALS)] = []
    disturbance_units: Words | None = None
    classes: Labels | None = None
    ratings: Matrix = None
    rated: Words | None = None
    shared: Words = []
    stores: Words = []
    angles: Annotated[dict[str, Positive | None], BeforeValidator(_angles)] = {}  # and a whole turn of each
    hold: Words = []
    hold_ticks: Annotated[float, Field(ge=1, strict=True)] = DEFAULT_HOLD_TICKS
    delay: Annotated[Natural, Field(le=MOST_DELAY)] = 0
    levels: Matrix = None
    dwell: Annotated[Count, Field(le=MOST_HORIZON)] | None = None
    cycle: Annotated[Count, Field(ge=2, le=MOST_CYCLE)] | None = None


class CostTable(Table):
    Q: Matrix
    R: Matrix
    Q_bar: Matrix = None
    R_bar: Matrix = None
    N: Matrix = None
    N_bar: Matrix = None
    total: Annotated[float, Field(ge=0, strict=True)] = 0.0


class NoiseTable(Table):
    A2: Matrix = None
    A2_bar: Matrix = None
    B2: Matrix = None
    B2_bar: Matrix = None
    classes: Labels | None = None


class DriftMatrices(Table):
    A1: Matrix = None
    B1: Matrix = None
    E1: Matrix = None
    A1_bar: Matrix = None
    B1_bar: Matrix = None
    E1_bar: Matrix = None


class ClassDriftTable(DriftMatrices):
    A1_means: dict[str, Matrix] = {}  # by the class whose mean acts
    B1_means: dict[str, Matrix] = {}


class DriftTable(DriftMatrices):
    continuous: Flag = False
    d_memory: Matrix = 0.99
    classes: dict[str, ClassDriftTable] = {}


class GainTable(Table):
    F: Matrix = None
    F_bar: Matrix = None
    G: Matrix = None
    G_bar: Matrix = None
    F_r: Matrix = None
    F_r_bar: Matrix = None
    F_d: Matrix = None
    F_d_bar: Matrix = None
    Kp: Matrix = None
    Ti: Matrix = None
    Td: Matrix = None


class StartTable(GainTable):
    Tf: Annotated[float, Field(ge=0, strict=True)] | None = None  # seconds


class SecurityTable(Table):
    key_file: str | None = None
    peer_keys: Words = []
    ca_file: str | None = None
    cert_file: str | None = None
    username: str | None = None
    password_file: str | None = None
    insecure: Flag = False


class LinkTable(Table):
    url: str = DEFAULT_URL
    payload: Annotated[Literal["msgpack", "json"], AnyCase] = "msgpack"
    security: SecurityTable = SecurityTable()
    clock: Annotated[Clock, AnyCase] = "lockstep"
    period: Positive | None = None
    deadline: Positive | None = None
    patience: Natural = DEFAULT_PATIENCE
    quorum: Count | None = None
    plans: Flag = False


class LearningTable(Table):
    method: Annotated[Method, AnyCase] = Learning.method
    window: Annotated[Count, Field(le=MOST_WINDOW)] = Learning.window
    windows_per_episode: Annotated[Count, Field(le=MOST_WINDOW)] = Learning.windows_per_episode
    episodes: Natural | None = None
    probe: Matrix = None
    budget: Annotated[float, Field(ge=0, le=100, strict=True)] = Learning.budget
    history: Annotated[int | Literal["auto"], BeforeValidator(_history)] = "auto"
    structure: Annotated[Structure | None, AnyCase] = None
    learn_noise: Flag = False
    seed: Natural = Learning.seed


class MarginsTable(Table):
    gain_db: Annotated[float, Field(ge=0, le=40, strict=True)] = Margins.gain_db
    phase_deg: Annotated[float, Field(ge=0, le=90, strict=True)] = Margins.phase_deg
    delay_ticks: Annotated[float, Field(ge=0, le=MOST_DELAY, strict=True)] = Margins.delay_ticks


def _margins(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return {} if value else None
    if not (value is None or isinstance(value, Mapping)):
        raise ValueError("must be true, false, or a table with gain_db, phase_deg and delay_ticks")
    return value


class SafetyTable(Table):
    margins: Annotated[MarginsTable | None, BeforeValidator(_margins)] = MarginsTable()
    risk: Annotated[float, Field(ge=1e-12, le=0.1, strict=True)] = DEFAULT_RISK
    input_min: Matrix = None
    input_max: Matrix = None
    input_rate: Matrix = None
    state_min: Matrix = None
    state_max: Matrix = None
    fallback: GainTable | None = None


class LimitsTable(Table):
    state_min: Matrix = None
    state_max: Matrix = None
    risk: Annotated[float, Field(ge=1e-6, le=0.5, strict=True)] = BAND_RISK
    total: dict[str, Annotated[float, Field(strict=True)]] = {}  # a weight for each signal that counts
    total_min: Matrix = None
    total_max: Matrix = None
    horizon: Annotated[Count, Field(ge=2, le=MOST_HORIZON)] | None = None


class RecordingTable(Table):
    file_size: Positive = 64.0  # megabytes
    agents: Count = 1000
    limit: Annotated[float, Field(ge=1, strict=True, allow_inf_nan=True)] = 2000.0  # megabytes, for the whole folder


class PageTable(Table):
    cert_file: str | None = None
    key_file: str | None = None
    insecure: Flag = False


class LogTable(Table):
    time: Annotated[Words, Field(min_length=1, max_length=2)] | None = None
    time_unit: str | None = None
    agent: str | None = None
    run: str | None = None
    columns: dict[str, Words] = {}  # by signal: one column, one for each agent, or a pattern with {agent}
    ignore: Words = []
    input_shift: Literal[-1, 0, 1] | None = None
    day_first: Flag | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None


class GatewayTable(Table):
    security: SecurityTable | None = None  # towards the controller
    devices_security: SecurityTable | None = None


class ProblemTables(Table):
    version: Literal[1, 2] = 2
    fleet: FleetTable = FleetTable()
    cost: CostTable
    noise: Annotated[list[NoiseTable], Field(max_length=MOST_CHANNELS), OneOrMore] = []
    drift: DriftTable | None = None
    start: StartTable | None = None
    link: LinkTable = LinkTable()
    learning: LearningTable = LearningTable()
    safety: SafetyTable = SafetyTable()
    limits: LimitsTable = LimitsTable()
    recording: RecordingTable = RecordingTable()
    log: LogTable = LogTable()
    page: PageTable = PageTable()
    sim: dict[str, Any] = {}  # the simulator and the bridge check their own tables
    bridge: dict[str, Any] = {}
    gateway: GatewayTable = GatewayTable()


def is_matrix(table: Table, key: str) -> bool:
    return type(table).model_fields[key].annotation is Matrix


T = TypeVar("T", bound=Table)


def validated(table: type[T], given: Mapping[str, Any], prefix: str = "") -> T:
    try:
        return table.model_validate(given)
    except ValidationError as failure:
        # A misspelt key also shows as a missing one, and the misspelling is the cause.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    path = [part for part in error["loc"] if isinstance(part, str)]
    name = prefix + "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in error["loc"])
    name = name.removeprefix(".")
    if error["type"] == "extra_forbidden" and path[-1].lower() == "password":
        raise ProblemError(f"{name}: a problem file holds no secret; use security.password_file or {PASSWORD_VARIABLE}")
    if error["type"] == "extra_forbidden":
        raise ProblemError(f"unknown key {name}; {_nearest(table, path)}")
    if error["type"] == "missing":
        raise ProblemError(f"{name} is missing")
    if error["type"] in ("model_type", "dict_type"):
        raise ProblemError(f"{name} must be a table")
    demand = error["msg"].replace("Input should", "must").removeprefix("Value error, ")
    raise ProblemError(f"{name} {demand}, not {repr(error['input'])[:60]}")


def _nearest(root: type[Table], path: list[str]) -> str:
    table = root
    key = path[-1]
    for part in path[:-1]:
        if part in table.model_fields:  # and not the name of a class
            table = _tables_in(table.model_fields[part].annotation)[0]
    for name, field in root.model_fields.items():
        if any(key in other.model_fields for other in _tables_in(field.annotation)):
            return f"it belongs in [{name}]"
    known = {name.lower(): name for name in table.model_fields}
    return f"the nearest known key is {known[get_close_matches(key.lower(), known, 1, 0.0)[0]]}"


def _tables_in(annotation: Any) -> list[type[Table]]:
    if isinstance(annotation, type) and issubclass(annotation, Table):
        return [annotation]
    return [table for part in get_args(annotation) for table in _tables_in(part)]
