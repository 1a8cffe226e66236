"""The three ways in which a SunSpec device takes a power, as data. Watts are positive when the device delivers them."""

from collections.abc import Callable
from dataclasses import dataclass

from mflqr.bridges.sunspec.points import WATTS

Points = dict[str, float]  # in watts, percent or seconds
BOTH_LIMITS = 0b11  # StorCtl_Mod
FROM_THE_GRID = 1  # ChaGriSet
UNLIMITED = 100.0  # percent


@dataclass(frozen=True)
class Control:
    """Functions take the device's rated power in watts last."""

    setpoints: Callable[[float, float], Points]  # for a power. Writing them starts the device's timer again
    power: Callable[[Points, float], float | None]  # the way back
    switches: Points  # that make the device follow the setpoints. The last is 0 while it is on its own control
    timer: Callable[[int], Points]  # arms the device's own timer for so many seconds
    unset: Points  # the setpoints that ask for nothing
    ratings: tuple[tuple[int, str], ...] = ()  # where its rated power may be read
    rests_at_zero: bool = True

    @property
    def switch(self) -> str:
        return list(self.switches)[-1]

    def in_force(self, shown: Points, rated: float) -> float | None:
        """The power that these points set, if they set one."""
        is_on = all(shown.get(name) == value for name, value in self.switches.items())
        return self.power(shown, rated) if is_on else None


def _percent(watts: float, rated: float, lowest: float) -> float:
    return min(max(100 * watts / rated, lowest), 100)


CONTROLS = {
    # A setpoint.
    704: Control(
        lambda watts, _: {"WSet": watts},
        lambda shown, _: shown.get("WSet"),
        {"WSetMod": WATTS, "WSetEna": 1},
        lambda seconds: {"WSetRvrt": 0, "WSetEnaRvrt": 1, "WSetRvrtTms": seconds},
        {"WSet": 0},
    ),
    # Limits on discharging and on charging. A negative one forces the other direction, as in evcc's template for the
    # Fronius GEN24, so the two close on one power.
    124: Control(
        lambda watts, rated: {"OutWRte": _percent(watts, rated, -100), "InWRte": -_percent(watts, rated, -100)},
        lambda shown, rated: (
            shown["OutWRte"] * rated / 100 if shown.get("OutWRte", 1) == -shown.get("InWRte", 1) else None
        ),
        {"StorCtl_Mod": BOTH_LIMITS},
        lambda seconds: {"InOutWRte_RvrtTms": seconds},
        {"OutWRte": UNLIMITED, "InWRte": UNLIMITED},
        ((124, "WChaMax"),),
    ),
    # A ceiling on a solar inverter's power. On SMA's, Victron's dbus-fronius writes the ceiling and never the switch.
    123: Control(
        lambda watts, rated: {"WMaxLimPct": _percent(watts, rated, 0)},
        lambda shown, rated: shown["WMaxLimPct"] * rated / 100 if "WMaxLimPct" in shown else None,
        {"WMaxLim_Ena": 1},
        lambda seconds: {"WMaxLimPct_RvrtTms": seconds},
        {"WMaxLimPct": UNLIMITED},
        ((121, "WMax"), (120, "WRtg")),
        rests_at_zero=False,
    ),
}
