"""Margins and the descent on plants that are known exactly, against methods that share no code with them."""

import control
import numpy as np
import pytest
from mflqr.design.perturbed import Changes, Opened
from mflqr.theory.form import Form
from mflqr.theory.plants import Plants
from numpy.testing import assert_allclose

import mflqr
from kit import loops, oracle, plants
from kit.parts import Design
from mflqr.design.descent import Term, least_cost
from mflqr.design.margins import LoopMargins, margins_of
from mflqr.design.plausible import batch_of_one
from mflqr.design.response import Loops
from mflqr.problem.stored import stored_text
from mflqr.problem.truth import Truth
from mflqr.settings.margins import Margins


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


def exact_plants(truth):
    size = truth.space.size
    return Plants(batch_of_one(truth.model), np.eye(size + len(truth.space.forces), size), np.stack([np.eye(size)] * 2))


@pytest.mark.parametrize("seed", range(12))
def test_the_margins_are_where_the_loop_goes_unstable(seed):
    truth, A, B, gain = known_loop(seed)
    found = margins_of(Loops(truth.space, truth.model, gain))
    true = loops.margins(independent_loop(truth, A, B, gain))
    assert_allclose([found.gain_db[0], found.phase_deg[0], found.delay_ticks[0]], true, rtol=0.02, atol=0.02)


def test_an_unstable_loop_has_no_margins():
    truth, _, _, gain = known_loop(0)
    assert not np.any(margins_of(Loops(truth.space, truth.model, 30 * gain)))


@pytest.mark.parametrize("seed", range(6))
def test_a_changed_plant_is_held_within_a_margin_and_lost_beyond_it(seed):
    truth, _, _, gain = known_loop(seed)
    found = margins_of(Loops(truth.space, truth.model, gain))
    opened, m = Opened.of(truth.space, exact_plants(truth)), truth.model.m

    def are_held(share):
        changes = Changes.at_the_margins(LoopMargins(*(share * each for each in found[:3]), np.zeros(2)), m)
        ways = [changes, changes.one_input_at_a_time()]
        return np.concatenate([opened.changed(each).are_held_by(gain) for each in ways]).reshape(-1, 4).all(axis=0)

    has_a_limit = np.array(found)[:3, 0] < [60, 60, 180]
    assert are_held(0.97).all()
    assert not are_held(1.03)[:3][has_a_limit].any()


@pytest.mark.parametrize("ticks", [1, 2])
def test_a_plant_with_more_delay_has_the_poles_of_one_that_is_built_so(ticks):
    truth, A, B, gain = known_loop(3)
    n, m = B.shape
    gain[..., n:] = 0.0
    changes = Changes(np.ones((1, 2, m)), np.full((1, 2, m), float(ticks)))
    radius = Opened.of(truth.space, exact_plants(truth)).changed(changes).loop(gain).radius()
    plant, to_plant, C = loops.plant_of(Design(A, B, np.zeros(n), 1, delay=truth.setup.registers.delay + ticks))
    assert radius == pytest.approx(np.abs(np.linalg.eigvals(plant + to_plant @ gain[0, :, :n] @ C)).max() ** 2)


def test_on_the_papers_plant_the_descent_finds_the_papers_optimum_from_an_unstable_gain():
    problem = mflqr.define(**plants.paper())
    exact = exact_plants(Truth(problem))
    best, none = oracle.optimum(problem.model), np.zeros((2, problem.model.m, len(exact.sees)))
    assert oracle.radius(problem.model, 0 * best) > 1
    gain, held = least_cost([Term((exact,), 1.0)], [none], Form(np.ones(none.shape, dtype=bool)))
    assert held
    costs = [oracle.cost_per_tick(problem.model, K, 1.0) for K in (gain[..., : problem.model.n], best)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-3)


def test_a_plant_that_no_gain_can_hold_is_given_up_and_the_rest_are_kept():
    def scalar(A, B):
        return exact_plants(Truth(mflqr.define(fleet={"agents": 2}, cost={"Q": 1, "R": 1}, drift={"A1": A, "B1": B})))

    terms = [Term((scalar(0.5, 1.0),), 1.0), Term((scalar(1.5, 0.0),), 0.01)]
    gain, held = least_cost(terms, [np.zeros((2, 1, 3))], Form(np.ones((2, 1, 3), dtype=bool)))
    assert len(held) == 1
    assert gain[0, 0, 0] == pytest.approx(-control.dlqr(0.5, 1, 1, 1)[0].item(), abs=0.02)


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
