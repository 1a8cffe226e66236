"""The three ways in which a SunSpec device takes a power, as data. Watts are positive when the device delivers them."""

from collections.abc import Callable
from dataclasses import dataclass

from mflqr.bridges.sunspec.points import WATTS

Points = dict[str, float]  # in watts, percent or seconds
BOTH_LIMITS = 0b11  # StorCtl_Mod


@dataclass(frozen=True)
class Control:
    """Each function takes the device's rated power in watts last. Each dict is one request, to neighbouring points."""

    requests: Callable[[float, float], list[Points]]  # for a power
    in_force: Callable[[Points, float], float | None]  # the power that the points show, if they set one
    timer: Callable[[int], Points]  # arms the device's own timer for so many seconds
    switch: str  # the point that is 0 while the device is on its own control
    ratings: tuple[tuple[int, str], ...] = ()  # where its rated power may be read
    rests_at_zero: bool = True


def _percent(watts: float, rated: float, lowest: float) -> float:
    return min(max(100 * watts / rated, lowest), 100)


CONTROLS = {
    # A setpoint.
    704: Control(
        lambda watts, _: [{"WSetEna": 1, "WSetMod": WATTS, "WSet": watts}],
        lambda shown, _: shown.get("WSet") if (shown.get("WSetEna"), shown.get("WSetMod")) == (1, WATTS) else None,
        lambda seconds: {"WSetRvrt": 0, "WSetEnaRvrt": 1, "WSetRvrtTms": seconds},
        "WSetEna",
    ),
    # Limits on discharging and on charging. A negative one forces the other direction, as on Fronius inverters, so
    # the two close on one power.
    124: Control(
        lambda watts, rated: [
            {"OutWRte": _percent(watts, rated, -100), "InWRte": -_percent(watts, rated, -100)},
            {"StorCtl_Mod": BOTH_LIMITS},
        ],
        lambda shown, rated: (
            shown["OutWRte"] * rated / 100
            if shown.get("StorCtl_Mod") == BOTH_LIMITS and shown.get("OutWRte", 1) == -shown.get("InWRte", 1)
            else None
        ),
        lambda seconds: {"InOutWRte_RvrtTms": seconds},
        "StorCtl_Mod",
        ((124, "WChaMax"),),
    ),
    # A ceiling on a solar inverter's power. Some take a new one only when it is enabled again.
    123: Control(
        lambda watts, rated: [{"WMaxLimPct": _percent(watts, rated, 0)}, {"WMaxLim_Ena": 1}],
        lambda shown, rated: shown.get("WMaxLimPct", 100) * rated / 100 if shown.get("WMaxLim_Ena") == 1 else None,
        lambda seconds: {"WMaxLimPct_RvrtTms": seconds},
        "WMaxLim_Ena",
        ((121, "WMax"), (120, "WRtg")),
        rests_at_zero=False,
    ),
}
