"""Rigs with a faulty device, or in rough weather, on default settings. Each is judged against its start."""

import re
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import outside
from benchmarks.score import fleets as score_fleets
from kit import metered, observed, oracle, plants
from kit.cases import BEST_FOR_CARTS, ROOM, carts, modes, one_of, rooms, said
from kit.parts import Failure, Fleet
from kit.rig import Rig
from kit.shortfalls import known_to_miss


def against_the_start(composed, ticks):
    """The rig, and the costs of its last quarter and of its worst 20 ticks, as shares of the start's."""
    rig, costs = metered.driven(composed, ticks)
    start = composed.costs([[composed.start] * 2], ticks)[0, :, 0]
    return rig, costs[-ticks // 4 :].sum() / start[-ticks // 4 :].sum(), metered.worst(costs) / metered.worst(start)


@pytest.mark.slow
def test_like_carts_get_the_optimum_and_a_saving_that_is_measured():
    rig, end, peak = against_the_start(carts(), 1200)
    line = [line for line in rig.journal if line.get("trial") == "passed"][-1]
    np.testing.assert_allclose(line["F"], BEST_FOR_CARTS, rtol=0.05)
    assert line["measured_saving"] == pytest.approx(0.92, abs=line["measured_saving_error"])
    assert line["measured_saving"] - line["measured_saving_error"] > 0.5  # a short trial's bar is 0.06 to 0.2 wide
    first = observed.tried(rig.journal)[0]
    assert first["saving"] == pytest.approx(0.92, abs=0.03)
    assert end < 0.12
    assert peak < 5  # the first probes and the first change of gain: 1.4 to 3.9 over ten seeds


@pytest.mark.parametrize(
    ("agents", "strength", "words"),
    [
        (30, 4, "times as strongly"),
        (1000, 4, "times as strongly"),
        (1000, -0.2, "answers its input"),
    ],
)
@pytest.mark.slow
def test_one_odd_cart_is_named_before_a_gain_goes_out_and_the_rest_get_theirs(agents, strength, words):
    rig, _, peak = against_the_start(carts(**one_of(agents, agents - 3, strength)), 700)
    (named,) = (line for line in rig.journal if line["verdict"] == "set aside")
    assert f"agent {agents - 3} " in named["reason"]
    assert words in named["reason"]
    assert not any(line["applied"] for line in rig.journal[1 : named["policy"]])
    np.testing.assert_allclose(rig.gain[0], BEST_FOR_CARTS, rtol=0.1)
    assert peak < 3


@pytest.mark.slow
def test_a_dead_cart_does_no_harm_and_is_mostly_set_aside():
    """A few episodes' probes cannot always tell it from a weak one."""
    runs = [against_the_start(carts(**one_of(4, 1, 0), seed=seed), 1500) for seed in range(3)]
    assert all(rig.loop.state.odd in ((), (1,)) and peak < 3 for rig, _, peak in runs)
    assert sum(rig.loop.state.odd == (1,) for rig, _, _ in runs) >= 2


@pytest.mark.slow
def test_a_heater_that_is_wired_backwards_is_named_and_kept_on_the_start():
    rig, end, peak = against_the_start(rooms(**one_of(8, 5, -1)), 1600)
    (named,) = said(rig, "set aside")
    assert re.fullmatch(
        "agent 5 (answers its input the wrong way round|does not .* check its sign); kept on the.*", named
    )
    assert modes(rig) == ["learning"]
    assert end < 0.85
    assert peak < 3


@pytest.mark.parametrize("recovers", [False, True])
@pytest.mark.slow
def test_a_frozen_reading_is_named_and_its_heater_is_not_driven_to_its_limit(recovers):
    fleet = Fleet(replace(ROOM, failure=Failure("frozen", 2, 1200, 1700 if recovers else np.inf, -0.2)))
    tables = plants.merged(rooms().tables, fleet={"hold": "x1"}, safety={"input_min": -2, "input_max": 4})
    rig = Rig(tables, fleet).run(1200)
    assert rig.gain[0, 0, 2] < 0  # it has integral action
    warmest = max(rig.run(1).plant.truth[2, 0] for _ in range(800))
    assert said(rig, "set aside") == ["agent 2: the reading of x1 is frozen; let go until it moves"]
    assert said(rig, "taken back") == ["agent 2: no longer shows that fault, and is taken back"] * recovers
    assert warmest < 1
    assert modes(rig) == ["learning"]


@pytest.mark.parametrize(
    "composed",
    [
        rooms(kicks=(300, np.array([-1.0, 0]))),
        rooms(load_steps=(300, 4.0, True)),
        rooms(load_steps=(300, 4.0, False)),
        carts(agents=20, busy=(450, 5.0)),
    ],
    ids=["kicks", "a common load", "loads of their own", "busy hours"],
)
@pytest.mark.slow
def test_it_rides_through_disturbances(composed):
    rig, end, _ = against_the_start(composed, 2000)
    assert (modes(rig), said(rig, "set aside"), said(rig, "noise contradicted")) == (["learning"], [], [])
    if composed.design.load_steps == (300, 4.0, True):
        assert end < 1.05
        known_to_miss(end < 0.85, "each step of the load puts the gain on trial again, and the start then has turns")
    assert end < 0.85


@pytest.mark.slow
def test_kicks_do_not_bias_the_gain():
    rig, _, _ = against_the_start(rooms(kicks=(300, np.array([-1.0, 0]))), 2000)
    np.testing.assert_allclose(rig.gain[0], [[-1.597, -0.419]], rtol=0.1)


@pytest.mark.parametrize("learning", [{}, {"probe": 1}], ids=["default", "probe = 1"])
@pytest.mark.slow
def test_no_cart_pole_falls(learning):
    run = outside.run(outside.CartPoles, 8, 0, 1600, **learning)
    assert (run["falls"], run["latched"]) == (0, False)


@pytest.mark.slow
def test_one_agent_gets_a_true_cost_and_its_whole_law_in_F():
    tables = {
        "fleet": {"agents": 1},
        "cost": {"Q": 1, "R": 0.1},
        "start": {"F": -0.2},
        "learning": {"episodes": 3, "history": 0},
        "safety": {"margins": False},
        "drift": {"A1": 0.9, "B1": 0.5},
        "sim": {"noise": 0.1, "noise_memory": 0.8},
    }
    covered = 0
    for seed in range(12):  # a 95% bar may miss
        journal = Rig(plants.merged(tables, sim={"seed": seed})).learn().journal
        line = [line for line in journal if line["applied"] and line["verdict"] == "certified"][-1]
        (F,), (F_bar,) = line["F"][0], line["F_bar"][0]
        step = np.array([[0.9 + 0.5 * F, 1], [0, 0.8]])  # the state and its load
        weights = np.diag([1 + 0.1 * F**2, 0])
        _, cost = oracle.steady_cost(step, [], np.diag([0, 0.01 * 0.36]), np.zeros((0, 0)), weights)
        assert F_bar == 0
        covered += abs(line["cost"] - cost) <= line["cost_error"]
    assert covered >= 9


@pytest.mark.slow
def test_one_tclab_board_ends_no_worse_than_its_start():
    run = outside.run(outside.Boards, 1, 0, 3000)
    assert run["end"] <= 1.05
    assert not run["latched"]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_cut_of_the_campaign(seed):
    run = score_fleets.run(seed)
    assert (run["end"] <= 1.05, run["whole"] <= 2, run["peak"] <= 10, run["stopped"]) == (True, True, True, False)
