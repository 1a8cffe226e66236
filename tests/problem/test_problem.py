"""Problem files: what they accept, and what they say when they do not."""

import numpy as np
import pytest

import mflqr
from kit import plants
from kit.processes import write_problem
from mflqr.problem.problem import read_problem
from mflqr_sim.linear import LinearFleet
from mflqr_sim.settings import sim_settings


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drift": {"B1": [[1, 2, 3], [4, 5, 6]]}}, "drift.B1 has the wrong shape: it is 2×3 and must be 3×2"),
        ({"drift": {"A1": [[1, 2, 3], [4, 5]]}}, "drift.A1 has the wrong shape: its rows differ"),
        ({"cost": {"Q": [1, 2, 3]}}, "cost.Q has the wrong shape.*square"),
        ({"cost": {"Q": []}}, "cost.Q has the wrong shape"),
        ({"cost": {"R": [[1, np.nan], [0, 1]]}}, "cost.R holds NaN"),
        ({"cost": {"R": [[1, 0.5], [0, 1]]}}, r"cost.R must be symmetric.*\(1, 2\)"),
        ({"cost": {"R": [[True, 0], [0, 1]]}}, "cost.R must hold real numbers"),
        ({"cost": {"R": None}}, "cost.R is missing"),
        ({"cost": {"R": None, "r": 1}}, "unknown key cost.r; the nearest known key is R$"),
        ({"cost": {"Qbar": 1}}, "unknown key cost.Qbar; the nearest known key is Q_bar"),
        ({"lerning": {"window": 3}}, "unknown key lerning; the nearest known key is learning"),
        ({"link": {"agents": 3}}, r"unknown key link.agents; it belongs in \[fleet\]"),
        ({"noise": [{"A_2": 1}]}, r"unknown key noise\[1\].A_2; the nearest known key is A2"),
        ({"fleet": {"agents": 0}}, "fleet.agents must be greater than or equal to 1"),
        ({"fleet": {"agents": 2.5}}, "fleet.agents must be a valid integer"),
        ({"fleet": {"states": ["a", "b"]}}, "fleet.states has 2 entries"),
        ({"fleet": {"states": ["a", "b", "A"]}}, "must all differ"),
        ({"link": {"clock": "realtime"}}, "link.period is missing"),
        ({"link": {"clock": "realtime", "period": np.nan}}, "link.period must be a finite number"),
        ({"link": {"clock": "wall"}}, "link.clock must be 'lockstep'"),
        ({"link": {"quorum": 31}}, "link.quorum is 31"),
        ({"learning": {"probe": [1, 2, 3]}}, "learning.probe has the wrong shape"),
        ({"learning": {"probe": -1}}, "cannot be negative"),
        ({"safety": {"input_min": 1, "input_max": -1}}, "input_min must lie below"),
        ({"version": 3}, "format version 3"),
        ({"cost": 3}, "cost must be a table"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(mflqr.ProblemError, match=message):
        mflqr.define(**plants.paper(**changes))


def test_the_controller_does_not_read_the_drift(tmp_path):
    path = write_problem(tmp_path / "p.toml", plants.paper(drift={"A1": "nonsense", "what": 1}))
    assert read_problem(path, with_drift=False).drift is None
    with pytest.raises(mflqr.ProblemError, match=r"p\.toml: .*drift\.what"):
        mflqr.load(path)


def test_what_is_left_out_is_zero():
    problem = mflqr.define(cost={"Q": np.eye(2), "R": 1}, drift={"A1": np.eye(2), "B1": [1, 2]}, noise={"B2": [3, 4]})
    np.testing.assert_array_equal(problem.model.drift, [[[1, 0, 1], [0, 1, 2]]] * 2)
    np.testing.assert_array_equal(problem.model.noise, [[[[0, 0, 3], [0, 0, 4]]] * 2])
    np.testing.assert_array_equal(problem.setup.start, 0)


@pytest.mark.parametrize(
    ("sim", "message"),
    [
        ({"nois": 1}, "unknown key sim.nois; the nearest known key is noise"),
        ({"fault": [{"tick": 1, "A": 1}]}, r"unknown key sim.fault\[1\].A; the nearest known key is A1"),
        ({"initial_means": [[1, 2]]}, "sim.initial_means has the wrong shape"),
        ({"noise": -1}, "cannot be negative"),
    ],
)
def test_the_simulator_checks_its_table(sim, message):
    problem = mflqr.define(**plants.paper(sim=sim))
    with pytest.raises(mflqr.ProblemError, match=message):
        LinearFleet(problem, sim_settings(problem))
