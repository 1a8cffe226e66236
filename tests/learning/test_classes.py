"""Fleets of several classes: solved, declared, found from the data, and added to."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import mflqr
from kit import fleets, metered, plants
from kit.cases import BEST_FOR_CARTS, CART, carts, one_of, said
from kit.parts import Design
from kit.rig import Rig

MOTORS = {
    "fleet": {"agents": 9, "classes": ["small"] * 4 + ["large"] * 5},
    "cost": {"Q": 1, "R": 0.1},
    "start": {"F": -0.1},
    "drift": {"A1": 0.9, "classes": {"small": {"B1": 0.3}, "large": {"B1": 1.5, "A1_means": {"small": 0.2}}}},
    "sim": {"noise": 0.1, "common_noise": 0.05},
    "learning": {"episodes": 4, "history": 0},
    "safety": {"margins": False},
}


def lifted_optimum(tables, labels):
    """Value iteration on the states of all agents at once."""
    agents, drift, cost = len(labels), tables["drift"], tables["cost"]
    everyone, names = np.full((agents, agents), 1 / agents), list(drift["classes"])
    member = {name: np.array(labels) == name for name in names}

    def whole(letter):
        M = block_diag(*(drift["classes"][name][f"{letter}1"] for name in labels))
        M = M + np.kron(everyone, drift[f"{letter}1_bar"])
        for name in names:
            for other, coupling in drift["classes"][name][f"{letter}1_means"].items():
                M += np.kron(np.outer(member[name], member[other]) / member[other].sum(), coupling)
        return M

    def paired(table, key):
        return np.kron(np.eye(agents), table[key]) + np.kron(everyone, table[f"{key}_bar"])

    G, n = np.hstack([whole("A"), whole("B")]), len(cost["Q"])
    W = np.block([[paired(cost, "Q"), paired(cost, "N")], [paired(cost, "N").T, paired(cost, "R")]])
    H, own = (
        np.hstack([paired(tables["noise"][0], key) for key in ("A2", "B2")]),
        np.kron(np.eye(agents), np.ones((n, n))),
    )
    P, side = 0 * own, agents * n
    for _ in range(5000):
        X = W + G.T @ P @ G + H.T @ (own * P) @ H  # each agent has its own noise
        K = -np.linalg.solve(X[side:, side:], X[side:, :side])
        before, P = P, X[:side, :side] + X[:side, side:] @ K
        P = (P + P.T) / 2
        if np.abs(P).max() > 1e9:
            break
        if np.abs(P - before).max() < 1e-13 * np.abs(P).max():
            return K
    return None


def written_out(classes, labels):
    """The law of docs/reference/law.md, as one matrix on the states of all agents."""
    K = 0.0
    for name, gain in classes.items():
        member = (np.array(labels) == name) * 1.0
        K = K + np.kron(np.diag(member) - np.outer(member, member) / member.sum(), gain["F"])
        for other, on_mean in zip(classes, gain["F_means"], strict=True):
            theirs = np.array(labels) == other
            K = K + np.kron(np.outer(member, theirs) / theirs.sum(), on_mean)
    return K


@given(st.integers(0, 2**32), st.lists(st.integers(1, 4), min_size=2, max_size=3), st.integers(1, 2), st.integers(1, 2))
def test_the_gain_is_that_of_the_lifted_problem(seed, sizes, n, m):
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat(list("abc")[: len(sizes)], sizes)).tolist()
    tables = plants.random_plant(rng, n, m, len(labels))
    tables["fleet"]["classes"] = labels
    tables["cost"] |= {"N": 0.05 * rng.uniform(-1, 1, (n, m)), "N_bar": 0.02 * rng.uniform(-1, 1, (n, m))}
    tables["drift"]["classes"] = {}
    for name in dict.fromkeys(labels):
        own = {key: plants.random_plant(rng, n, m, 1)["drift"][key] for key in ("A1", "B1")}
        means = {
            f"{key}_means": {k: 0.2 * rng.standard_normal(M.shape) for k in sorted(set(labels))}
            for key, M in own.items()
        }
        tables["drift"]["classes"][name] = own | means
    best = lifted_optimum(tables, labels)
    assume(best is not None)
    assert_allclose(written_out(mflqr.solve(mflqr.define(**tables)).classes, labels), best, atol=1e-8)


def last_law(rig):
    line = [line for line in rig.journal if line["applied"]][-1]
    return {each["name"]: each for each in line["classes"]}


@pytest.mark.slow
def test_declared_classes_learn_their_own_gains_and_their_coupling():
    rig, labels = Rig(MOTORS).learn(), MOTORS["fleet"]["classes"]
    best = mflqr.solve(mflqr.define(**MOTORS)).classes
    assert best["large"]["F_means"][0] < -0.1
    assert_allclose(written_out(last_law(rig), labels), written_out(best, labels), atol=0.06)


@pytest.mark.slow
def test_three_sizes_of_motor_are_found_and_each_gets_its_gain():
    sizes, A, Q, R = np.array([0.3, 1.0, 3.0]), np.array([[0.95]]), np.eye(1), np.array([[0.05]])
    design = Design(A, np.eye(1), np.array([0.1]), 18, strengths=np.repeat(sizes, 6)[:, None])
    rig, _ = metered.driven(fleets.Composed("motor", (), design, Q, R, np.array([[-0.05]]), np.inf))
    found = last_law(rig).values()
    assert [each["agents"] for each in found] == [6, 6, 6]
    best = [fleets.lqr(A, size * np.eye(1), Q, R).item() for size in sizes]
    assert_allclose(sorted(each["F"][0][0] for each in found), best, rtol=0.1)


@pytest.mark.slow
def test_an_odd_cart_gets_a_gain_of_its_own():
    composed = carts(**one_of(8, 5, 4))
    rig, _ = metered.driven(composed)
    assert any("agent 5" in reason for reason in said(rig, "regrouped"))
    usual, odd = last_law(rig).values()
    assert_allclose(usual["F"], BEST_FOR_CARTS, rtol=0.1)
    assert_allclose(odd["F"], fleets.lqr(CART.A, 4 * CART.B, composed.Q, composed.R), rtol=0.15)


@pytest.mark.slow
def test_devices_that_differ_by_a_rating_are_one_class():
    ratings = np.array([1, 1, 4, 4, 10, 10])
    composed = carts(agents=6, strengths=1 / ratings[:, None])
    tables = plants.merged(composed.tables, fleet={"ratings": ratings}, safety={"input_min": None, "input_max": None})
    rig, _ = metered.driven(composed, 900, tables)
    assert not any(line.get("classes") or line.get("on_start") for line in rig.journal)
    assert_allclose(rig.gain[0], BEST_FOR_CARTS, rtol=0.1)


@pytest.mark.parametrize("added", [["small", "large"], ["new", "new"]])
@pytest.mark.slow
def test_agents_are_added_without_losing_what_was_learned(added):
    first = Rig(plants.merged(MOTORS, learning={"episodes": 2})).learn()
    memory, gain = first.loop.memory, first.gain.copy()
    ticks = memory.study.knowledge.record.ticks
    more = plants.merged(MOTORS, fleet={"agents": 11, "classes": MOTORS["fleet"]["classes"] + added}, drift={"B1": 0.8})
    more["learning"]["episodes"] = 8  # a class that is new begins on the start, with small probes
    rig = Rig(more, memory=memory)
    assert_allclose(rig.gain, gain)
    rig.learn()
    assert rig.loop.memory.study.knowledge.record.ticks > ticks + 300
    assert not rig.alarms
    for name, best in mflqr.solve(mflqr.define(**more)).classes.items():
        assert_allclose(last_law(rig)[name]["F"], best["F"], rtol=0.15)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fleet": {"classes": ["a", "b"]}}, "has 2 labels, and needs one for each of the 9 agents"),
        ({"fleet": {"classes": None}}, "fleet.classes is missing"),
        ({"fleet": {"ratings": [1] * 8 + [0]}}, "must all be positive"),
        ({"drift": {"classes": {"small": {"B1": 1}}}}, "the class large has none"),
        ({"drift": {"B1": 1, "classes": {"tiny": {}}}}, "the classes are small, large"),
    ],
)
def test_a_fault_in_the_classes_is_named(changes, words):
    with pytest.raises(mflqr.ProblemError, match=words):
        mflqr.define(**plants.merged(MOTORS, **changes))
