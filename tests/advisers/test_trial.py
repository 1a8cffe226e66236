"""Trials, judged by what goes out on the wire."""

import json
from dataclasses import replace
from itertools import count

import numpy as np
import pytest

from benchmarks import setpoints
from kit import plants
from kit.cases import CART, carts, said
from kit.parts import Fleet
from kit.rig import Rig
from kit.shortfalls import known_to_miss
from mflqr.advisers.trial import BLOCK, Record, Trial
from mflqr.problem.stored import stored_text
from mflqr.store import checkpoint
from mflqr.store.folder import StoredRun
from mflqr.supervision.findings import Passed
from mflqr.supervision.life import Gain, Plan, Stage


def test_a_large_saving_is_settled_in_tens_of_ticks_with_no_return_to_the_start():
    rig = Rig(carts(agents=8).tables, Fleet(carts(agents=8).design)).until_a_trial()
    driven = []
    while rig.on_trial:
        driven.append(rig.run(1).last_tick.policy)
    assert (set(driven), len(driven) < 100, rig.journal[-1]["verdict"]) == ({driven[0]}, True, "proven")
    assert driven[0] > 0


def hidden_trap(**changes):
    """Carts whose actuators turn three ticks late once the first gain is on trial, which no data could have shown."""
    fleet = Fleet(replace(CART, agents=4))
    rig = Rig(plants.merged(carts(agents=4).tables, **changes), fleet).until_a_trial()
    fleet.add_delay(3)
    return rig


def test_a_certified_gain_that_does_worse_is_given_up_and_the_data_are_kept():
    rig = hidden_trap()
    tried = rig.loop.state.on_trial.number
    drove = 0
    while rig.loop.state.on_trial is not None:
        drove += rig.loop.state.driving.number == tried
        rig.run(1)
    assert (f"since gain {tried} " in said(rig, "reverted")[0], rig.loop.state.in_use.number) == (True, 0)
    assert drove <= 2 * BLOCK  # the watch ends it, or else the ceiling does, which gives it a second chance
    assert rig.run(430).loop.mode == "learning"
    assert not [text for text in rig.warnings if "the starting gain is" in text]
    assert rig.loop.memory.study.knowledge.record.stamps[0, 0] == 0
    first, second = [line for line in rig.run(200).judged if line["policy"] >= tried][:2]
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
    rig = Rig(carts().tables, fleet).until_a_trial().run(60)
    (tmp_path / "run.json").write_text('{"v": 1, "shadow": false}')
    (tmp_path / "run.toml").write_text(stored_text(rig.problem))
    (tmp_path / "gains.jsonl").write_text("".join(json.dumps(line) + "\n" for line in rig.journal))
    if with_checkpoint:
        (tmp_path / "checkpoint.msgpack").write_bytes(checkpoint.packed(rig.loop.memory))
    again = Rig(carts().tables, fleet, memory=StoredRun.at(tmp_path).memory()).run(1)
    assert again.on_trial
    assert again.last_tick.policy == 0  # the start makes a new record first
    assert said(again.run(500), "proven")[0].startswith(f"gain {rig.journal[-1]['gain']} is proven")


@pytest.mark.slow
def test_a_proven_gain_that_comes_to_cost_more_than_the_start_is_given_up():
    fleet = Fleet(replace(CART, agents=8, lag=0.3))
    rig = Rig(plants.merged(carts(agents=8).tables, learning={"episodes": 2}), fleet).learn()
    assert said(rig, "proven")
    fleet.add_delay(3)
    assert rig.run(800).loop.mode != "stopped"
    assert np.sqrt(np.mean([rig.run(1).plant.truth[:, 0] ** 2 for _ in range(100)])) < 0.2


def verdict_on(costs, predicted=None, record=200):
    """Of a trial in which `costs(gain)` gives each tick's cost, with the ticks that it took."""
    tried, start = (Gain(number, np.zeros(1), Stage.GIVEN, number, plan=Plan(10, 10)) for number in (1, 0))
    tried = replace(tried, figures={"saving": predicted})
    before = np.array([(costs(0), 0, 1, 0, 0, 0, 0) for _ in range(record)]).reshape(-1, 7)
    trial = Trial(tried, start, None, 4, 1, Record(before, 0.0))
    for ticks in count(1):
        if verdict := trial.see(trial.turn, (costs(trial.turn), 0, 1, 0, 0, 0, 0)):
            return verdict, ticks
    return None


def under_a_slow_load(ratio, rng):
    """Costs that all follow one load, which wanders by a factor of two over a few hundred ticks."""
    load = [rng.normal(0, 0.7)]

    def cost(gain):
        load[0] = 0.997 * load[0] + 0.7 * np.sqrt(1 - 0.997**2) * rng.normal()
        return (ratio if gain else 1.0) * np.exp(load[0]) * rng.chisquare(2)

    return cost


@pytest.mark.parametrize("ratio", [0.3, 0.85])
def test_the_interval_holds_whenever_the_trial_stops_and_a_saving_passes(ratio):
    rng = np.random.default_rng(0)
    verdicts = [verdict_on(under_a_slow_load(ratio, rng), 1 - ratio)[0] for _ in range(150)]
    savings = [verdict.evidence.ratio.saving for verdict in verdicts if isinstance(verdict, Passed)]
    assert len(savings) >= 0.9 * len(verdicts)
    assert np.mean([abs(saving.value - (1 - ratio)) <= saving.error for saving in savings]) >= 0.92


def test_a_gain_that_is_a_third_dearer_seldom_passes():
    rng = np.random.default_rng(1)
    assert np.mean([isinstance(verdict_on(under_a_slow_load(4 / 3, rng))[0], Passed) for _ in range(150)]) <= 0.05


@pytest.mark.slow
@pytest.mark.parametrize("every", [25, 120])
def test_the_saving_that_is_stated_is_true_under_steps_of_the_setpoint(every):
    """A saving whose bar is too wide is not stated, so it takes a few runs."""
    stated = 0
    for seed in range(4):
        rig, steps = carts(agents=4, seed=seed), setpoints.Steps(every, 0.3)
        journal = setpoints.learned(rig.tables, rig.design, steps, 1500).journal
        line = next(line for line in journal if line["verdict"] == "proven")
        assert line["measured_setpoints"] == "moving"
        if line["measured_saving"] is not None:
            cost, of_start = (setpoints.cost(rig.design, rig.Q, rig.R, steps, law) for law in (line, journal[0]))
            assert line["measured_saving"] == pytest.approx(1 - cost / of_start, abs=line["measured_saving_error"])
            stated += 1
    known_to_miss(stated, "with a step in 120 ticks, a trial meets too few for a bar that is worth stating")


@pytest.mark.parametrize(("ratio", "least", "most"), [(1.3, 0, 2), (0.3, 38, 40)])
def test_a_surge_that_dies_away_is_no_credit_to_the_gain_that_drives_later(ratio, least, most):
    def passes(seed):
        rng, ticks = np.random.default_rng(seed), count()
        tried, start = (Gain(number, np.zeros(1), Stage.GIVEN, number, plan=Plan(10, 10)) for number in (1, 0))
        trial = Trial(tried, start, None, 1, 0, Record(np.zeros((0, 7)), 0.0, follows_a_surge=True))
        verdict = None
        while verdict is None:
            cost = (ratio if trial.turn else 1.0) * (1 + 30 * (next(ticks) < 140)) * rng.chisquare(2)
            verdict = trial.see(trial.turn, (cost, 0, 1, 0, 0, 0, 0))
        return isinstance(verdict, Passed)

    assert least <= sum(map(passes, range(40))) <= most
