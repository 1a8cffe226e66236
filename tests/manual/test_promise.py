"""The page of the promise, and the table of detectors, against the code."""

import re
from math import log
from pathlib import Path

import pytest

from mflqr.kernel import ceiling, envelope, health
from mflqr.runtime.controller import KERNEL_SAVES
from mflqr.supervision.life import LIFE, WIDER
from mflqr.supervision.modes import TRANSITIONS

ROOT = Path(__file__).parents[2]
PROMISE = (ROOT / "docs" / "promise.md").read_text(encoding="utf-8")


def table_under(title):
    table = {}
    for row in re.findall(r"(?m)^\| .*`.* \|$", PROMISE.split(f"## {title}\n")[1].split("\n## ")[0]):
        before, _, events, after = (re.findall(r"`(.*?)`", cell) for cell in row.split("|")[1:-1])
        if before:
            steps = table[before[0]] = {}
        steps |= dict.fromkeys(events, *after)
    return table


@pytest.mark.parametrize(("title", "table"), [("Modes", TRANSITIONS), ("A gain's life", LIFE)])
def test_each_table_is_the_codes(title, table):
    assert table_under(title) == table


def test_its_numbers_are_the_codes_and_its_files_exist():
    for words in (
        f"passes {ceiling.EXCESS:g} times the worst",
        f"halves every {round(log(0.5, envelope.FADE), -1):g} ticks",
        f"in its first {envelope.FIRST_TICKS} ticks",
        f"is {health.FARTHER:g} times as far from its setpoint",
        f"The last {1000 * KERNEL_SAVES:g} ms",
        f"over {WIDER:g} times as many devices",
    ):
        assert words in PROMISE
    files = re.findall(r"`(\S+\.py)`", PROMISE)
    assert [(ROOT / "controller" / "mflqr" / name).exists() for name in files] == [True] * 21


def test_each_detector_names_a_test_that_exists():
    named = re.findall(r"`(test_\w+)`", (ROOT / "docs" / "reference" / "safety.md").read_text(encoding="utf-8"))
    tests = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    assert named
    assert [name for name in named if f"def {name}(" not in tests] == []
