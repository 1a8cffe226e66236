"""The points that are used, from the SunSpec Alliance's models 701, 704 and 713."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

MARKER, BASES, END = [0x5375, 0x6E53], (40000, 0, 50000), 0xFFFF  # "SunS"
COMMON, MEASUREMENTS, CONTROLS, STORAGE = 1, 701, 704, 713
LENGTHS = {COMMON: 66, MEASUREMENTS: 153, CONTROLS: 65, STORAGE: 7}  # after a model's ID and length
WATTS = 1  # WSetMod
NOT_IMPLEMENTED = {"h": -(2**15), "H": 2**16 - 1, "i": -(2**31), "I": 2**32 - 1}


class Point(NamedTuple):
    model: int
    offset: int  # from the model's ID
    kind: str  # as in `struct`
    scale: str | None = None  # the point that holds its power of ten

    @property
    def end(self) -> int:
        return self.offset + struct.calcsize(">" + self.kind) // 2

    def read(self, registers: Sequence[int]) -> int | None:
        """From its model's registers. None if the device does not implement it."""
        words = registers[self.offset : self.end]
        (value,) = struct.unpack(">" + self.kind, struct.pack(f">{len(words)}H", *words))
        return None if value == NOT_IMPLEMENTED[self.kind] else int(value)

    def words(self, value: float | None) -> list[int]:
        """A value that does not fit is clipped, never wrapped."""
        none = NOT_IMPLEMENTED[self.kind]
        low, high = (none + 1, -none - 1) if none < 0 else (0, none - 1)
        data = struct.pack(">" + self.kind, none if value is None else round(min(max(value, low), high)))
        return list(struct.unpack(f">{len(data) // 2}H", data))


POINTS = {
    "W": Point(MEASUREMENTS, 10, "h", "W_SF"),
    "Hz": Point(MEASUREMENTS, 17, "I", "Hz_SF"),
    "Hz_SF": Point(MEASUREMENTS, 115, "h"),
    "W_SF": Point(MEASUREMENTS, 116, "h"),
    "WSetEna": Point(CONTROLS, 22, "H"),
    "WSetMod": Point(CONTROLS, 23, "H"),
    "WSet": Point(CONTROLS, 24, "i", "WSet_SF"),
    "WSetRvrt": Point(CONTROLS, 26, "i", "WSet_SF"),
    "WSetEnaRvrt": Point(CONTROLS, 30, "H"),
    "WSetRvrtTms": Point(CONTROLS, 31, "I"),
    "WSetRvrtRem": Point(CONTROLS, 33, "I"),
    "WSet_SF": Point(CONTROLS, 55, "h"),
    "SoC": Point(STORAGE, 4, "H", "Pct_SF"),
    "Pct_SF": Point(STORAGE, 8, "h"),
}


def value_of(name: str, registers: Sequence[int]) -> float | None:
    """In watts, hertz, percent or seconds."""
    point = POINTS[name]
    raw, scale = point.read(registers), 0 if point.scale is None else POINTS[point.scale].read(registers)
    return None if raw is None or scale is None or abs(scale) > 10 else float(raw * 10.0**scale)
