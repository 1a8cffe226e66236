"""What a run has learned, as bytes. docs/runs.md describes the format.

The format is the table of records below, and not the classes: each stored key names the attribute that it fills.
So a class or an attribute can be renamed without changing a file. A key may be added if its attribute has a default.
Any other change to the keys needs a new version and a migration. No code is ever loaded from a file.
"""

from dataclasses import dataclass, field
from typing import Any

import msgpack
import numpy as np

from mflqr.episode.jobs import Knowledge
from mflqr.errors import RunError
from mflqr.learning.audit import History
from mflqr.learning.batch import Batch
from mflqr.learning.estimate import Estimate
from mflqr.learning.incumbent import Incumbent
from mflqr.learning.lagged import Lagged
from mflqr.learning.likeness import Responses
from mflqr.learning.noise import NoiseSums
from mflqr.learning.paper import Moments
from mflqr.learning.pooled import Pool, Sums
from mflqr.learning.weighting import Disturbance
from mflqr.loop.memory import Memory, Proven
from mflqr.safety.comparison import Ratio
from mflqr.safety.meter import Worst
from mflqr.safety.noise_check import NoiseFinding
from mflqr.safety.probation import Plan
from mflqr.theory.model import Known
from mflqr.theory.units import Units

FORMAT = 2
ARRAY = 1  # the extension type that holds [dtype, shape, bytes]


@dataclass(frozen=True)
class Record:
    """How the objects of one class are stored, as a map."""

    kind: type
    values: tuple[str, ...] = ()  # keys of numbers, texts, arrays and lists of those
    records: dict[str, "Record"] = field(default_factory=dict)  # keys of other records
    attributes: dict[str, str] = field(default_factory=dict)  # by key, where the attribute has another name

    def stored(self, item: Any) -> dict[str, Any] | None:
        if item is None:
            return None
        values = {key: getattr(item, self._attribute(key)) for key in self.values}
        records = {key: record.stored(getattr(item, self._attribute(key))) for key, record in self.records.items()}
        return values | records

    def restored(self, stored: dict[str, Any] | None) -> Any:
        if stored is None:
            return None
        values = {key: stored[key] for key in self.values if key in stored}
        records = {key: record.restored(stored[key]) for key, record in self.records.items() if key in stored}
        return self.kind(**{self._attribute(key): value for key, value in (values | records).items()})

    def _attribute(self, key: str) -> str:
        return self.attributes.get(key, key)


UNITS = Record(Units, ("sizes", "n"))
DISTURBANCE = Record(Disturbance, ("covariance", "blend", "count"))
ADDITIVE_NOISE = {"own": DISTURBANCE, "common": DISTURBANCE}
SUMS = Record(Sums, ("theta", "information", "scatter", "gram", "ticks", "differences"), ADDITIVE_NOISE)
SAMPLES = Record(Batch, ("z", "x_next", "shortfall", "valid", "mean", "blur", "stamps"))
ESTIMATE = Record(
    Estimate,
    ("theta", "errors", "freedom", "ticks", "unexcited"),
    {"units": UNITS, "known": Record(Known, ("weights", "noise", "agents")), **ADDITIVE_NOISE},
)
LAG_SUMS = Record(
    History, ("lags", "width", "gram", "noise", "weight", "count", "scores", "squares", "plain_squares", "tested")
)
ARX_MODEL = Record(
    Lagged,
    (
        "theta",
        "colour",
        "theta_errors",
        "colour_errors",
        "disturbance",
        "filters",
        "width",
        "ticks",
        "widening",
        "searched_at",
    ),
)
NOISE_SUMS = Record(NoiseSums, ("gram", "cross", "scatter", "ticks"))
LEARNED = Record(
    Knowledge,
    ("uncorrected", "late", "late_share"),
    {
        "pool": Record(Pool, (), {"units": UNITS, "sums": SUMS, "loose": SAMPLES}),
        "estimate": ESTIMATE,
        "moments": Record(Moments, ("S", "W")),
        "noise_finding": Record(NoiseFinding, ("sure", "understated", "text", "ticks")),
        "other_controller": Record(Incumbent, ("moments", "counts", "changes")),
        "lag_sums": LAG_SUMS,
        "arx_model": ARX_MODEL,
        "noise_sums": NOISE_SUMS,
        "folded_noise": NOISE_SUMS,
        "responses": Record(Responses, ("agreement", "energy", "scatter")),
    },
    {"noise_finding": "noise", "other_controller": "incumbent", "lag_sums": "history", "arx_model": "lagged"},
)
# The certificate is left out: a run that carries on checks its gain afresh.
RATIO, WORST = Record(Ratio, ("logarithm", "variance", "freedom")), Record(Worst, ("fleet", "agent"))
RUN = Record(
    Memory,
    (
        *("gain", "policy", "figures", "earlier_gains", "origin", "latched", "odd"),
        *("entries", "jobs", "episodes", "learning_ticks", "coloured"),
        *("compared", "reach", "failures", "next_trial", "start_holds", "spent", "unlearned"),
        *("probe_sizes", "mean_share", "fade", "first_uncertainty"),
    ),
    {
        "learned": LEARNED,
        "plan": Record(Plan, ("steps", "settling", "distance", "rescue", "bursty")),
        "proven": Record(Proven, ("gain", "policy", "figures"), {"measured": RATIO}, {"gain": "K"}),
        "measured": RATIO,
        "worst": WORST,
        "start_worst": WORST,
    },
    {"gain": "K", "earlier_gains": "earlier", "learned": "knowledge"},
)


def packed(memory: Memory) -> bytes:
    return bytes(msgpack.packb({"v": FORMAT, "run": RUN.stored(memory)}, default=_from_numpy))


def unpacked(data: bytes) -> Memory:
    try:
        stored = msgpack.unpackb(data, ext_hook=_array, use_list=False)
        if stored["v"] > FORMAT:
            raise RunError(f"its checkpoint has format version {stored['v']}, and this release reads up to {FORMAT}")
        memory: Memory = RUN.restored(dict(_from_version_1(stored) if stored["v"] == 1 else stored["run"]))
    except (ValueError, TypeError, KeyError, AttributeError, msgpack.UnpackException):
        raise RunError("its checkpoint is damaged; move that file away to carry on from the journal alone") from None
    return memory


def _from_version_1(stored: dict[str, Any]) -> dict[str, Any]:
    """Version 1 has the same records, some under other keys. It measured no cost."""

    def renamed(record: dict[str, Any], **keys: str) -> dict[str, Any]:
        return {keys.get(key, key): value for key, value in record.items()}

    run = renamed(stored["memory"], K="gain", earlier="earlier_gains")
    run["learned"] = renamed(
        run["knowledge"], noise="noise_finding", incumbent="other_controller", history="lag_sums", lagged="arx_model"
    )
    return run | {"measured": None, "unlearned": None} if run["policy"] else run


def _from_numpy(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return msgpack.ExtType(ARRAY, msgpack.packb([value.dtype.str, value.shape, value.tobytes()]))
    return value.item()


def _array(code: int, data: bytes) -> Any:
    dtype, shape, values = msgpack.unpackb(data)
    return np.frombuffer(values, dtype).reshape(shape).copy()
