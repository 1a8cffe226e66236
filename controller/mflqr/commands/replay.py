"""`mflqr replay`: feed a recording's events through the loop, and compare what comes out."""

import tomllib
from base64 import b64decode
from collections import Counter, defaultdict, deque
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgpack
import numpy as np

from mflqr.episode.jobs import Job
from mflqr.episode.learner import given_up, work
from mflqr.errors import RunError
from mflqr.loop.events import Conclude, Event, Frames, Shutdown, Ticked, Timer
from mflqr.loop.machine import Loop
from mflqr.problem.problem import build_problem, for_fleet
from mflqr.store import checkpoint, recording
from mflqr.store.folder import RECORDING, StoredRun
from mflqr.store.frames import Signals, filled
from mflqr.supervision.findings import Journalled
from mflqr.supervision.messages import Entry, ModeChange, Order
from mflqr.theory.model import Array
from mflqr.version import __version__

ROUND_OFF = 1e-9  # against the largest entry; another machine's BLAS may round otherwise
COMPARED = {
    "/agents": ("input", ("tick", "policy", "u")),
    "/journal": ("verdict", ("tick", "policy", "applied", "verdict", "F", "F_bar")),
    "/mode": ("change of mode", ("tick", "mode")),
}
PLAIN_EVENTS: dict[str, Any] = {
    "timer": Timer,
    "journalled": Journalled,
    "order": Order,
    "conclude": Conclude,
    "shutdown": Shutdown,
}


def replay(path: Path) -> None:
    StoredRun.at(path)
    series = recording.series(path / RECORDING)
    if not series:
        raise RunError(f"{path} has no recording")
    matched = Counter(dict.fromkeys(COMPARED, 0))
    left_out, failures = [], []
    for parts in series:
        name = f"{parts[0].name[:4]}-*.mcap"
        try:
            _replay_a_series(parts, matched)
        except _NotReplayable as reason:
            left_out.append(f"{name}: {reason}")
        except RunError as failure:
            failures.append(f"{failure}, in {name}")
    summary = "{} ticks, {} verdicts and {} changes of mode".format(*matched.values())
    if failures or len(left_out) == len(series):
        raise RunError("; ".join([*failures, *left_out]) + f". Before or beside that, {summary} match" * bool(failures))
    print(*(f"Left out is {each}." for each in left_out), f"The replay matches: {summary}.", sep="\n")


class _NotReplayable(Exception):
    """Nothing is wrong with the series."""


def _replay_a_series(parts: list[Path], matched: Counter[str]) -> None:
    player = None
    for topic, _, fields in recording.messages(parts, [*COMPARED, "/gap", "/replay/start", "/replay/events"]):
        if "damaged" in fields:
            raise RunError(f"{fields['damaged']} is damaged")
        if topic == "/replay/start":
            player = _Player(fields)
        elif topic == "/gap" or player is None:
            raise RunError("a part is missing")
        elif topic == "/replay/events":
            matched.update(player.play(msgpack.unpackb(b64decode(fields["data"]))))
        else:
            player.expect(topic, fields)
    if player is None:
        raise _NotReplayable("it ends before its first record")


class _Player:
    def __init__(self, start: dict[str, Any]) -> None:
        if start.get("mflqr") != __version__:
            raise _NotReplayable("an earlier release made this recording, and only that one can replay it")
        if start["carries_on"]:
            raise _NotReplayable("it began in the middle of a run, when the recorder was replaced")
        if not start["replayable"]:
            raise _NotReplayable("the fleet is larger than recording.agents, so too little was recorded for a replay")
        setup = for_fleet(build_problem(tomllib.loads(start["problem"])), start["shadow"]).setup
        setup = replace(setup, approve=start.get("approve", False))
        self._loop = Loop(setup, checkpoint.unpacked(b64decode(start["memory"])))
        self._codec = setup.codec
        self._jobs: dict[int, Job] = {}
        self._made: dict[str, deque[dict[str, Any]]] = defaultdict(deque)
        self._expected: list[tuple[str, dict[str, Any]]] = []
        self._answers: dict[int, Array | None] = {}  # the replay's own, by the count of the ticks before each
        self._ticks = self._recorded_ticks = 0

    def expect(self, topic: str, recorded: dict[str, Any]) -> None:
        self._expected.append((topic, recorded))

    def play(self, events: list[list[Any]]) -> list[str]:
        """The events that led to all that is expected. Returns the topic of each record that matched."""
        expected, self._expected, waiting = self._expected, [], deque(events)
        self._batch = [recorded for topic, recorded in expected if topic == "/agents"]
        for topic, recorded in expected:
            while not self._made[topic] and waiting and self._play(*waiting.popleft()):
                pass
            self._compare(topic, recorded)
        while waiting and self._play(*waiting.popleft()):
            pass
        self._recorded_ticks += len(self._batch)
        self._answers = {
            at: u for at, u in self._answers.items() if at >= self._recorded_ticks - recording.OLDEST_ANSWER
        }
        return [topic for topic, _ in expected]

    def _tick_at(self, place: int) -> tuple[int, Signals]:
        """An applied input that was an earlier answer is stored rounded, so the replay's own answer stands for it."""
        fields = self._batch[place]
        x, applied, r, d = (
            None if fields.get(key) is None else np.array(fields[key], dtype=float)
            for key in ("x", "applied", "r", "d")
        )
        own = (
            self._answers.get(self._recorded_ticks + place - fields["applied_age"]) if "applied_age" in fields else None
        )
        return fields["tick"], (x, applied if own is None else own, r, d)

    def _compare(self, topic: str, recorded: dict[str, Any]) -> None:
        what, keys = COMPARED[topic]
        made = self._made[topic]
        if not made:
            raise RunError(f"tick {recorded['tick']} differs: the replay does not have its {what}")
        replayed = made.popleft()
        for key in keys:
            if not _same(recorded[key], replayed[key]):
                is_plain = np.ndim(recorded[key]) == np.ndim(replayed[key]) == 0
                shown = f": {recorded[key]} became {replayed[key]}" if is_plain else ""
                raise RunError(f"tick {recorded['tick']} differs, in the field {key} of its {what}{shown}")

    def _play(self, now: float, kind: str, *fields: Any) -> bool:
        """Returns False for the outcome of a job that the replay never asked for."""
        event: Event
        if kind == "frames":
            event = Frames([filled(each, self._codec, self._tick_at) for each in fields[0]], fields[1])
        elif kind == "outcome":
            if (job := self._jobs.pop(fields[0], None)) is None:
                return False
            event = work(job) if fields[1] is None else given_up(job, fields[1])
        else:
            event = PLAIN_EVENTS[kind](*fields)
        for output in self._loop.handle(event, now):
            if isinstance(output, Job):
                self._jobs[output.number] = output
            elif isinstance(output, Ticked):
                self._answers[self._ticks], self._ticks = output.u, self._ticks + 1
                self._made["/agents"].append({"tick": output.tick, "policy": output.policy, "u": output.u})
            elif isinstance(output, Entry):
                self._made["/journal"].append(output.line)
            elif isinstance(output, ModeChange):
                self._made["/mode"].append(vars(output))
        return True


def _same(recorded: Any, replayed: Any) -> bool:
    if not isinstance(recorded, list):
        return np.ndim(replayed) == 0 and bool(recorded == replayed)
    old = np.array(recorded, dtype=float)
    return old.shape == np.shape(replayed) and bool(np.abs(old - replayed).max() <= ROUND_OFF * np.abs(old).max())
