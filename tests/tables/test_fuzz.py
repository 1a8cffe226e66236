"""Frames that are nearly right, for the decoder and the loop."""

import gc
import io
import json
import pickle
import random

import msgpack
import numpy as np
import pytest

from kit import plants
from kit.rig import Rig
from mflqr.advisers.trial import Trial
from mflqr.advisers.watch.monitor import Monitor
from mflqr.episode.baseline import Baseline
from mflqr.episode.jobs import Knowledge
from mflqr.loop.events import Frames
from mflqr.supervision.messages import Order
from mflqr_protocol import Frame, Input, Via
from mflqr_protocol.codec import form_of

NUMBERS = [0, -1, 1, 3, 2**31, 2**63 - 1, 2**64 - 1, 1e-320, 1e30, 1e99, -1e154, 1e308, np.nan, np.inf, -np.inf]
ODDITIES = [*NUMBERS, None, True, "", "state", "hello", "x" * 200, [], [[]], [[[1]]], {}, {"a": [1]}, b"", bytes(24)]


def mutated(frame, rng):
    fields, kind = msgpack.unpackb(frame.payload), rng.randrange(8)
    if kind == 0:
        return frame._replace(payload=rng.randbytes(rng.randrange(40)))
    if kind == 1:
        return frame._replace(payload=frame.payload[: rng.randrange(len(frame.payload))])
    if kind == 2:
        payload = bytearray(frame.payload)
        payload[rng.randrange(len(payload))] = rng.randrange(256)
        return frame._replace(payload=bytes(payload))
    if kind == 3:
        fields[rng.choice([*fields, "extra"])] = rng.choice(ODDITIES)
    elif kind == 4:
        del fields[rng.choice(list(fields))]
    elif kind == 5:
        row = rng.choice(fields[rng.choice("xu") if "u" in fields else "x"])
        row[rng.randrange(len(row))] = rng.choice(NUMBERS)
    elif kind == 6:
        fields["tick"] = max(0, fields["tick"] + rng.choice([-50, -1, 1, 2, 10**6]))
        fields["run"] = rng.choice([fields["run"], f"{rng.random()}"])
    else:
        return frame._replace(payload=rng.choice([b"\x91", b'{"a":', b"\x81\xa1a"]) * 800, via=Via.TOPIC)
    if rng.random() < 0.3:
        return Frame(frame.address, json.dumps(fields, default=repr).encode(), Via.TOPIC)
    return Frame(rng.choice([frame.address, rng.randbytes(5)]), msgpack.packb(fields))


class Fuzzed(Rig):
    """A healthy fleet whose frames come mixed with mutants of themselves. Every answer is checked."""

    def __init__(self, seed, clock):
        link = {"clock": clock, "period": 0.01}
        calm = {"A1": 0.3 * np.eye(3), "A1_bar": None, "B1_bar": None}
        limits = {"fault": [{"tick": 0, "saturation": 100.0}], "block": 2, "rows": "arrays"}
        tables = plants.paper(
            8, seed, link=link, drift=calm, noise=[], start=None, sim=limits, learning={"episodes": None}
        )
        super().__init__(tables)
        self._rng, self.answers = random.Random(seed), 0

    def feed(self, event):
        if isinstance(event, Frames):
            frames = event.frames + [mutated(frame, self._rng) for frame in event.frames * 12]
            self._rng.shuffle(frames)
            event = Frames(frames, self._rng.random() < 0.02)
        sent = super().feed(event)
        for frame in sent:
            message = self.loop.setup.codec.decode(frame.payload, form_of(frame._replace(via=Via.TOPIC)))
            if isinstance(message, Input):
                self.answers += 1
                assert np.isfinite(message.u).all()
        return sent

    def end_the_episode(self):
        """So that sizes compare, since the ticks that wait for the learner come and go."""
        episodes = self.loop.memory.study.episodes
        while self.loop.memory.study.episodes == episodes and self.loop.mode != "stopped":
            self.tick()

    def until(self, frames):
        while self.loop.counts["frames"] < frames:
            self.tick()
            if self.loop.mode == "stopped":
                self.feed(Order("clear"))
        for log in (self.journal, self.modes, self.notices, self.applied_radii):
            log.clear()


def size_without_the_model(loop):
    """What is learned, and the watch that rests on it, grow and shrink with the model's order."""

    class Measuring(pickle.Pickler):
        def persistent_id(self, part):
            return "model" if isinstance(part, Knowledge | Baseline | Monitor | Trial) else None

    Measuring(written := io.BytesIO()).dump(loop)
    return written.tell()


@pytest.mark.parametrize("clock", ["lockstep", "realtime"])
@pytest.mark.slow
def test_a_hundred_thousand_frames_leave_no_mark(clock):
    rig, sizes = Fuzzed(0, clock), []
    for frames in range(10_000, 100_001, 10_000):
        rig.until(frames)
        rig.end_the_episode()
        gc.collect()
        objects = len(gc.get_objects())
        sizes.append((size_without_the_model(rig.loop), objects))
    assert rig.answers > 2000
    assert rig.loop.counts["malformed"] > 30_000
    early, late = np.max(sizes[:5], axis=0), np.max(sizes[5:], axis=0)
    assert late[0] < early[0] + 30_000
    assert late[1] < early[1] + 1000
