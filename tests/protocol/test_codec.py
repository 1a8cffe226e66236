"""The wire format, against frames packed by hand."""

import msgpack
import numpy as np
import pytest

from mflqr_protocol import Codec, Form, FrameError, Input, State, Stop

CODEC = Codec(n=2, m=1, agents=3)
STATE = {"v": 1, "type": "state", "run": "r", "tick": 7, "first": 1, "x": [[1, 0.5], [2.25, -3]], "u": [[0], [1.5]]}


def test_rows_of_mixed_numbers_and_packed_rows_are_the_same_state():
    packed = {**STATE, "x": np.array(STATE["x"], "<f8").tobytes(), "u": np.array(STATE["u"], "<f8").tobytes()}
    for fields, form in ((STATE, Form.ARRAYS), (packed, Form.PACKED)):
        state = CODEC.decode(msgpack.packb({**fields, "firmware": {"build": [1]}}, use_single_float=True))
        assert (state.run, state.tick, state.first, state.form) == ("r", 7, 1, form)
        assert (state.x.tolist(), state.u.tolist()) == (STATE["x"], STATE["u"])


@pytest.mark.parametrize(("form", "rows"), [(Form.ARRAYS, [[1.5], [2.0]]), (Form.PACKED, np.array([1.5, 2]).tobytes())])
def test_an_input_has_the_fields_of_the_protocol(form, rows):
    payload = CODEC.encode(Input("r", 7, 1, np.array([[1.5], [2]]), 4, form))
    assert msgpack.unpackb(payload) == {
        "v": 1,
        "type": "input",
        "run": "r",
        "tick": 7,
        "first": 1,
        "u": rows,
        "policy": 4,
    }


def test_messages_survive_the_round_trip():
    assert CODEC.decode(CODEC.encode(Stop("why"))) == Stop("why")
    assert CODEC.decode(CODEC.encode(State("r", 0, 0, np.ones((3, 2))))).u is None


def test_an_unknown_type_is_ignored():
    assert CODEC.decode(msgpack.packb({"v": 1, "type": "weather"})) is None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"v": 2}, "'v' must be 1"),
        ({"v": True}, "'v' must be 1"),
        ({"type": None}, "'type' must be a string"),
        ({"tick": -1}, "'tick' must be an integer"),
        ({"tick": 1.5}, "'tick' must be an integer"),
        ({"run": 5}, "'run' must be a string"),
        ({"run": "r" * 129}, "at most 128"),
        ({"first": 2}, "agents 2 to 3 do not fit a fleet of 3"),
        ({"x": [[1, 2, 3]]}, "a row needs 2 numbers"),
        ({"x": [1, 2]}, "a row needs 2 numbers"),
        ({"x": [[1, "2"], [3, 4]]}, "numbers only"),
        ({"x": [[1, True], [3, 4]]}, "numbers only"),
        ({"x": []}, "must be an array of rows"),
        ({"x": b"\0" * 24}, "not rows of 2 float64"),
        ({"u": [[1]]}, "'x' has 2 rows but 'u' has 1"),
        ({"extra": msgpack.ExtType(1, b"x")}, "not one MessagePack map"),
        ({"extra": [[[[[[[[1]]]]]]]]}, "nest more than 8 deep"),
        ({"extra": "x" * 5000}, "the limit is 4576"),
    ],
)
def test_a_bad_frame_is_explained(changes, message):
    with pytest.raises(FrameError, match=message):
        CODEC.decode(msgpack.packb({**STATE, **changes}))


@pytest.mark.parametrize(
    "payload", [b"", b"\xc1", b"\x91" * 3000, b"\x01", msgpack.packb(STATE) + b"\0", b"\x81\x01\x01"]
)
def test_bytes_that_are_not_one_map_are_refused(payload):
    with pytest.raises(FrameError):
        CODEC.decode(payload)
