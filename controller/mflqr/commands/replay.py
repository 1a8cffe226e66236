"""`mflqr replay`: feed a recording's events through the loop, and compare what comes out."""

import tomllib
from base64 import b64decode
from collections import defaultdict, deque
from pathlib import Path
from typing import Any

import msgpack
import numpy as np

from mflqr.episode.jobs import Job
from mflqr.episode.learner import given_up, work
from mflqr.errors import RunError
from mflqr.loop.events import Clear, Conclude, Entry, Event, Frames, Journalled, ModeChange, Shutdown, Ticked, Timer
from mflqr.loop.machine import Loop
from mflqr.problem.problem import build_problem, for_fleet
from mflqr.store import checkpoint, recording
from mflqr.store.folder import RECORDING, StoredRun
from mflqr_protocol import Frame, Via

ROUND_OFF = 1e-9  # against the largest entry; another machine's BLAS may round otherwise
COMPARED = {
    "/agents": ("input", ("tick", "policy", "u")),
    "/journal": ("verdict", ("tick", "policy", "applied", "verdict", "F", "F_bar")),
    "/mode": ("change of mode", ("tick", "mode")),
}
PLAIN_EVENTS: dict[str, Any] = {
    "timer": Timer,
    "journalled": Journalled,
    "clear": Clear,
    "conclude": Conclude,
    "shutdown": Shutdown,
}


def replay(path: Path) -> None:
    StoredRun.at(path)
    series = recording.series(path / RECORDING)
    if not series:
        raise RunError(f"{path} has no recording")
    matched = dict.fromkeys(COMPARED, 0)
    for parts in series:
        player = None
        for topic, _, fields in recording.messages(parts, [*COMPARED, "/gap", "/replay/start", "/replay/events"]):
            if topic == "/replay/start":
                player = _Player(fields)
            elif topic == "/gap" or player is None:
                raise RunError(
                    f"{matched['/agents']} ticks match, but then a part of {parts[0].name[:4]}-*.mcap is missing"
                )
            elif topic == "/replay/events":
                player.events.extend(msgpack.unpackb(b64decode(fields["data"])))
            else:
                player.compare(topic, fields)
                matched[topic] += 1
    print("The replay matches: {} ticks, {} verdicts and {} changes of mode.".format(*matched.values()))


class _Player:
    def __init__(self, start: dict[str, Any]) -> None:
        if not start["replayable"]:
            raise RunError("the fleet is larger than recording.agents, so too little was recorded for a replay")
        self._is_older = msgpack.unpackb(b64decode(start["memory"]))["v"] < checkpoint.FORMAT
        setup = for_fleet(build_problem(tomllib.loads(start["problem"])), start["shadow"]).setup
        self._loop = Loop(setup, checkpoint.unpacked(b64decode(start["memory"])))
        self.events: deque[list[Any]] = deque()
        self._jobs: dict[int, Job] = {}
        self._made: dict[str, deque[dict[str, Any]]] = defaultdict(deque)

    def compare(self, topic: str, recorded: dict[str, Any]) -> None:
        (what, keys), made = COMPARED[topic], self._made[topic]
        while not made and self.events and self._play(*self.events.popleft()):
            pass
        if not made:
            raise self._mismatch(f"tick {recorded['tick']} differs: the replay does not have its {what}")
        replayed = made.popleft()
        for key in keys:
            if not _same(recorded[key], replayed[key]):
                shown = (
                    f": {recorded[key]} became {replayed[key]}"
                    if np.ndim(recorded[key]) == np.ndim(replayed[key]) == 0
                    else ""
                )
                raise self._mismatch(f"tick {recorded['tick']} differs, in the field {key} of its {what}{shown}")

    def _mismatch(self, text: str) -> RunError:
        return RunError(
            text + "; an earlier release made this recording, and only that one decides alike" * self._is_older
        )

    def _play(self, now: float, kind: str, *fields: Any) -> bool:
        """Returns False for the outcome of a job that the replay never asked for."""
        event: Event
        if kind == "frames":
            event = Frames([Frame(address, payload, Via(via)) for address, payload, via in fields[0]], fields[1])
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
