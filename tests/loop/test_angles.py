"""States that wrap around."""

import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose

import mflqr
from kit import plants
from mflqr.library.folders import held
from mflqr.problem.stored import stored_text
from mflqr.supervision.messages import Entry
from tests.export.test_export import inputs_in_c

HEADINGS = {
    "fleet": {"agents": 4, "states": ["heading", "rate"], "state_units": ["rad", "rad/s"], "angles": "heading"},
    "cost": {"Q": np.diag([10, 0.3]), "R": 0.1},
    "start": {"F": [[-1, -0.5]]},
    "safety": {"input_min": -5, "input_max": 5},
}


def wrapped(rows):
    return np.c_[(rows[:, 0] + np.pi) % (2 * np.pi) - np.pi, rows[:, 1]]


def steered(law, goal, ticks, sensor_noise=0.0):
    """Each tick's readings, setpoints and inputs, as the controller has them, and the true error of the heading."""
    rng, x, found = np.random.default_rng(0), np.zeros((4, 2)), []
    for tick in range(ticks):
        r = np.tile([goal(tick), 0.0], (4, 1))
        read = wrapped(x + sensor_noise * rng.normal(size=(4, 2)))
        u = law(read, r=wrapped(r))
        found.append((read, wrapped(r), u, x[:, 0] - r[:, 0]))
        x = x @ np.array([[1, 0], [0.1, 0.9]]) + u * [0.005, 0.1] + rng.normal(size=(4, 2)) * [0.002, 0.02]
    return [np.array(each) for each in zip(*found, strict=True)]


def test_a_heading_is_held_just_short_of_half_a_turn():
    controller = mflqr.Controller(mflqr.define(**HEADINGS))
    readings, _, _, errors = steered(controller.step, lambda tick: np.clip((tick - 500) * 0.02, 0, 3.13), 1000)
    assert readings[-200:, :, 0].min() < -3
    assert np.abs(errors).max() < 0.5
    assert not any(note.startswith("fallback") for note in controller.notes)


@pytest.mark.slow
def test_a_law_with_history_follows_a_setpoint_round_and_round_and_so_does_its_c(tmp_path):
    problem = mflqr.define(**plants.merged(HEADINGS, learning={"history": 2, "episodes": 1}))
    controller = mflqr.Controller(problem)
    readings, setpoints, inputs, errors = steered(controller.step, lambda tick: 0.02 * tick, 2000, 0.01)
    assert (controller.law["trial"], "H" in controller.law) == ("passed", True)
    assert np.abs(errors[-700:]).max() < 0.2
    with held(tmp_path / "run", problem) as folder:
        folder.save(controller._loop.memory)
        for line in controller.journal:
            folder.write(Entry(line))
    ticks = zip(readings[1:], inputs[:-1], setpoints[1:], [None] * 1999, strict=True)
    assert_allclose(inputs_in_c(tmp_path / "run", ticks)[-700:], inputs[-700:], atol=1e-9)


@pytest.mark.slow
def test_a_log_that_wraps_gives_the_gain_of_one_that_does_not():
    def proposed(goal):
        rng = np.random.default_rng(1)

        def dithered(x, r):
            return wrapped(x - r) @ np.array([[-1], [-0.5]]) + 0.3 * rng.normal(size=(4, 1))

        x, _, u, _ = steered(dithered, lambda tick: goal, 700)
        rows = {"tick": np.repeat(np.arange(600), 4), "agent": np.tile(np.arange(4), 600)}
        rows |= {"heading": x[100:, :, 0].ravel(), "rate": x[100:, :, 1].ravel(), "u1": u[100:].ravel()}
        problem = mflqr.define(**plants.merged(HEADINGS, fleet={"state_setpoints": [goal, 0]}))
        return mflqr.learn(problem, pandas.DataFrame(rows))

    assert_allclose(proposed(3.13).F, proposed(0.0).F, rtol=0.01)


@pytest.mark.parametrize(
    ("unit", "angles", "turn"), [("", ["x1"], 2 * np.pi), ("°", "X1", 360), ("counts", {"x1": 4096}, 4096)]
)
def test_a_turn_comes_from_the_unit_or_is_given_and_is_kept_with_a_run(tmp_path, unit, angles, turn):
    tables = {"fleet": {"agents": 1, "state_units": unit, "angles": angles}, "cost": {"Q": 1, "R": 1}}
    (tmp_path / "run.toml").write_text(stored_text(mflqr.define(**tables, start={"F": -1})), encoding="utf-8")
    controller = mflqr.Controller(mflqr.load(tmp_path / "run.toml"))
    assert controller.step([-0.45 * turn], r=[0.45 * turn]) == pytest.approx(-0.1 * turn)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fleet": {"angles": "yaw"}}, "fleet.angles names 'yaw', and the states are heading, rate"),
        ({"fleet": {"angles": "rate"}}, "whose unit rad/s is not rad, deg or turn"),
        ({"fleet": {"angles": 3}}, "fleet.angles must be a list of states, or a table"),
        ({"fleet": {"ratings": 2, "rated": "heading"}}, "is an angle, and so has no rating"),
        ({"safety": {"state_max": 3}}, "goes all the way round, and can have no limits"),
    ],
)
def test_what_cannot_be_an_angle_is_named(changes, words):
    with pytest.raises(mflqr.ProblemError, match=words):
        mflqr.define(**plants.merged(HEADINGS, **changes))
