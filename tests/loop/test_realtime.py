"""The loop in real time, on a clock that the test moves."""

import numpy as np
import pytest

from benchmarks import network
from kit import oracle, plants
from kit.bench import REALTIME, Bench, inputs, singles, state
from kit.rig import Rig
from mflqr.episode.learner import work
from mflqr_protocol import Via

X = [1.0, 2.0, 3.0, 6.0]
LAW = {0: -1.25, 1: -1.75, 2: -2.25, 3: -3.75}


@pytest.fixture
def bench():
    started = Bench(link=REALTIME)
    assert inputs(started.send(*singles(0, X))) == LAW
    started.wait(1.0)
    return started


def test_inputs_go_out_at_the_deadline_with_the_missing_agent_predicted(bench):
    assert bench.send(*singles(1, X, range(3))) + bench.wait(0.49) == []
    assert inputs(bench.wait(0.02)) == {agent: LAW[agent] for agent in range(3)}
    assert inputs(bench.send(state(1, X[3], 3))) == {3: LAW[3]}
    assert (bench.loop.counts["predicted"], bench.loop.counts["late"]) == (1, 1)


def test_an_agent_leaves_the_mean_after_its_patience_and_returns(bench):
    for tick in range(1, 6):
        answers = inputs(bench.period(singles(tick, X, range(3))))
        assert answers[0] == pytest.approx(LAW[0] if tick <= 3 else -0.5 - 0.25 * 2)
    assert inputs(bench.period(singles(6, X))) == pytest.approx(LAW)


def test_below_the_quorum_it_lets_go_and_then_resumes(bench):
    replies = [reply for tick in range(1, 6) for reply in bench.period(singles(tick, X, [0]))]
    assert [reply["type"] for reply in replies[:4]] == ["input", "input", "input", "stop"]
    assert bench.loop.mode == "waiting"
    assert inputs(bench.period(singles(6, X))) == LAW


def test_silence_sends_stop_once(bench):
    assert [reply["type"] for reply in bench.wait(100)] == ["stop"] * 4


def test_a_backlog_is_skipped(bench):
    assert bench.send(*singles(1, X), *singles(2, X), more=True) == []
    assert {reply["tick"] for reply in bench.send(*singles(3, X))} == {3}
    assert bench.loop.counts["skipped"] == 8


def test_an_endless_backlog_does_not_starve_the_fleet(bench):
    answered = set()
    for tick in range(1, 10):
        answered |= {reply["tick"] for reply in bench.send(*singles(tick, X), more=True) + bench.wait(1.0)}
    assert len(answered) >= 3


def test_one_device_cannot_move_the_fleets_tick(bench):
    for tick in range(1, 8):
        answers = inputs(bench.period([state(10**9 + tick, X[3], 3), *singles(tick, X, range(3))]))
        assert set(answers) == {0, 1, 2}


@pytest.mark.parametrize("wild", [np.nan, np.inf, 1e9, -1e300])
def test_a_wild_value_does_not_reach_the_others(bench, wild):
    replies = bench.period(singles(1, [*X[:3], wild]))
    assert inputs(replies) == LAW
    assert [reply["type"] for reply in replies].count("error") == 1


def test_bad_frames_are_counted_and_never_learned_from():
    def run(spoil):
        rig, earlier = Rig(plants.paper(link=network.REALTIME, sim={"block": 10})), []
        honest = rig.devices.frames

        def frames():
            now = honest()
            extra = [*now, *earlier, now[0]._replace(via=Via.RETAINED), now[0]._replace(payload=b"\x81")]
            earlier[:] = now
            return extra[3:] + now + extra[:3] if spoil else now

        rig.devices.frames = frames
        return rig.run(202)

    clean, spoilt = run(False), run(True)
    assert spoilt.journal == clean.journal
    assert clean.journal[-1]["verdict"] == "certified"
    assert [spoilt.loop.counts[key] for key in ("retained", "malformed")] == [202, 202]
    assert spoilt.loop.counts["duplicate"] + spoilt.loop.counts["late"] == 3 * 202 + 3 * 201


def test_a_device_that_sends_nonsense_now_and_then_does_not_spoil_the_estimate():
    rig = Rig(plants.paper(link=network.REALTIME, learning={"episodes": 2}))
    for tick in range(402):
        if tick % 7 == 6:
            rig.devices.x = rig.devices.x.copy()
            rig.devices.x[4, 1] = (np.nan, 1e7)[tick % 2]
        rig.tick()
    assert (rig.loop.counts["wild"], rig.alarms) == (57, [])
    assert rig.gain_error() < 0.01


def test_the_certificate_follows_the_size_of_the_fleet():

    rig = Rig(plants.paper(link={**network.REALTIME, "quorum": 5}, sim={"block": 10}, drift=UNCOUPLED, noise=[NOISE]))
    rig.run(210)
    honest, rig.devices.frames = rig.devices.frames, lambda: honest()[:1]
    sizes = []
    rig.on_job = lambda job: sizes.append(job.agents) or [work(job)]
    rig.run(30)
    rig.devices.frames = honest
    rig.run(10)
    assert sizes == [10, 30]
    assert rig.loop.advisers.monitor.certificate[0].known.agents == 30


UNCOUPLED = {"A1_bar": None, "B1_bar": None, "A1": 0.3 * np.eye(3), "B1": 0.1 * np.eye(3, 2)}
NOISE = {"A2": 0.2 * np.eye(3)}


@pytest.mark.slow
def test_it_learns_through_loss_duplicates_and_reordering():
    """The paper's start does not hold its plant on this network, so a run may be stopped before a gain is found."""
    errors, unstable, alarms, stopped, incomplete, excess = np.transpose(
        [network.trial(seed, 30, 1, network.ROUGH, 605) for seed in range(3)]
    )
    assert np.median(errors[stopped == 0]) < 0.05
    assert excess[stopped == 0].max() < 0.01
    assert (unstable.sum(), alarms.sum()) == (0, 0)
    assert incomplete.min() > 0.9


@pytest.mark.slow
def test_a_thousand_devices_with_no_complete_tick_still_learn():
    rig = Rig(
        plants.paper(
            1000,
            link=network.REALTIME,
            sim={"block": 1, "network": {"loss": 0.01}},
            learning={"windows_per_episode": 6},
        )
    )
    rig.run(62)
    assert rig.loop.counts["incomplete"] == rig.loop.counts["ticks"]
    assert rig.gain_error() < 0.05
    assert oracle.radius(rig.plant.model, rig.gain) < 1


def test_a_dropout_is_bridged_by_the_devices_watchdog():
    sim = {"block": 1, "dropout": [{"tick": 210, "ticks": 5, "first": 3, "agents": 2}], "watchdog": 3}
    rig = Rig(plants.paper(link=network.REALTIME, sim=sim)).run(230)
    assert (rig.loop.counts["predicted"], rig.alarms, rig.devices.driven) == (10, [], True)


@pytest.mark.slow
def test_a_fast_loop_tests_every_tick_in_steps_and_raises_its_alarm_within_a_few_ticks():
    def alarm_at(period):
        link, fault = {"clock": "realtime", "period": period}, {"tick": 800, "actuator": -0.3}
        rig = Rig(plants.paper(link=link, learning={"episodes": 1}, sim={"fault": [fault]}))
        alarm = rig.run(820).alarms[0]
        assert alarm.before == "holding"  # a trial would end first, at a tick of its own
        return alarm.tick

    assert 800 < alarm_at(0.1) <= alarm_at(0.001) <= alarm_at(0.1) + 2
