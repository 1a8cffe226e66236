"""A recorded frame need not repeat the numbers that /agents has.

It then keeps only its outline, and names their tick.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mflqr.theory.model import Array
from mflqr_protocol import Codec, Form, Frame, FrameError, State, Via

Signals = Sequence[Array | None]  # x, the applied input, r and d, each with a row for every agent


def outlined(frame: Frame, codec: Codec, ticks: dict[int, tuple[int, Signals]]) -> Any:
    """`ticks` has, by their numbers, the place and the signals of those that were recorded with this frame."""
    try:
        state = codec.read(frame)
    except FrameError:
        return frame
    if not isinstance(state, State) or state.tick not in ticks:
        return frame
    place, signals = ticks[state.tick]
    rows = slice(state.first, state.first + len(state.x))
    own = state.x, state.u, state.r, state.d
    for part, whole in zip(own, signals, strict=True):
        if part is not None and (
            whole is None or not np.isfinite(part).all() or part.tobytes() != whole[rows].tobytes()
        ):
            return frame
    has = [part is not None for part in own]
    outline = place, state.run, state.first, len(state.x), state.form.value, has, state.lets_go
    return frame.address, outline, frame.via


def filled(stored: Sequence[Any], codec: Codec, tick_at: Callable[[int], tuple[int, Signals]]) -> Frame:
    address, payload, via = stored
    if not isinstance(payload, bytes):
        place, run, first, count, form, has, lets_go = payload
        tick, signals = tick_at(place)
        x, u, r, d = (
            None if whole is None or not given else whole[first : first + count]
            for whole, given in zip(signals, has, strict=True)
        )
        assert x is not None
        payload = codec.encode(State(run, tick, first, x, u, Form(form), r, d, lets_go))
    return Frame(address, payload, Via(via))
