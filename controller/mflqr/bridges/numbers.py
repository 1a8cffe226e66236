"""Numbers as devices store them."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

Kind = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]
Order = Literal["big", "little"]


def as_bytes(values: ArrayLike, kind: Kind, order: Order = "big") -> bytes:
    """A value that does not fit is clipped, never wrapped."""
    stored, numbers = _dtype(kind, order), np.array(values, dtype=float, ndmin=1)  # a scalar has no byte order
    if stored.kind == "f":
        low = float(np.finfo(stored).min)
        high = float(np.finfo(stored).max)
    else:  # the largest 64-bit integer rounds up as a float, and would then wrap
        numbers = np.round(numbers)
        low = np.iinfo(kind).min
        high = np.iinfo(kind).max * (1 - 1e-15)
        high = float(round(high))
    return bytes(np.clip(numbers, low, high).astype(stored).tobytes())


def from_bytes(data: bytes, kind: Kind, order: Order = "big") -> list[float]:
    with np.errstate(invalid="ignore"):  # a signalling NaN is a gap like any other
        return list(np.frombuffer(data, _dtype(kind, order)).astype(float).tolist())


def no_value(kind: Kind) -> int | None:
    """What SunSpec, SMA and many others store for "no value": all ones, or the least of a signed type."""
    if kind.startswith("float"):
        return None
    return int(np.iinfo(kind).min or np.iinfo(kind).max)


def size_of(kind: Kind) -> int:
    """In bytes."""
    return np.dtype(kind).itemsize


def to_words(value: float, kind: Kind, words: Order = "big") -> list[int]:
    """As Modbus registers. Each is big-endian in itself, and `words` is their order."""
    registers = np.frombuffer(as_bytes(value, kind), ">u2").tolist()
    return list(registers if words == "big" else reversed(registers))


def from_words(registers: list[int], kind: Kind, words: Order = "big") -> float:
    return from_bytes(np.array(registers if words == "big" else registers[::-1], ">u2").tobytes(), kind)[0]


def _dtype(kind: Kind, order: Order) -> np.dtype[np.float64]:
    return np.dtype(kind).newbyteorder(">" if order == "big" else "<")
