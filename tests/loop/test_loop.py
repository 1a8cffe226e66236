"""The loop in lockstep: the law, the order of its outputs, and frames that repeat or make no sense."""

import numpy as np
import pytest

from kit import plants
from kit.bench import Bench, inputs, singles, state
from kit.rig import Rig
from mflqr.episode.jobs import Job
from mflqr.episode.learner import work
from mflqr.loop.events import Frames, Send, Shutdown, Timer
from mflqr.loop.machine import Loop
from mflqr.supervision.findings import Journalled
from mflqr.supervision.messages import Entry
from mflqr_protocol import Frame

X = [1.0, 2.0, 3.0, 6.0]
LAW = {0: -1.25, 1: -1.75, 2: -2.25, 3: -3.75}


def test_the_law_has_a_plus_sign_and_uses_the_mean():
    (reply,) = Bench().send(state(5, X))
    assert reply == {
        "v": 1,
        "type": "input",
        "run": "r",
        "tick": 5,
        "first": 0,
        "policy": 0,
        "u": [[u] for u in LAW.values()],
    }


def test_the_law_works_about_the_setpoints_and_within_the_limits():
    bench = Bench(fleet={"state_setpoints": 50, "input_setpoints": 10}, safety={"input_min": 7})
    assert inputs(bench.send(state(0, np.add(X, 50)))) == {0: 8.75, 1: 8.25, 2: 7.75, 3: 7}


def test_any_mix_of_senders_makes_up_a_tick():
    bench = Bench()
    assert bench.send(state(0, X[3:], 3), state(0, X[:2])) == []
    assert inputs(bench.send(state(0, X[2], 2))) == LAW


def test_a_repeat_gets_the_same_answer_and_an_older_state_none():
    bench = Bench(learning={"probe": 1})
    bench.send(state(0, X))
    first = bench.send(state(1, X, u=X))
    assert bench.send(state(1, X, u=X)) == first
    assert bench.send(state(0, X)) == []
    assert [bench.loop.counts[key] for key in ("ticks", "duplicate", "late")] == [2, 1, 1]


def test_a_new_run_may_start_its_ticks_again_and_the_old_one_is_over():
    bench = Bench()
    bench.send(state(100, X, run="old"))
    assert inputs(bench.send(state(0, X, run="new"))) == LAW
    assert bench.send(state(101, X, run="old")) == []
    assert inputs(bench.send(state(0, X, run="newer"))) == LAW


def test_overlapping_blocks_are_refused():
    (reply,) = Bench().send(state(0, X[:3]), state(0, X[2:], 2))
    assert (reply["type"], reply["reason"]) == ("error", "agents 2 to 3 overlap another sender's block")


def test_a_refused_frame_leaves_its_tick_open():
    bench = Bench()
    assert [r["type"] for r in bench.send(state(0, [np.nan] * 4), Frame(b"0", b"junk"))] == ["error"] * 2
    assert inputs(bench.send(state(0, X))) == LAW


def test_errors_and_warnings_come_at_a_bounded_rate():
    bench = Bench()
    assert len(bench.send(*[Frame(b"0", b"junk")] * 500)) == 20
    bench.wait(1.0)
    assert len(bench.send(Frame(b"0", b"junk"))) == 1
    assert (len(bench.notices), bench.loop.counts["malformed"]) == (1, 501)


def test_shutdown_tells_every_sender():
    bench = Bench()
    bench.send(*singles(0, X))
    assert bench.replies(Shutdown("bye")) == [{"v": 1, "type": "stop", "reason": "bye"}] * 4


def test_no_gain_is_used_before_it_is_in_the_journal():
    rig = Rig(plants.paper(learning={"windows_per_episode": 3}))
    loop, frames = Loop(rig.loop.setup), Frames(rig.devices.frames())
    assert [type(output) for output in loop.handle(Timer(), 0) + loop.handle(frames, 0)] == [Entry]
    assert Send in map(type, loop.handle(Journalled(), 0))

    rig.run(30)
    *_, job = rig.loop.handle(Frames(rig.devices.frames()), 0)
    assert isinstance(job, Job)
    (entry,) = (output for output in rig.loop.handle(work(job), 0) if isinstance(output, Entry))
    assert entry.line["applied"]
    rig.devices.tick += 1
    assert rig.loop.handle(Frames(rig.devices.frames()), 0) == []
    (sent,) = (output for output in rig.loop.handle(Journalled(), 0) if isinstance(output, Send))
    assert rig.loop.setup.codec.decode(sent.payload).policy == entry.line["policy"] == 1


def test_a_gain_that_cannot_be_journalled_is_not_used():
    rig = Rig(plants.paper(learning={"windows_per_episode": 3}))
    rig.on_entry = lambda entry: [Journalled(written=False)]
    rig.run(40)
    assert rig.last_tick.policy == 0
    assert rig.warnings[-1] == "gain 1 is not used: the journal cannot be written"


@pytest.mark.parametrize("rows", ["packed", "arrays"])
@pytest.mark.slow
def test_senders_and_the_form_of_rows_do_not_change_a_run(rows):
    short = {"windows_per_episode": 3, "episodes": 2}
    whole, split = (Rig(plants.paper(learning=short, sim=sim)).learn() for sim in ({}, {"block": 7, "rows": rows}))
    assert whole.journal == split.journal
    assert len(whole.judged) == 2


def test_a_long_episode_is_handed_over_in_bounded_pieces():
    rig, sizes = Rig(plants.paper(200, learning={"windows_per_episode": 60, "episodes": 1})), []
    rig.on_job = lambda job: sizes.append(len(job.transitions)) or [work(job)]
    rig.run(601)
    assert (max(sizes), sum(sizes)) == (250, 600)
    assert rig.journal[-1]["ticks"] == 600
