"""The numbers in a table's cells, as people save them. Errors name the line; the caller adds the file."""

import re
from collections import Counter
from collections.abc import Iterable
from math import inf, isfinite, nan

from mflqr.errors import ProblemError
from mflqr.tables import units

GAP = inf  # a cell that says that there is no value. An empty one is NaN, and may mean "as before"
GAP_WORDS = frozenset(
    {
        *("-", "--", "---", "?", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "nil", "\\n", "undefined"),
        *("unavailable", "unknown", "missing", "no data", "nodata", "offline", "bad", "invalid", "error", "err"),
        *("timeout", "i/o timeout", "comm fail", "not available", "disconnected", "<na>", "(null)"),
        *("#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!"),
    }
)
SWITCH_WORDS = {"on": 1.0, "true": 1.0, "off": 0.0, "false": 0.0, "heating": 1.0, "idle": 0.0, "cooling": -1.0}
LONGEST_CELL = 100  # characters
TIDY = str.maketrans(
    {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\ufeff": None, "\x1a": None, "\u200b": None}
)
_NUMBER = re.compile(r"(?P<digits>[+-]?(?:\d(?:[\d.,'’]| (?=\d))*|[.,]\d+))(?P<power>[eE][+-]?\d+)? ?(?P<unit>\D.*)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ '’.,])\d{3}(\1\d{3})*(?!\1)(?P<fraction>[.,]\d*)?")
_OTHER = {".": ",", ",": "."}


class Numbers:
    """Reads the numbers of one file. It must keep to one decimal mark, which tells 1.234 from 1,234."""

    def __init__(self, delimiter: str = "", mark: str = "") -> None:
        self.mark = mark
        self._delimiter = delimiter
        self._example = "log.decimal"

    def survey(self, rows: Iterable[tuple[int, list[str]]]) -> None:
        """Find the decimal mark from the cells that can be read in only one way."""
        votes = Counter[str]()
        examples = dict[str, str]()
        hundreds = set[int]()
        round_groups = dict[int, str]()
        for line, row in rows if not self.mark else ():
            for column, cell in enumerate(row):
                if not (found := _parts(cell)):
                    continue
                digits = found["digits"]
                if mark := _sure_mark(digits, bool(found["power"])):
                    votes[mark] += 1
                    examples.setdefault(mark, f"{cell!r} on line {line}")
                elif re.fullmatch(r"[+-]?[1-9]\d\d", digits):
                    hundreds.add(column)
                elif re.fullmatch(r".*[.,]\d\d0", digits):
                    round_groups[column] = digits[-4]
        # Beside 950, a decimal fraction would not be written as 1,200.
        separators = {round_groups[column] for column in hundreds & round_groups.keys()}
        if votes:
            self.mark = votes.most_common(1)[0][0]
            self._example = examples[self.mark]
        elif separators == {","} or (separators == {"."} and self._delimiter == ";"):
            self.mark = _OTHER[separators.pop()]
            self._example = "the thousands above it"

    def read(self, cell: str, line: int) -> tuple[float, str]:
        """The value, and any unit after it. ValueError if it is no number at all."""
        cell = cell.strip()
        if not cell or (word := cell.lower()) in GAP_WORDS or word.lstrip("+-") in ("inf", "infinity"):
            return GAP if cell else nan, ""
        if word in SWITCH_WORDS:
            return SWITCH_WORDS[word], ""
        if not (found := _parts(cell)):
            raise ValueError(cell)
        digits = found["digits"]
        power = found["power"] or ""
        grouped = _GROUPED.fullmatch(digits)
        mark = _sure_mark(digits, bool(power))
        if not mark and grouped and grouped[1] in _OTHER:
            mark = self._mark_of_a_single_group(cell, grouped[1], line)
        if mark and not self.mark and _sure_mark(digits, bool(power)):
            self.mark = mark
            self._example = f"{cell!r} on line {line}"
        if mark and self.mark and mark != self.mark:
            raise ProblemError(
                f"line {line}: {cell!r} and {self._example} cannot both have a decimal mark; "
                "save the file with one kind, and without thousands separators"
            )
        if grouped and grouped[1] != mark:
            digits = digits.replace(grouped[1], "")
        value = float(digits.replace(",", ".") + power)
        return value if isfinite(value) else GAP, found["unit"] or ""

    def _mark_of_a_single_group(self, cell: str, separator: str, line: int) -> str:
        """Of a number such as 1,200. Between semicolons, a comma is too often a decimal mark to pass for another."""
        if separator == "," and not self.mark:
            raise ProblemError(
                f"line {line}: {cell!r} is ambiguous, since its comma may be a decimal mark or separate thousands; "
                'save it without thousands separators or, for a log, set log.decimal to "," or "."'
            )
        is_doubtful = separator == "," and self._delimiter == ";" and self._example.startswith("'")
        return separator if is_doubtful or not self.mark else self.mark


def _parts(cell: str) -> re.Match[str] | None:
    """A spreadsheet's ways to keep a number as text are taken off."""
    text = cell.removeprefix("'").removeprefix('="').removesuffix('"')
    return _NUMBER.fullmatch(text) if len(text) <= LONGEST_CELL else None


def _sure_mark(digits: str, has_power: bool) -> str:
    """The decimal mark that these digits prove, if they prove one."""
    if (grouped := _GROUPED.fullmatch(digits)) and not has_power:
        if grouped["fraction"]:
            return grouped["fraction"][0]
        return _OTHER.get(grouped[1], "") if grouped[2] else ""
    marks = [each for each in digits if each in _OTHER]
    return marks[0] if len(marks) == 1 else ""


def is_number(cell: str) -> bool:
    """Whether it is written as one, with or without a unit."""
    found = _parts(cell)
    return found is not None and (not found["unit"] or units.is_known(found["unit"]))


def is_comment(row: list[str]) -> bool:
    return row[0].startswith(("#", "%")) and row[0].lower() not in GAP_WORDS
