"""Units as people write them, and the factor between two that differ only by a prefix."""

import re
import unicodedata

from mflqr.errors import ProblemError

PREFIXES = {"n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
SCALABLE = (
    "w",
    "wh",
    "va",
    "var",
    "v",
    "a",
    "ah",
    "hz",
    "s",
    "m",
    "g",
    "n",
    "nm",
    "pa",
    "bar",
    "j",
    "k",
    "l",
    "ω",
    "rad",
)
OTHERS = ("°c", "°f", "%", "°", "rpm", "psi", "ppm", "pu", "lx", "db", "m3", "m2", "min", "h", "d")
SPELLINGS = {
    "°C": ("c", "degc", "deg c", "° c", "oc", "celsius", "degrees c"),
    "°F": ("f", "degf", "deg f", "° f", "fahrenheit"),
    "%": ("pct", "percent", "%rh"),
    "°": ("deg", "degrees"),
    "W": ("watt", "watts"),
    "V": ("volt", "volts"),
    "A": ("amp", "amps"),
    "K": ("kelvin",),
    "Ω": ("ohm",),
    "s": ("sec", "secs", "second", "seconds"),
    "ms": ("msec", "millis", "millisecond", "milliseconds"),
    "us": ("usec", "micros", "microsecond", "microseconds"),
    "ns": ("nsec", "nanos", "nanosecond", "nanoseconds"),
    "min": ("mins", "minute", "minutes"),
    "h": ("hr", "hrs", "hour", "hours"),
    "d": ("day", "days"),
}
SECONDS = {"ns": 1e-9, "us": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_USUAL = {spelling: usual for usual, spellings in SPELLINGS.items() for spelling in spellings}


def tidy(unit: str) -> str:
    """In its usual spelling. It is empty for a dash, which stands for no unit."""
    unit = unicodedata.normalize("NFKC", unit).strip("[]() ")
    return _USUAL.get(unit.casefold(), unit) if unit.strip("-–") else ""


def is_known(unit: str) -> bool:
    def is_simple(part: str) -> bool:
        return part.casefold() in (*SCALABLE, *OTHERS) or (part[:1] in PREFIXES and part[1:].casefold() in SCALABLE)

    return all(is_simple(tidy(part)) for part in re.sub(r"\^?2$", "", tidy(unit)).split("/"))


def seconds_in(unit: str) -> float | None:
    return SECONDS.get(tidy(unit).casefold())


def factor(unit: str, wanted: str) -> float:
    """What a number in `unit` is multiplied by. ProblemError says why there is no such factor."""
    given = tidy(unit)
    target = tidy(wanted)
    if not given or not target or given == target:
        return 1.0
    for prefix, base in _splits(given):
        for target_prefix, target_base in _splits(target):
            if base == target_base:
                size = PREFIXES.get(target_prefix, 1.0)
                return _size_of(prefix, given, target, size) / size
    if given.casefold() == target.casefold():
        return 1.0
    raise ProblemError(f"is in {unit}, and the problem has {wanted}")


def _splits(unit: str) -> list[tuple[str, str]]:
    """The ways to read it as a prefix and a unit that takes one. A power, as in mm2, would scale differently."""
    ways = [("", unit), *[(unit[0], unit[1:])] * (unit[0] in PREFIXES)]
    return [(prefix, rest.casefold()) for prefix, rest in ways if rest.casefold().split("/")[0] in SCALABLE]


def _size_of(prefix: str, given: str, target: str, target_size: float) -> float:
    """In a name that is all in lower case, as in pv_mw, the m may have been a capital."""
    if prefix != "m" or given[1:] not in ("w", "wh", "va") or target_size < 1:
        return PREFIXES.get(prefix, 1.0)
    if target_size == 1:
        raise ProblemError(f"is in {given}, which may be m{target} or M{target}")
    return PREFIXES["M"]
