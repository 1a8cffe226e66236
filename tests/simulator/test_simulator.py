"""The simulated plant."""

from typing import get_args

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mflqr
from kit import plants
from mflqr_protocol import Frame, Input, Stop
from mflqr_sim.devices import Devices
from mflqr_sim.linear import LinearFleet
from mflqr_sim.noise import DRAW
from mflqr_sim.paper.experiment import printed_tables
from mflqr_sim.settings import Distribution, sim_settings

SCALAR = {"fleet": {"agents": 2}, "cost": {"Q": 1, "R": 1}, "drift": {"A1": 0.5, "B1": 1}, "start": {"F": -0.25}}


def fleet(tables, **sim):
    problem = mflqr.define(**plants.merged(tables, sim=sim))
    return LinearFleet(problem, sim_settings(problem))


@pytest.mark.parametrize("distribution", get_args(Distribution))
def test_noise_has_mean_0_and_variance_1(distribution):
    draws = DRAW[distribution](np.random.default_rng(0), (400_000,))
    assert (draws.mean(), draws.var()) == pytest.approx((0, 1), abs=0.02)


def test_a_step_is_the_drift_plus_or_minus_the_noise_gain():
    tables = plants.paper(5)
    plant, u = fleet(tables, noise=0, distribution="binary"), np.arange(10.0).reshape(5, 2)
    x = plant.states()
    drift, gain = (
        x @ np.transpose(t[f"A{k}"])
        + t[f"A{k}_bar"] @ x.mean(0)
        + u @ np.transpose(t[f"B{k}"])
        + t[f"B{k}_bar"] @ u.mean(0)
        for t, k in ((tables["drift"], 1), (tables["noise"][0], 2))
    )
    assert_allclose(plant.step(u), u)
    assert_allclose(abs(plant.states() - drift), abs(gain))


def test_resets_go_through_the_papers_initial_states():
    problem = mflqr.define(**printed_tables())
    plant, table = LinearFleet(problem, sim_settings(problem)), problem.tables.sim
    assert np.shape(table["initial_means"]) == np.shape(table["initial_deviations"]) == (20, 3)
    for turn in range(21):
        offsets = plant.states() - table["initial_means"][turn % 20]
        assert_allclose(np.cross(offsets, table["initial_deviations"][turn % 20]), 0, atol=1e-10)
        assert [plant.step(np.zeros((30, 2))) is None for _ in range(10)] == [False] * 9 + [True]


@pytest.mark.parametrize(
    ("fault", "applied", "following"),
    [
        ({"A1": 0.25}, 2, 2.75),
        ({"A1": 0.25, "ticks": 5}, 2, 2.55),
        ({"actuator": 0.5}, 2, 1.5),
        ({"saturation": 0.5}, 0.5, 1),
    ],
)
def test_a_fault_begins_at_its_tick(fault, applied, following):
    plant = fleet(SCALAR, noise=0, initial_means=[1], initial_spread=0, fault=[{"tick": 1, **fault}])
    plant.step(np.full((2, 1), 0.5))
    assert_allclose(plant.states(), 1)
    assert_allclose(plant.step(np.full((2, 1), 2.0)), applied)
    assert_allclose(plant.states(), following)


def test_the_watchdog_holds_an_input_and_then_falls_back():
    problem = mflqr.define(**SCALAR, sim={"watchdog": 3})
    settings, codec = sim_settings(problem), problem.setup.codec
    devices = Devices(LinearFleet(problem, settings), problem, settings, "r")

    def applied_after(message=None):
        x = devices.x
        if message:
            devices.receive(Frame(b"0", codec.encode(message)))
        devices.advance()
        u = codec.decode(devices.frames()[0].payload).u
        return "fallback" if np.allclose(u, -0.25 * x) else u[0, 0]

    def answer(tick, run="r"):
        return Input(run, tick, 0, np.full((2, 1), 7.0), 0)

    assert [applied_after(message) for message in (answer(0), None, None, None)] == [7, 7, 7, "fallback"]
    assert applied_after(answer(0)) == applied_after(answer(5, "another run")) == "fallback"
    assert (applied_after(answer(6)), applied_after(Stop("bye"))) == (7, "fallback")
