"""The gateways' messages as MessagePack. Whatever arrives, reading returns a checked message or raises FrameError."""

from typing import Any

import msgpack
import numpy as np

from mflqr.kernel.feedback import Means
from mflqr.kernel.health import Condition
from mflqr.kernel.policy import HALF_PERIODS, ProbePlan
from mflqr.loop.gateways import limits_codec
from mflqr.loop.gateways.fields import ANY, Fields
from mflqr.loop.gateways.messages import (
    CENSUS_AGENTS,
    SHOWN_AGENTS,
    Brief,
    CensusRows,
    Command,
    Cost,
    SampleRows,
    Setpoints,
    Shown,
    Step,
    Sums,
)
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array, Numbers
from mflqr.version import __version__
from mflqr_protocol import FrameError
from mflqr_protocol.messages import VERSION

MOST_CLASSES = 256


def _opening(kind: str) -> bytes:
    """A message is a map of `v`, `type` and `body`, in that order. So its first bytes tell it from a device's."""
    return bytes(msgpack.packb({"v": VERSION, "type": kind, "body": None})[:-1])


SUMS = _opening("sums")
COMMAND = _opening("command")


def largest_frame(setup: Setup) -> int:
    """In bytes, from a device or from a gateway."""
    signals = setup.known.n + setup.known.m + setup.registers.disturbances
    rows = 12 * signals * min(setup.agents, CENSUS_AGENTS) + 3 * MOST_CLASSES * (setup.registers.width + signals)
    return setup.codec.max_frame + 8 * (rows + signals**2)


class GatewayCodec:
    def __init__(self, setup: Setup) -> None:
        """`setup` is the whole fleet's."""
        registers = setup.registers
        self._n = registers.n
        self._m = registers.m
        self._d = registers.disturbances
        self._width = registers.width
        self._agents = setup.agents
        self._integrates = bool(registers.held)
        self._problem: list[Any] = [setup.agents, self._n, self._m, self._d, self._width, setup.timing.clock]
        if limits := setup.limits:
            self._problem.append([each is not None for each in (limits.band, limits.total, limits.levels)])
        self._setup = setup

    def encode(self, message: Sums | Command) -> bytes:
        body: dict[str, Any] = _plain(message) | {"mflqr": __version__, "problem": self._problem}
        return (SUMS if isinstance(message, Sums) else COMMAND) + bytes(msgpack.packb(body))

    def sums(self, payload: bytes) -> Sums:
        fields = self._body(payload, SUMS)
        first = fields.integer("first", self._agents)
        agents = fields.integer("agents", self._agents - first + 1)
        sizes = fields.numbers("sizes", self._agents + 1)
        if not (agents and 0 < len(sizes) <= MOST_CLASSES and 0 < sizes.sum() <= agents):
            raise FrameError("a gateway's counts of agents do not fit each other")
        shown = min(max(SHOWN_AGENTS - first, 0), agents)
        step = fields.part("step")
        cost = fields.part("cost")
        rows = fields.part("shown")
        return Sums(
            fields.of_type("run", str),
            fields.integer("tick"),
            first,
            agents,
            fields.integer("briefed"),
            fields.integer("version"),
            fields.of_type("restarted", bool),
            fields.of_type("is_sound", bool),
            sizes,
            self._means(fields, len(sizes)),
            fields.floats("x_mean", self._n),
            fields.numbers("absent", agents),
            self._faults(fields, agents),
            fields.numbers("still_driven", agents),
            self._setpoints(fields, agents),
            {name: counts.integer(name) for counts in [fields.needed_part("counts")] for name in counts.names},
            None if step is None else self._step(step, len(sizes)),
            None if cost is None else self._cost(cost, agents, shown),
            None if rows is None else self._shown(rows, shown),
            fields.floats("squares", self._n),
            fields.optional("median_error", self._n),
            None if (part := fields.part("position")) is None else limits_codec.position(part, self._setup),
        )

    def command(self, payload: bytes, agents: int) -> Command:
        fields = self._body(payload, COMMAND)
        means = self._means(fields, ANY)
        classes = len(means.rows)
        probes = fields.part("probes")
        brief = fields.part("brief")
        gain = 2, classes * self._m, classes * self._width
        return Command(
            fields.integer("tick"),
            fields.integer("policy"),
            fields.floats("K", *gain),
            fields.floats("aside", *gain),
            fields.of_type("late", bool),
            fields.integer("fade"),
            means,
            None if probes is None else self._probes(probes, classes),
            fields.numbers("sample", agents),
            fields.numbers("census", agents + 1, 2) if fields.has("census") else None,
            fields.integer("briefed"),
            None if brief is None else self._brief(brief, agents, classes),
            fields.optional("typical_error", self._n),
            None if (part := fields.part("steering")) is None else limits_codec.steering(part, self._setup),
        )

    def _body(self, payload: bytes, opening: bytes) -> Fields:
        try:
            fields = Fields(msgpack.unpackb(memoryview(payload)[len(opening) :], max_ext_len=0, max_array_len=16))
        except (ValueError, TypeError, msgpack.UnpackException):
            raise FrameError("the body of a gateway's message is not one MessagePack map") from None
        if not fields.has("mflqr") or fields.of_type("mflqr", str) != __version__:
            raise FrameError("a gateway and its controller must be of the same release of mflqr")
        if fields.of_type("problem", list) != self._problem:
            raise FrameError(
                "the gateway and the controller have different problem files: their sizes or clocks differ"
            )
        return fields

    def _means(self, fields: Fields, classes: int) -> Means:
        means = fields.needed_part("means")
        rows = means.floats("rows", classes, self._width)
        return Means(rows, means.floats("slow", *rows.shape) if self._integrates else None)

    def _setpoints(self, fields: Fields, agents: int) -> Setpoints | None:
        if (part := fields.part("setpoints")) is None:
            return None
        return Setpoints(
            part.floats("in_force", agents, self._n), part.floats("on_the_wire", agents, self._n, gaps=True)
        )

    def _faults(self, fields: Fields, agents: int) -> Numbers:
        flat = fields.numbers("faults", max(agents, len(Condition), self._n, self._m))
        faults = flat[: len(flat) // 3 * 3].reshape(3, -1)
        if len(flat):
            signals = np.where(faults[1] == Condition.STUCK, self._m, self._n)
            is_a_fault = (faults[1] < len(Condition)) & (faults[1] != Condition.RELEASED)
            if (faults[0] >= agents).any() or not is_a_fault.all() or (faults[2] >= signals).any():
                raise FrameError("'faults' holds a number that is out of range")
        return faults

    def _step(self, fields: Fields, classes: int) -> Step:
        n = self._n
        m = self._m
        sample = fields.part("sample")
        census = fields.part("census")
        return Step(
            fields.numbers("sizes", self._agents + 1, classes),
            fields.floats("means", classes, n + m + self._d),
            fields.floats("blur", n + m, n + m),
            fields.real("late"),
            fields.integer("age", 2**10),
            None if sample is None else self._sample(sample),
            None if census is None else self._census(census),
        )

    def _sample(self, fields: Fields) -> SampleRows:
        x = fields.floats("x", ANY, self._n)
        u, asked = (fields.floats(key, len(x), self._m) for key in ("u", "u_asked"))
        following = fields.floats("x_next", *x.shape)
        valid = fields.flags("valid", len(x))
        return SampleRows(
            x, u, asked, following, valid, fields.optional("probe", *u.shape), *self._references(fields, len(x))
        )

    def _census(self, fields: Fields) -> CensusRows:
        x = fields.floats("x", ANY, self._n)
        u, probe = (fields.floats(key, len(x), self._m) for key in ("u", "probe"))
        usable, counted = (fields.flags(key, len(x)) for key in ("usable", "counted"))
        return CensusRows(
            x, u, fields.floats("x_next", *x.shape), probe, usable, counted, *self._references(fields, len(x))
        )

    def _references(self, fields: Fields, rows: int) -> tuple[Array | None, Array | None]:
        return fields.floats("d", rows, self._d) if self._d else None, fields.optional("r", rows, self._n)

    def _cost(self, fields: Fields, agents: int, shown: int) -> Cost:
        nominees = fields.numbers("nominees", agents)
        rows = shown + len(nominees)
        return Cost(
            fields.integer("tick"),
            fields.integer("agents", agents + 1),
            fields.real("cost"),
            fields.real("level"),
            fields.floats("mean", self._n + self._m),
            fields.of_type("stepped", bool),
            fields.optional("input_squares", self._m),
            nominees,
            fields.floats("costs", rows),
            fields.floats("levels", rows),
            fields.flags("counted", rows),
            fields.floats("answer", shown, self._m),
        )

    def _shown(self, fields: Fields, rows: int) -> Shown:
        widths = ("u", self._m), ("r", self._n), ("d", self._d)
        u, r, d = (fields.optional(key, rows, width, gaps=True) for key, width in widths)
        x = fields.floats("x", rows, self._n, gaps=True)
        return Shown(x, fields.flags("fresh", rows), u, fields.flags("has_u", rows), r, d)

    def _probes(self, fields: Fields, classes: int) -> ProbePlan:
        sizes = fields.floats("sizes", 2, classes, self._m, len(HALF_PERIODS))
        return ProbePlan(sizes, common=fields.floats("common", classes, self._m))

    def _brief(self, fields: Fields, agents: int, classes: int) -> Brief:
        labels = fields.numbers("labels", classes, agents) if classes > 1 else None
        odd = fields.numbers("odd", agents)
        released = fields.numbers("released", agents)
        parents = fields.numbers("parents", classes + 1, classes)
        if (parents[1:] > np.arange(1, classes)).any():
            raise FrameError("a class comes before its parent")
        sizes = fields.numbers("sizes", self._agents + 1, classes)
        setpoints = self._setpoints(fields, agents)
        return Brief(fields.integer("version"), parents, sizes, labels, odd, released, setpoints)


def _plain(message: Any) -> dict[str, Any]:
    """An array is one bin: of little-endian float64, of int64, or of a byte for each flag."""
    fields: dict[str, Any] = {}
    for name, value in zip(message._fields, message, strict=True):
        if isinstance(value, np.ndarray):
            fields[name] = value.astype({"f": "<f8", "b": "?"}.get(value.dtype.kind, "<i8"), copy=False).tobytes()
        elif value is not None:
            fields[name] = _plain(value) if isinstance(value, tuple) else value
    return fields
