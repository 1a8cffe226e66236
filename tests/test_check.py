"""`mflqr check`."""

import re

import numpy as np
import pytest

import mflqr
from benchmarks import plants
from mflqr.operator.survey import Survey
from mflqr_protocol import Via
from tests.bench import REALTIME, SCALAR, state
from tests.processes import write_problem


def findings(fourth):
    """Three healthy devices at 1 Hz, and what the fourth sends on each tick, with its delay."""
    survey = Survey(mflqr.define(**plants.merged(SCALAR, link=REALTIME, safety={"state_max": 9})).setup)
    for tick in range(10):
        for agent in range(3):
            survey.hear(state(tick, 1, agent, u=0), tick)
        for frame, delay in fourth(tick):
            survey.hear(frame, tick + delay)
    return "\n".join(survey.findings())


@pytest.mark.parametrize(
    ("fourth", "finding"),
    [
        (lambda k: [(state(k, 1, 3, u=0), 0)], "^$"),
        (lambda k: [], "^agent 3: not heard$"),
        (lambda k: [(state(k, 1, 3), 0)], "agent 3: no state has `u`"),
        (lambda k: [(state(k, np.nan, 3, u=0), 0)], "agent 3: a value is NaN"),
        (lambda k: [(state(k, 10, 3, u=0), 0)], "outside the limits"),
        (lambda k: [(state(k, 1, 3, u=0, run=str(k)), 0)], "`run` changed"),
        (lambda k: [(state(k + 500, 1, 3, u=0), 0)], "500 apart"),
        (lambda k: [(state(2 * k, 1, 3, u=0), 0)], "not the 1 Hz"),
        (lambda k: [(state(k, 1, 3, u=0), 0.8)], "longer than link.deadline"),
        (lambda k: [(state(k, 1, 3, u=0), 0)] * 2, "came twice"),
        (lambda k: [(state(k, 1, 4, u=0), 0)], r"do not fit a fleet of 4 \(10×\)"),
        (lambda k: [(state(k, 1, 3)._replace(via=Via.RETAINED), 0)], "state/3 is refused: it was retained"),
        (lambda k: [(state(k, 1, 3, type="hello"), 0)], "asks for ticks"),
    ],
)
def test_it_says_what_is_wrong(fourth, finding):
    assert re.search(finding, findings(fourth))


def test_it_lists_the_senders_and_commands_none(processes, tmp_path, wire):
    sim = {"block": 10, "dropout": [{"tick": 0, "ticks": 10**6, "first": 20}]}
    file = write_problem(
        tmp_path / "p.toml", plants.paper(link={"url": wire.url, "clock": "realtime", "period": 0.02}, sim=sim)
    )
    plant = processes.simulator(file)
    plant.expect("Simulating")
    done = processes.complete("check", file, "--seconds", 2)
    assert re.search(r"agents 10–19 +packed .* Hz .* ms", done.stdout)
    assert "agents 20–29: not heard" in done.stdout
    assert done.returncode == 1
    assert "controller drives" not in plant.output
