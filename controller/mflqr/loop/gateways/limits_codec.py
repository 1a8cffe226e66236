"""Read the parts of the gateways' messages that only a fleet with limits has."""

import numpy as np

from mflqr.kernel.band import banded_states
from mflqr.kernel.steering import Kept, LookAhead, MeanPath, Position, Reach, Steering
from mflqr.loop.gateways.fields import ANY, Fields
from mflqr.settings.setup import Setup
from mflqr_protocol import FrameError


def position(fields: Fields, setup: Setup) -> Position:
    n, m = setup.known.n, setup.known.m
    reach, kept = fields.part("reach"), fields.part("kept")
    if not (agents := fields.integer("agents", setup.agents + 1)):
        raise FrameError("a gateway's position is of no agents")
    return Position(
        agents,
        fields.floats("x", n),
        fields.floats("squares", n),
        fields.floats("r", n),
        fields.floats("u", m),
        fields.floats("d", setup.registers.disturbances),
        fields.real("outside"),
        fields.real("margin"),
        fields.floats("scatter", n),
        fields.floats("weights", m),
        None if reach is None else Reach._make(_number(reach, key) for key in Reach._fields),
        None if kept is None else Kept._make(_number(kept, key) for key in Kept._fields),
    )


def steering(fields: Fields, setup: Setup) -> Steering:
    look_ahead, path = fields.part("look_ahead"), fields.part("path")
    share = fields.optional("share", ANY, 2, gaps=True)
    if share is not None and (not len(share) or np.isnan(share).any()):
        raise FrameError("'share' holds no limits")
    return Steering(
        None if look_ahead is None else _look_ahead(look_ahead, setup),
        None if path is None else _path(path, setup),
        None,
        share,
    )


def _look_ahead(fields: Fields, setup: Setup) -> LookAhead:
    if setup.limits is None or setup.limits.band is None:
        raise FrameError("the controller's problem file has a band, and the gateway's has none")
    n, m, banded = setup.known.n, setup.known.m, len(banded_states(setup.limits.band))
    past = fields.floats("at_rest", n + m, ANY)
    size = n + past.shape[1]
    ahead = fields.floats("ahead", ANY, banded, size + m + n)
    if not (short_looks := fields.integer("short_looks", len(ahead) + 1)):
        raise FrameError("'short_looks' is out of range")
    return LookAhead(
        fields.floats("step", size + m, size), past, ahead, fields.floats("scatter", banded, n), short_looks
    )


def _path(fields: Fields, setup: Setup) -> MeanPath:
    errors = fields.floats("errors", ANY, setup.known.n)
    inputs, loads = fields.floats("inputs", len(errors), setup.known.m), fields.floats("loads", len(errors))
    return MeanPath(0, errors, inputs, loads, fields.floats("on_load", setup.known.m))


def _number(fields: Fields, key: str) -> float:
    """The ends of a range may be infinite."""
    if key == "is_forced":
        return bool(fields.of_type(key, bool))
    is_open = key in ("least", "most") and fields.of_type(key, float) == (np.inf if key == "most" else -np.inf)
    return float(fields.of_type(key, float)) if is_open else fields.real(key)
