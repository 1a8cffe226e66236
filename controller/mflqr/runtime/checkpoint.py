"""What a run has learned, as bytes. docs/runs.md describes the format.

Records are maps by field name, read back by the fields' annotations, so no code is ever loaded from a
file. A field may be added if it has a default. Any other change needs a new version and a migration.
"""

from dataclasses import fields, is_dataclass, replace
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import msgpack
import numpy as np

from mflqr.errors import RunError
from mflqr.loop.memory import Memory

FORMAT = 1
ARRAY = 1  # the extension type that holds [dtype, shape, bytes]


def packed(memory: Memory) -> bytes:
    """The baseline is left out: a run that carries on checks its gain afresh."""
    return bytes(msgpack.packb({"v": FORMAT, "memory": _plain(replace(memory, baseline=None))}))


def unpacked(data: bytes) -> Memory:
    try:
        stored = msgpack.unpackb(data, ext_hook=_array)
        if stored["v"] > FORMAT:
            raise RunError(f"its checkpoint has format version {stored['v']}, and this release reads up to {FORMAT}")
        memory: Memory = _typed(Memory, stored["memory"])
    except (ValueError, TypeError, KeyError, AttributeError, msgpack.UnpackException):
        raise RunError("its checkpoint is damaged; move that file away to carry on from the journal alone") from None
    return memory


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return msgpack.ExtType(ARRAY, msgpack.packb([value.dtype.str, value.shape, value.tobytes()]))
    if is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _array(code: int, data: bytes) -> Any:
    dtype, shape, values = msgpack.unpackb(data)
    return np.frombuffer(values, dtype).reshape(shape).copy()


def _typed(hint: Any, value: Any) -> Any:
    if value is not None and get_origin(hint) in (Union, UnionType):
        hint = next(option for option in get_args(hint) if option is not NoneType)
    if isinstance(value, dict):
        hints = get_type_hints(hint)
        return hint(**{name: _typed(hints[name], item) for name, item in value.items()})
    return tuple(_typed(get_args(hint)[0], item) for item in value) if isinstance(value, list) else value
