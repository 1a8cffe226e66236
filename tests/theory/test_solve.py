"""The solvers, against recorded cases and independent methods."""

import copy
import json
import tracemalloc
from itertools import pairwise

import cvxpy
import numpy as np
import pytest
import scipy.linalg
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mflqr
from kit import oracle, plants
from kit.processes import CASES
from mflqr.theory import lyapunov
from mflqr.theory.iteration import riccati_step
from mflqr.theory.model import pair
from mflqr.theory.riccati import relative_residual
from mflqr_sim.linear import LinearFleet
from mflqr_sim.settings import sim_settings

EXPECTED = json.loads((CASES / "expected.json").read_text())
REFUSALS = {
    "not-stabilisable": "not mean-square stabilisable",
    "bad-mean-weight": r"R \+ R_bar must be positive definite",
}
seeds, sizes = st.integers(0, 2**32), st.integers(1, 3)


def solved(tables):
    problem = mflqr.define(**tables)
    try:
        return problem, mflqr.solve(problem)
    except mflqr.AssumptionError:
        assert oracle.optimum(problem.model, steps=20_000) is None, "a plant that can be stabilised was refused"
        assume(False)


@pytest.mark.parametrize("case", EXPECTED)
def test_recorded_case(case):
    if "error" in EXPECTED[case]:
        with pytest.raises(mflqr.AssumptionError, match=REFUSALS[case]):
            mflqr.solve(mflqr.load(CASES / f"{case}.toml"))
        return
    result = mflqr.solve(mflqr.load(CASES / f"{case}.toml"))
    for name, value in EXPECTED[case].items():
        assert_allclose(getattr(result, name), value, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize(("agents", "radius"), [(None, 0.605), (30, 0.855), (16, 0.996), (8, 1.249), (4, 1.708)])
def test_the_papers_starting_gain_depends_on_the_fleets_size(agents, radius):
    tables = plants.paper(agents)
    result = mflqr.evaluate(mflqr.define(**tables), **tables["start"])
    assert result.radius == pytest.approx(radius, abs=1e-3)
    assert result.stable == (radius < 1) == np.isfinite(result.cost_per_tick(0.01))


def test_algorithms_1_and_2_agree_descend_and_converge():
    problem = mflqr.load(CASES / "paper.toml")
    first, second = mflqr.policy_iteration(problem), mflqr.primal_dual(problem)
    best = oracle.optimum(problem.model, dtype=np.longdouble)
    assert_allclose(first[0].F, problem.setup.start[0, :, : first[0].F.shape[1]])
    for one, two in zip(first, second, strict=True):
        for name in ("F", "F_bar", "P", "P_hat"):
            assert_allclose(getattr(one, name), getattr(two, name), rtol=1e-11, atol=1e-11)
        assert oracle.radius(problem.model, pair(one.F, one.F_bar)) < 1
    for iterates in (first, second):
        for earlier, later in pairwise(iterates):
            assert np.linalg.eigvalsh([earlier.P - later.P, earlier.P_hat - later.P_hat]).min() > -1e-12
        assert np.abs(pair(iterates[10].F, iterates[10].F_bar) - best).max() < 1e-14


@given(seeds, sizes, sizes, st.integers(2, 4), st.integers(0, 2))
def test_the_gain_is_that_of_the_lifted_fleet(seed, n, m, agents, channels):
    tables = plants.random_plant(np.random.default_rng(seed), n, m, agents, channels)
    _, result = solved(tables)
    assume(result.radius < 0.97)

    def lifted(table, key):
        return np.kron(np.eye(agents), table[key]) + np.kron(np.full((agents, agents), 1 / agents), table[f"{key}_bar"])

    drift = np.hstack([lifted(tables["drift"], "A1"), lifted(tables["drift"], "B1")])
    noises = [
        np.kron(np.diag(agent), np.eye(n)) @ np.hstack([lifted(table, "A2"), lifted(table, "B2")])
        for table in tables["noise"]
        for agent in np.eye(agents)
    ]
    weights, size = scipy.linalg.block_diag(lifted(tables["cost"], "Q"), lifted(tables["cost"], "R")), agents * n
    P = np.zeros((size, size))
    for _ in range(1500):
        X = weights + sum(G.T @ P @ G for G in [drift, *noises])
        K = -np.linalg.solve(X[size:, size:], X[size:, :size])
        P = np.vstack([np.eye(size), K]).T @ X @ np.vstack([np.eye(size), K])
    assert_allclose(lifted({"F": result.F, "F_bar": result.F_bar}, "F"), K, rtol=1e-7, atol=1e-8)

    closed = [G @ np.vstack([np.eye(size), K]) for G in [drift, *noises]]
    assert result.radius == pytest.approx(abs(np.linalg.eigvals(sum(np.kron(G, G) for G in closed))).max(), abs=1e-6)


@given(seeds, st.integers(1, 14), st.integers(1, 4))
def test_without_noise_or_coupling_it_is_scipys_lqr(seed, n, m):
    tables = plants.random_plant(np.random.default_rng(seed), n, m, None, channels=0, coupling=0)
    _, result = solved(tables)
    A, B, Q, R = (tables[table][key] for table, key in (("drift", "A1"), ("drift", "B1"), ("cost", "Q"), ("cost", "R")))
    P = scipy.linalg.solve_discrete_are(A, B, Q, R)
    assert_allclose(result.P, P, rtol=0, atol=1e-8 * abs(P).max())
    assert_allclose(result.F, -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A), rtol=1e-6, atol=1e-7)
    assert abs(result.F_bar).max() < 1e-7


@given(seeds, sizes, st.integers(2, 6))
@pytest.mark.slow
def test_the_predicted_cost_matches_a_simulation(seed, n, agents):
    tables = plants.random_plant(np.random.default_rng(seed), n, 2, agents, drift=0.6, noise=0.25)
    problem, result = solved({**tables, "sim": {"seed": seed, "noise": 1.0, "common_noise": 0.3}})
    assume(result.radius < 0.6)
    plant, cost, costs = LinearFleet(problem, sim_settings(problem)), tables["cost"], []
    for _ in range(3020):
        x = plant.states()
        u = x @ result.F.T + result.F_bar @ x.mean(axis=0)
        own = (np.sum(x @ cost["Q"] * x) + np.sum(u @ cost["R"] * u)) / agents
        costs.append(own + x.mean(0) @ cost["Q_bar"] @ x.mean(0) + u.mean(0) @ cost["R_bar"] @ u.mean(0))
        plant.step(u)
    batches = np.reshape(costs[20:], (30, -1)).mean(axis=1)
    assert abs(batches.mean() - result.cost_per_tick(1.0, 0.3)) < 4.5 * batches.std(ddof=1) / np.sqrt(30)


def test_the_cost_from_a_state_is_the_sum_along_its_path():
    tables = plants.random_plant(np.random.default_rng(0), 3, 2, 5, channels=0)
    problem = mflqr.define(**tables, sim={"noise": 0})
    result, plant, total = mflqr.solve(problem), LinearFleet(problem, sim_settings(problem)), 0
    predicted = result.cost_from(plant.states())
    for _ in range(500):
        u = plant.x @ result.F.T + result.F_bar @ plant.x.mean(axis=0)
        for rows, key in ((plant.x, "Q"), (u, "R")):
            mean = rows.mean(axis=0)
            total += np.sum(rows @ tables["cost"][key] * rows) / 5 + mean @ tables["cost"][f"{key}_bar"] @ mean
        plant.step(u)
    assert total == pytest.approx(predicted)


@given(seeds, sizes, sizes)
def test_no_callers_array_is_changed_or_kept(seed, n, m):
    tables = plants.random_plant(np.random.default_rng(seed), n, m, 5)
    untouched = copy.deepcopy(tables)
    problem, result = solved(tables)
    gain = result.F.copy()
    mflqr.evaluate(problem, gain, gain).cost_per_tick(1.0)
    mflqr.primal_dual(problem, 2)[-1].duality()
    np.testing.assert_equal(tables, untouched)
    np.testing.assert_equal(gain, result.F)
    tables["drift"]["A1"] *= 2
    np.testing.assert_equal(mflqr.solve(problem).F, result.F)


@pytest.mark.parametrize("case", ["paper", "paper-4"])
def test_duality_against_a_semidefinite_program(case):
    problem = mflqr.load(CASES / f"{case}.toml")
    model, duality = problem.model, mflqr.solve(problem).duality()
    s = 1 / (model.agents or np.inf)
    S = [cvxpy.Variable((5, 5), PSD=True) for _ in range(2)]
    made = sum(H @ part @ H.T for H, part in zip(model.noise[0], S, strict=True))
    flow = [
        S[i][:3, :3] == model.drift[i] @ S[i] @ model.drift[i].T + share * made + np.eye(3)
        for i, share in enumerate((1 - s, s))
    ]
    program = cvxpy.Problem(cvxpy.Minimize(sum(cvxpy.trace(model.weights[i] @ S[i]) for i in range(2))), flow)
    program.solve(solver="CLARABEL")
    assert duality.primal_value == pytest.approx(program.value, rel=1e-6)
    assert_allclose([duality.S, duality.S_hat], [part.value for part in S], atol=2e-4)
    P = [-(constraint.dual_value + constraint.dual_value.T) / 2 for constraint in flow]
    for i, X in enumerate((duality.X, duality.X_hat)):
        G, H = model.drift[i], model.noise[0, i]
        assert_allclose(X, model.weights[i] + G.T @ P[i] @ G + H.T @ ((1 - s) * P[0] + s * P[1]) @ H, rtol=1e-4)
    assert abs(duality.gap) < 1e-10
    assert max(duality.kkt.values()) < 1e-12


def test_a_gain_that_is_not_optimal_fails_stationarity_alone():
    tables = plants.paper()
    duality = mflqr.evaluate(mflqr.define(**tables), **tables["start"]).duality()
    assert duality.gap > 1
    assert [condition for condition, residual in duality.kkt.items() if residual > 1e-10] == ["stationarity"]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"cost": {"Q": -1}}, "Q must be positive semidefinite"),
        ({"cost": {"Q_bar": -2}}, r"Q \+ Q_bar must be positive semidefinite"),
        ({"cost": {"R": 0}}, "R must be positive definite"),
        ({"drift": {"B1": 0}}, "not mean-square stabilisable"),
        ({"drift": {"B1_bar": -1}}, "not mean-square stabilisable"),
        ({"cost": {"Q": 0}}, "not exactly detectable"),
        ({"cost": {"Q_bar": -1}}, "not exactly detectable"),
        ({"cost": {"Q": 0}, "drift": {"A1": 0.8}, "noise": [{"A2": 0.7}]}, "not exactly detectable"),
    ],
)
def test_the_broken_assumption_is_named(tables, message):
    plain = {"drift": {"A1": 1.2, "B1": 1}, "cost": {"Q": 1, "R": 1}}
    with pytest.raises(mflqr.AssumptionError, match=message):
        mflqr.solve(mflqr.define(**plants.merged(plain, **tables)))


def test_a_state_that_shows_only_through_the_noise_is_detectable():
    tables = {"drift": {"A1": np.diag([0.5, 1.1]), "B1": [0, 1]}, "cost": {"Q": np.diag([1, 0]), "R": 1}}
    assert mflqr.solve(mflqr.define(**tables, noise=[{"A2": [[0, 0.1], [0, 0]]}])).radius < 1
    with pytest.raises(mflqr.AssumptionError, match="detectable"):
        mflqr.solve(mflqr.define(**tables))


@pytest.mark.parametrize("n", [3, 12])
@given(seeds)
def test_units_a_trillion_apart_change_nothing(n, seed):
    rng = np.random.default_rng(seed)
    tables = plants.random_plant(rng, n, 3, 10)
    x, u = 10 ** rng.uniform(-6, 6, n), 10 ** rng.uniform(-6, 6, 3)
    (_, plain), scaled = solved(tables), mflqr.solve(mflqr.define(**plants.rescaled(tables, x, u)))
    assert_allclose(scaled.F_hat / np.outer(u, 1 / x), plain.F_hat, rtol=1e-6, atol=1e-7)
    assert scaled.radius == pytest.approx(plain.radius, abs=1e-6)


@pytest.mark.parametrize(("period", "noise"), [(1e-2, 0.3), (1e-4, 0.3), (1e-2, 0.6)])
def test_a_large_slow_plant_is_solved_without_kronecker_matrices(period, noise):
    n, rng = 40, np.random.default_rng(1)
    tables = plants.random_plant(rng, n, n // 2, 20, drift=period, noise=noise * np.sqrt(period))
    tables["drift"]["A1"] += (1 - period / 2) * np.eye(n)
    problem = mflqr.define(**tables)
    tracemalloc.start()
    result = mflqr.solve(problem)
    assert 0.98 < result.radius < 1
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n**4 / 4
    P = np.stack([result.P, result.P_hat])
    assert relative_residual(P, riccati_step(problem.model, P)[1]) < 1e-11


@given(seeds, st.integers(2, 6), st.sampled_from([0.5, 1.2]))
def test_matrix_free_methods_agree_with_kronecker_products(seed, n, size):
    model = mflqr.define(**plants.random_plant(np.random.default_rng(seed), n, 1, 3, 2, drift=size)).model
    K = np.zeros((2, 1, n))
    radius = oracle.radius(model, K)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lyapunov, "DENSE_LIMIT", 0)
        loop = lyapunov.ClosedLoop.of(model, K)
        assert loop.radius() == pytest.approx(radius, rel=1e-7)
        assert loop.is_stable() == (radius < 1)
        if radius < 1:
            assert_allclose(loop.solve(model.weights[:, :n, :n]), oracle.value(model, K), rtol=1e-7, atol=1e-8)


@given(seeds, st.integers(2, 10))
def test_a_first_gain_is_found_for_strongly_unstable_noisy_plants(seed, n):
    problem, result = solved(plants.random_plant(np.random.default_rng(seed), n, n, 4, drift=1.6, noise=0.35))
    assert oracle.radius(problem.model, pair(result.F, result.F_bar)) < 1
    assert max(result.duality().kkt.values()) < 1e-7


@pytest.mark.parametrize("weight", [1, 0])
def test_a_state_that_no_input_moves_is_named_and_leaving_it_out_works(weight):
    A = np.zeros((5, 5))
    A[0, 1], A[2, 3], A[1, 2], A[3, 2] = 1, 1, -2, 30

    def cart(n):
        return mflqr.define(
            fleet={"states": ["x", "v", "tilt", "rate", "sideways"][:n]},
            drift={"A1": A[:n, :n], "B1": [0, 1, 0, -3, 0][:n], "continuous": True},
            link={"period": 0.01},
            cost={"Q": np.diag([1, 1, 10, 1, weight][:n]), "R": 1},
        )

    with pytest.raises(mflqr.AssumptionError, match=r"no input moves sideways, .* leave it out"):
        mflqr.solve(cart(5))
    assert mflqr.solve(cart(4)).stable


@pytest.mark.parametrize("seed", range(20))
def test_a_weight_that_is_off_only_by_rounding_is_taken(seed):
    C = np.random.default_rng(seed).normal(size=(1, 4)).astype("f4")
    single, double = (
        mflqr.solve(mflqr.define(drift={"A1": 0.5 * np.eye(4), "B1": np.ones(4)}, cost={"Q": each.T @ each, "R": 1}))
        for each in (C, C.astype(float))
    )
    np.testing.assert_allclose(single.F, double.F, atol=1e-5)
