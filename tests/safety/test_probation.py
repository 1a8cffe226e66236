"""Trials, judged by what goes out on the wire; and the budget of the probes."""

import json
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import rigs
from kit import oracle, plants
from kit.parts import Fleet
from kit.rig import Rig
from mflqr.advisers.comparison import Comparison
from mflqr.problem.stored import stored_text
from mflqr.store import checkpoint
from mflqr.store.folder import StoredRun
from tests.safety.test_running import CART, carts, rooms, said


def test_a_candidate_comes_in_by_steps_with_some_agents_ahead():
    rig = Rig(carts().tables, Fleet(CART)).run(201)
    start, candidate = carts().start, oracle.gain_of(rig.journal[1])[0]
    shares = []
    for _ in range(160):
        tick = rig.run(1).last_tick
        x = tick.view.x
        way, taken = (x - x.mean(axis=0)) @ (candidate - start).T, tick.u - x @ start.T
        shares.append(
            [np.polyfit(way[rows, 0], taken[rows, 0], 1)[0] for rows in (slice(0, None, 4), slice(1, None, 4))]
        )
    leaders, others = np.transpose(shares)
    assert (leaders[0], others[0]) == pytest.approx((1 / 16, 0), abs=1e-9)
    assert (np.diff(others) > -1e-9).all()
    assert (leaders > others - 1e-9).all()
    assert others[-5] == pytest.approx(1)


def hidden_trap(**changes):
    """Carts whose actuators turn three ticks late once the first gain is on trial, which no data could have shown."""
    fleet = Fleet(replace(CART, agents=4))
    rig = Rig(plants.merged(carts(agents=4).tables, **changes), fleet)
    while not rig.on_trial:
        rig.run(1)
    fleet.add_delay(3)
    return rig


def test_a_certified_gain_that_does_worse_is_given_up_and_the_data_are_kept():
    rig = hidden_trap()
    worst = max(np.abs(rig.run(1).plant.truth[:, 0]).max() for _ in range(450))
    assert said(rig, "reverted")[0].startswith("back to gain 0, since gain 1 failed its trial")
    assert (rig.alarms, worst < 1) == ([], True)
    assert rig.loop.supervisor.memory.knowledge.estimates
    first, second = rig.run(200).judged[:2]
    assert not second["applied"] or second["moved"] < first["moved"] / 2


def test_going_back_does_not_wait_for_the_disk():
    rig = hidden_trap(link={"clock": "realtime", "period": 0.1})
    rig.on_entry = lambda entry: rig.journal.append(entry.line) or []
    while not said(rig, "reverted") and rig.devices.tick < 800:
        rig.run(1)
    tick = rig.run(1).last_tick
    assert tick.policy == rig.journal[-1]["policy"]
    np.testing.assert_array_equal(rig.gain[0], carts().start)


@pytest.mark.parametrize("with_checkpoint", [True, False])
def test_after_a_restart_a_gain_that_was_on_trial_is_still_on_trial(tmp_path, with_checkpoint):
    fleet = Fleet(CART)
    rig = Rig(carts().tables, fleet).run(260)
    (tmp_path / "run.json").write_text('{"v": 1, "shadow": false}')
    (tmp_path / "run.toml").write_text(stored_text(rig.problem))
    (tmp_path / "gains.jsonl").write_text("".join(json.dumps(line) + "\n" for line in rig.journal))
    if with_checkpoint:
        (tmp_path / "checkpoint.msgpack").write_bytes(checkpoint.packed(rig.loop.supervisor.memory))
    again = Rig(carts().tables, fleet, memory=StoredRun.at(tmp_path).memory()).run(1)
    assert again.on_trial
    assert again.loop.supervisor.law.K[0, 0, 0] > -1  # far from the candidate's −8.7
    assert said(again.run(500), "proven")[0].startswith("gain 1 is proven")


def test_a_proven_gain_that_comes_to_cost_more_than_the_start_is_given_up():
    fleet = Fleet(replace(CART, agents=8, lag=0.3))
    rig = Rig(plants.merged(carts(agents=8).tables, learning={"episodes": 2}), fleet).learn()
    assert said(rig, "proven")
    fleet.add_delay(3)
    assert rig.run(800).loop.mode != "stopped"
    assert np.sqrt(np.mean([rig.run(1).plant.truth[:, 0] ** 2 for _ in range(100)])) < 0.2


def test_the_comparisons_error_bar_covers_the_ratio_under_changing_weather():
    rng, covered = np.random.default_rng(0), []
    for _ in range(400):
        comparison = Comparison()
        for weather in rng.choice([1, 4], 8):
            for is_candidate, level in ((True, 0.6), (False, 1.0)):
                comparison.add(is_candidate, weather * level * rng.chisquare(20), np.ones(1))
        covered.append(abs(comparison.ratio.saving.value - 0.4) <= comparison.ratio.saving.error)
    assert 0.92 <= np.mean(covered) < 0.995


@pytest.mark.parametrize("budget", [0.1, 0.5])
@pytest.mark.parametrize("composed", [carts(), rooms(agents=30)], ids=["cheap inputs", "dear inputs"])
def test_probes_use_their_budget_and_keep_to_it(composed, budget):
    tables = plants.merged(composed.tables, learning={"budget": budget, "windows_per_episode": 100})
    _, costs = rigs.driven(composed, 900, tables)
    start = composed.costs([[composed.start] * 2], 900)[0, :, 0]
    assert budget / 3 < costs[300:].sum() / start[300:].sum() - 1 < budget
    assert costs[:40].sum() < (1 + budget) * start[:40].sum()


def test_the_cost_of_learning_is_stated_near_the_truth():
    rig, costs = rigs.driven(rooms(agents=30), 1000)
    line = [line for line in rig.journal if line["verdict"] == "proven"][-1]
    start = rooms(agents=30).costs([[rooms().start] * 2], line["tick"])[0, :, 0]
    assert line["learning_cost"] == pytest.approx(costs[: line["tick"]].sum() / start.sum(), rel=0.15)


def test_probes_back_off_near_a_state_limit():
    tables = plants.merged(rooms().tables, safety={"state_max": [0.5, 100]}, learning={"windows_per_episode": 100})
    rig, sizes = Rig(tables, Fleet(rooms().design)).run(200), []
    for _ in range(100):
        rig.devices.x[0, 0] = 0.49 + 1e-4 * rig.devices.x[1, 0]
        tick = rig.run(1).last_tick
        sizes.append(np.abs(tick.u - tick.view.x @ rooms().start.T)[:2, 0])
    near, free = np.mean(sizes, axis=0)
    assert near < free / 10


@pytest.mark.parametrize(
    ("learning", "words"),
    [({"budget": 0}, "learning.budget is 0"), ({"budget": 1e-6, "episodes": 2}, "have not been enough")],
)
def test_a_budget_that_is_not_enough_is_said_so_once(learning, words):
    rig = Rig(plants.merged(rooms().tables, learning=learning), Fleet(rooms().design)).run(650)
    assert sum(words in notice for notice in rig.notices) == 1
