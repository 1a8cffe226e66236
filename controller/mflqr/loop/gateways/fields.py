"""One map of a gateway's message. Each read returns a checked value, or raises FrameError."""

from math import isfinite
from typing import Any

import numpy as np

from mflqr.kernel.screen import LARGEST
from mflqr.theory.model import Array, Mask, Numbers
from mflqr_protocol import FrameError

ANY = -1  # a length


class Fields:
    def __init__(self, fields: object) -> None:
        if type(fields) is not dict:
            raise FrameError("a part of a gateway's message is not a map")
        self._fields: dict[str, Any] = fields

    @property
    def names(self) -> list[str]:
        return list(self._fields)

    def has(self, key: str) -> bool:
        return key in self._fields

    def part(self, key: str) -> "Fields | None":
        return self.needed_part(key) if key in self._fields else None

    def needed_part(self, key: str) -> "Fields":
        return Fields(self._fields.get(key))

    def of_type(self, key: str, kind: type) -> Any:
        if type(value := self._fields.get(key)) is not kind:
            raise FrameError(f"{ascii(key)[:40]} must be of the type {kind.__name__}")
        return value

    def integer(self, key: str, end: int = 2**63) -> int:
        if not 0 <= (value := int(self.of_type(key, int))) < end:
            raise FrameError(f"{ascii(key)[:40]} is out of range")
        return value

    def real(self, key: str) -> float:
        if not isfinite(value := float(self.of_type(key, float))):
            raise FrameError(f"'{key}' is not finite")
        return value

    def floats(self, key: str, *shape: int, gaps: bool = False) -> Array:
        values: Array = self._array(key, "<f8", shape)
        if not gaps and not np.abs(values).max(initial=0.0) <= LARGEST**2.5:
            raise FrameError(f"'{key}' is not finite")
        return values

    def optional(self, key: str, *shape: int, gaps: bool = False) -> Array | None:
        return self.floats(key, *shape, gaps=gaps) if key in self._fields else None

    def flags(self, key: str, count: int) -> Mask:
        return np.asarray(self._array(key, "u1", (count,)) > 0)

    def numbers(self, key: str, end: int, count: int = ANY) -> Numbers:
        values: Numbers = self._array(key, "<i8", (count,))
        if len(values) and not (values.min() >= 0 and values.max() < end):
            raise FrameError(f"'{key}' holds a number that is out of range")
        return values

    def _array(self, key: str, kind: str, shape: tuple[int, ...]) -> Any:
        data = self.of_type(key, bytes)
        try:
            return np.frombuffer(data, kind).reshape(shape)
        except ValueError:
            raise FrameError(f"'{key}' has the wrong size") from None
