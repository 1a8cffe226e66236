"""Margins on plants that are known exactly, against methods that share no code with them."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mflqr
from kit import loops
from kit.parts import Design
from mflqr.design.margins import margins_of
from mflqr.design.response import Plants, Readings
from mflqr.identify.belief import Draws
from mflqr.identify.equation import Chain, Equation, Load
from mflqr.identify.layout import Layout
from mflqr.identify.spectra import Grid
from mflqr.problem.stored import stored_text
from mflqr.problem.truth import Truth
from mflqr.settings.margins import Margins
from mflqr.theory.model import padded
from mflqr.theory.units import Units


def known_loop(seed):
    """A random plant, often unstable, with a declared delay, under a stable gain that is not its optimum."""
    rng = np.random.default_rng([12, seed])
    n, m, delay = int(rng.integers(2, 5)), int(rng.integers(1, 3)), int(rng.integers(0, 3))
    A, B = rng.standard_normal((n, n)) / np.sqrt(n), rng.standard_normal((n, m))
    tables = {"fleet": {"agents": 4, "delay": delay}, "cost": {"Q": np.eye(n), "R": np.eye(m)}}
    truth = Truth(mflqr.define(**tables, drift={"A1": A, "B1": B}))
    drift, size = truth.model.drift[0], truth.space.size
    weights = np.diag(10 ** rng.uniform(-2, 1, size)), np.diag(10 ** rng.uniform(-2, 1, m))
    K = -control.dlqr(drift[:, :size], drift[:, size:], *weights)[0]
    return truth, A, B, np.stack([np.pad(K, [(0, 0), (0, n + 1)])] * 2)


def independent_loop(truth, A, B, gain):
    """The plant has a delay of its own, and the law a copy of the inputs on their way."""
    (n, m), delay = B.shape, truth.setup.registers.delay
    plant, to_plant, C = loops.plant_of(Design(A, B, np.zeros(n), 1, delay=delay))
    K = np.hstack([gain[0, :, :n] @ C, gain[0, :, n : truth.space.size]])
    queue = np.hstack([np.zeros((m * delay, len(plant))), np.eye(m * delay, k=-m)]) + np.eye(m * delay, m) @ K
    step = np.vstack([np.pad(plant, [(0, 0), (0, m * delay)]), queue])
    return loops.Loop(step, np.pad(to_plant, [(0, m * delay), (0, 0)]), K, None, None, None)


def found_margins(truth, A, B, gain):
    setup, (n, m) = truth.setup, B.shape
    layout = Layout(setup.registers, (4,), (), (), Units.near(np.ones(n + m), n), setup.known)
    chains, theta = tuple(map(Chain, range(n + m))), np.hstack([A - np.eye(n), B])[None]
    equations = tuple(Equation(0, half, tuple(range(n)), chains, theta, Load()) for half in range(2))
    draws = Draws(equations, np.zeros((2, 1, layout.one + 1, n)), setup.registers.delay)
    return margins_of(
        Plants.of(Readings(layout, Grid.of(512, False)), [draws]).under(
            layout.working(padded(gain, setup.registers.width))
        )
    )[:, 0, 0]


@pytest.mark.parametrize("seed", range(12))
def test_the_margins_are_where_the_loop_goes_unstable(seed):
    case = known_loop(seed)
    assert_allclose(found_margins(*case), loops.margins(independent_loop(*case)), rtol=0.02, atol=0.02)


def test_an_unstable_loop_has_no_margins():
    *plant, gain = known_loop(0)
    assert not found_margins(*plant, 30 * gain).any()


@pytest.mark.parametrize(
    ("given", "meant"),
    [(True, Margins(6, 30, 1)), (False, None), ({"phase_deg": 45, "delay_ticks": 0.5}, Margins(6, 45, 0.5))],
)
def test_the_setting_is_read_and_kept_with_a_run(tmp_path, given, meant):
    problem = mflqr.define(cost={"Q": 1, "R": 1}, safety={"margins": given})
    (tmp_path / "run.toml").write_text(stored_text(problem), encoding="utf-8")
    assert problem.setup.safety.margins == mflqr.load(tmp_path / "run.toml").setup.safety.margins == meant


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (6, "safety.margins must be true, false, or a table with gain_db"),
        ({"gain": 6}, "the nearest known key is gain_db"),
        ({"phase_deg": -30}, "safety.margins.phase_deg must be greater than or equal to 0"),
    ],
)
def test_a_bad_setting_is_named(given, words):
    with pytest.raises(mflqr.ProblemError, match=words):
        mflqr.define(cost={"Q": 1, "R": 1}, safety={"margins": given})
