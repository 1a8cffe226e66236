"""A loop that is fed frames by hand."""

import msgpack
import numpy as np

import mflqr
from kit import plants
from kit.rig import Harness
from mflqr.loop.events import Frames
from mflqr_protocol import Frame

REALTIME = {"clock": "realtime", "period": 1.0, "patience": 3}
SCALAR = {
    "fleet": {"agents": 4},
    "cost": {"Q": 1, "R": 1},
    "start": {"F": -0.5, "F_bar": -0.25},
    "learning": {"probe": 0},
}


def state(tick, x, first=0, run="r", u=None, **extra):
    fields = {"v": 1, "type": "state", "run": run, "tick": tick, "first": first, "x": np.reshape(x, (-1, 1)).tolist()}
    if u is not None:
        fields["u"] = np.reshape(u, (-1, 1)).tolist()
    return Frame(b"%d" % first, msgpack.packb({**fields, **extra}))


def singles(tick, x, agents=range(4), **options):
    return [state(tick, x[i], i, **options) for i in agents]


def inputs(replies):
    """Each agent's input, by its number."""
    return {r["first"] + i: row[0] for r in replies if r["type"] == "input" for i, row in enumerate(r["u"])}


class Bench(Harness):
    """Four scalar agents under u = −x/2 − x̄/4, with no probe."""

    def __init__(self, **changes):
        super().__init__(mflqr.define(**plants.merged(SCALAR, **changes)).fleet_setup)

    def replies(self, event):
        return [msgpack.unpackb(frame.payload) for frame in self.feed(event)]

    def send(self, *frames, more=False):
        return self.replies(Frames(list(frames), more))

    def wait(self, seconds):
        return [msgpack.unpackb(frame.payload) for frame in self.wait_until(self.now + seconds)]

    def period(self, frames):
        """One period of real time, which begins with these frames."""
        return self.send(*frames) + self.wait(1.0)
