"""What a run has learned, as bytes. docs/reference/runs.md describes the format.

The format is the tables of records here and in `kernel_records`, and not the classes.
So a class or an attribute can be renamed without changing a file. A key may be added if its attribute has a default.
Any other change to the keys needs a new version and a migration. No code is ever loaded from a file.
"""

import zlib
from dataclasses import replace
from typing import Any

import msgpack
import numpy as np

from mflqr.advisers.memory import Account, Probing, Study
from mflqr.episode.jobs import Knowledge
from mflqr.episode.noise_check import NoiseFinding
from mflqr.errors import RunError
from mflqr.identify import record
from mflqr.identify.equation import Chain, Equation, Load
from mflqr.identify.fitted import Fitted
from mflqr.identify.likeness import Responses
from mflqr.identify.paper import Moments
from mflqr.loop.memory import Memory
from mflqr.planning.forecast import Forecast
from mflqr.planning.history import History
from mflqr.store import earlier_models, migration
from mflqr.store.kernel_records import KERNEL
from mflqr.store.records import Listed, Numbered, Record
from mflqr.supervision.life import Gain, Measurement, Plan, Stage
from mflqr.supervision.state import State
from mflqr.theory.classes import Classes
from mflqr.theory.ratio import Ratio
from mflqr.theory.units import Units

FORMAT = 6
ARRAY = 1  # the extension type that holds [dtype, shape, bytes]


class Damaged(RunError):
    def __init__(self) -> None:
        super().__init__("its checkpoint is damaged")


EQUATIONS = Listed(
    Equation,
    ("group", "half", "states", "theta"),
    {"chains": Listed(Chain, Chain._fields), "load": Record(Load, Load._fields)},
)
MODEL = Record(Fitted, ("sizes", "shared", "shown"), {"units": Record(Units, ("sizes", "n")), "equations": EQUATIONS})
LEARNED = Record(
    Knowledge,
    ("late", "late_share"),
    {
        "record": Record(record.Record, ("n", *record.BY_TICK, "changed")),
        "model": MODEL,
        "moments": Record(Moments, ("S", "W")),
        "noise_finding": Record(NoiseFinding, ("sure", "understated", "text", "ticks")),
        "responses": Record(Responses, ("agreement", "energy", "scatter")),
    },
    {"noise_finding": "noise"},
)
# The certificate is left out: a run that carries on checks its gain afresh.
RATIO = Record(Ratio, ("logarithm", "variance", "freedom"))
PLAN = Record(Plan, ("settling", "own_settling", "refines", "rescue", "fade"))
GAINS = Numbered(
    Gain,
    ("number", "law", "stage", "line", "reason", "figures"),
    {"plan": PLAN, "evidence": Record(Measurement, ("agents", "moving"), {"ratio": RATIO})},
    {"law": "K"},
)
STATE = Record(
    State,
    ("start", "accepted", "lines", "compared", "failures", "odd", "paused", "held", "released", "latched"),
    {"gains": GAINS, "classes": Record(Classes, ("names", "labels", "parents", "sizes", "version"))},
)
FORECAST = Record(Forecast, ("shape", "memory", "misses", "changes"))
RUN = Record(
    Memory,
    ("nominal",),
    {
        "state": STATE,
        "kernel": KERNEL,
        "history": Record(
            History,
            ("rows", "newest", "fitted_at", "planned_at", "from_d", "known", "drive", "is_useless"),
            {"loads": FORECAST, "remainder": FORECAST},
        ),
        "study": Record(
            Study, ("jobs", "episodes", "ticks", "next_trial"), {"learned": LEARNED}, {"learned": "knowledge"}
        ),
        "probing": Record(Probing, ("sizes", "cost", "fade", "first_uncertainty")),
        "account": Record(Account, ("spent", "unlearned")),
    },
)


def packed(memory: Memory) -> bytes:
    """Its last four bytes, which are the value of `crc`, are a checksum of all before them."""
    stored = {"v": FORMAT, "run": RUN.stored(memory), "crc": bytes(4)}
    body = bytes(msgpack.packb(stored, default=_from_numpy))[:-4]
    return body + zlib.crc32(body).to_bytes(4)


def unpacked(data: bytes) -> Memory:
    try:
        stored = msgpack.unpackb(data, ext_hook=_array, use_list=False)
        if ("crc" in stored or 4 <= stored["v"] <= FORMAT) and zlib.crc32(data[:-4]).to_bytes(4) != data[-4:]:
            raise Damaged
        if stored["v"] > FORMAT:
            raise RunError(f"its checkpoint has format version {stored['v']}, and this release reads up to {FORMAT}")
        run = migration.from_version_1(stored) if stored["v"] == 1 else stored["run"]
        run = migration.from_version_3(run) if (version := stored["v"]) < 4 else run
        run = migration.from_version_4(run) if version < 5 else run
        memory: Memory = RUN.restored(migration.from_version_5(run) if version < 6 else run)
        if version < 6:
            memory.study.knowledge = replace(
                memory.study.knowledge, record=earlier_models.as_a_record(run["study"]["learned"], version)
            )
        gains = {number: replace(gain, stage=Stage(gain.stage)) for number, gain in memory.state.gains.items()}
    except (ValueError, TypeError, LookupError, AttributeError, SyntaxError, msgpack.UnpackException):
        raise Damaged from None
    return replace(memory, state=replace(memory.state, gains=gains))


def _from_numpy(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return msgpack.ExtType(ARRAY, msgpack.packb([value.dtype.str, value.shape, value.tobytes()]))
    return value.item()


def _array(code: int, data: bytes) -> Any:
    dtype, shape, values = msgpack.unpackb(data)
    return np.frombuffer(values, dtype).reshape(shape).copy()
