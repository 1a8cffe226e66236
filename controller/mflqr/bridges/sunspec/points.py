"""The points that are used, from the SunSpec Alliance's models."""

from collections.abc import Sequence
from math import isnan
from typing import NamedTuple

from mflqr.bridges.numbers import Kind, from_words, no_value, size_of, to_words

MARKER, BASES, END = [0x5375, 0x6E53], (40000, 0, 50000), 0xFFFF  # "SunS"
WATTS = 1  # WSetMod
LARGEST_SCALE = 10
COMMON, MAKER = 1, slice(2, 18)  # the model that names the device, and the registers of its maker's name
MOST_MODULES = 5  # of model 160. One request holds no more

Registers = Sequence[int | None]  # of one model, from its ID on. None is one that cannot be read


class Point(NamedTuple):
    offset: int  # from the model's ID
    kind: Kind
    scale: int | None = None  # the offset of the point that holds its power of ten

    @property
    def end(self) -> int:
        return self.offset + size_of(self.kind) // 2

    @property
    def reach(self) -> int:
        """How many of the model's registers hold it and its scale factor."""
        return max(self.end, (self.scale or 0) + 1)

    def raw(self, registers: Registers) -> float | None:
        """None if the device does not implement it, or does not let it be read."""
        words = [word for word in registers[self.offset : self.end] if word is not None]
        if len(words) < self.end - self.offset:
            return None
        value = from_words(words, self.kind)
        return None if isnan(value) or value == no_value(self.kind) else value

    def step(self, registers: Registers) -> float | None:
        """The size of one count."""
        power = 0.0 if self.scale is None else Point(self.scale, "int16").raw(registers)
        return None if power is None or abs(power) > LARGEST_SCALE else float(10.0**power)

    def value(self, registers: Registers) -> float | None:
        """In watts, hertz, percent or seconds."""
        raw = self.raw(registers)
        step = self.step(registers)
        return None if raw is None or step is None else raw * step

    def words(self, raw: float) -> list[int]:
        """It is clipped short of the value that means "not implemented"."""
        none = no_value(self.kind) or 0
        return to_words(max(raw, none + 1) if none < 0 else min(raw, none - 1), self.kind)


_WHOLE_NUMBERS = {"W": Point(14, "int16", 15), "Hz": Point(16, "uint16", 17)}
_FLOATS = {"W": Point(22, "float32"), "Hz": Point(24, "float32")}

MODELS: dict[int, dict[str, Point]] = {
    **dict.fromkeys((101, 102, 103), _WHOLE_NUMBERS),
    **dict.fromkeys((111, 112, 113), _FLOATS),
    120: {"WRtg": Point(3, "uint16", 4)},
    121: {"WMax": Point(2, "uint16", 22)},
    123: {
        "WMaxLimPct": Point(5, "uint16", 23),
        "WMaxLimPct_RvrtTms": Point(7, "uint16"),
        "WMaxLim_Ena": Point(9, "uint16"),
    },
    124: {
        "WChaMax": Point(2, "uint16", 18),
        "StorCtl_Mod": Point(5, "uint16"),
        "ChaState": Point(8, "uint16", 22),
        "OutWRte": Point(12, "int16", 25),
        "InWRte": Point(13, "int16", 25),
        "InOutWRte_RvrtTms": Point(15, "uint16"),
        "ChaGriSet": Point(17, "uint16"),
    },
    160: {
        "N": Point(8, "uint16"),
        **{f"DCW{module + 1}": Point(21 + 20 * module, "uint16", 4) for module in range(MOST_MODULES)},
    },
    701: {"W": Point(10, "int16", 116), "Hz": Point(17, "uint32", 115)},
    704: {
        "WSetEna": Point(22, "uint16"),
        "WSetMod": Point(23, "uint16"),
        "WSet": Point(24, "int32", 55),
        "WSetRvrt": Point(26, "int32", 55),
        "WSetEnaRvrt": Point(30, "uint16"),
        "WSetRvrtTms": Point(31, "uint32"),
        "WSetRvrtRem": Point(33, "uint32"),
    },
    713: {"WHRtg": Point(2, "uint16", 7), "SoC": Point(4, "uint16", 8)},
    802: {"SoC": Point(11, "uint16", 56), "W": Point(47, "int16", 63)},
}

# Where each quantity is looked for, in this order. A device without storage fixes 713's SoC at 0, so that comes last.
BATTERY_POWER = (160, "DCW")  # the discharge less the charge, which are two modules
_INVERTERS = (701, 103, 102, 101, 113, 112, 111)
SOURCES = {
    "W": [BATTERY_POWER, *((model, "W") for model in _INVERTERS), (802, "W")],
    "Hz": [(model, "Hz") for model in _INVERTERS],
    "%": [(802, "SoC"), (124, "ChaState"), (713, "SoC")],
}
