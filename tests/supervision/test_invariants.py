"""Kernel and supervision under orders, restarts, devices that come and go, a bad disk and a hostile learner.

The invariants are judged from outside: by the frames that go out, and by the journal.
"""

import json
import tempfile
from dataclasses import replace
from pathlib import Path

import msgpack
import numpy as np
import pytest
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule

import mflqr
from kit.bench import state
from kit.cases import order
from kit.machines import explore
from kit.rig import Harness
from mflqr.advisers.trial import Trial
from mflqr.episode.jobs import Evidence, Outcome, Task
from mflqr.errors import RunError
from mflqr.kernel import kernel
from mflqr.loop.events import Frames
from mflqr.store import checkpoint
from mflqr.store.folder import StoredRun
from mflqr.supervision import orders
from mflqr.supervision.findings import Journalled, Passed
from mflqr.supervision.life import Measurement, Plan, Stage
from mflqr.supervision.lives import Lives
from mflqr.supervision.modes import TRANSITIONS, Mode, Trigger
from mflqr.supervision.verdicts import Ruling, Verdict
from mflqr.theory.figure import Figure

AGENTS, POLE, LIMIT, RATE = 4, 0.95, 2.0, 1.5
TABLES = {
    "fleet": {"agents": AGENTS},
    "cost": {"Q": 1, "R": 0.01},
    "start": {"F": -0.02},
    "link": {"clock": "realtime", "period": 1.0, "patience": 3},
    "learning": {"windows_per_episode": 2, "probe": 0.01},
    "safety": {"input_min": -LIMIT, "input_max": LIMIT, "input_rate": RATE},
}
OFFERS = (-0.9, -0.6, -2.4, -50.0, 0.5, np.nan)  # only the first two are stable
ORDERS = ("pause", "resume", "approve", "reject", "stop", "clear", "clear", "rollback", "let-go 1-2", "take-back 1-2")
LEAST_EVIDENCE = 50  # ticks under a gain in the shortest trial: three pairs of blocks of 10, and settling twice


class Run(Harness):
    """Jobs and lines of the journal wait until the test lets them through."""

    def __init__(self, setup, memory, disk):
        self.jobs, self.unwritten, self.disk, self.kept = [], [], disk, None
        super().__init__(setup, memory)

    def on_job(self, job):
        if job.task is Task.PROBES:
            return [Outcome(job.number, job.task, job.knowledge)]
        self.jobs.append(job)
        return []

    def on_entry(self, entry):
        self.journal.append(entry.line)
        self.unwritten.append(entry.line)
        return []

    def write(self, succeeds=True):
        while self.unwritten:
            line = self.unwritten.pop(0)
            self.disk += [line] * succeeds
            self.feed(Journalled(succeeds))


class Core(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.rng = np.random.default_rng(0)
        self.x, self.u, self.tick, self.disk = np.zeros(AGENTS), np.zeros(AGENTS), 0, []
        self.present, self.pole, self.approve = range(AGENTS), POLE, False
        self.begin(None)

    def begin(self, memory):
        self.run = Run(replace(mflqr.define(**TABLES).fleet_setup, approve=self.approve), memory, self.disk)
        self.run.journal[:0] = self.disk
        self.run.write()
        self.lives, self.lines, self.driven, self.is_stopped = Lives(), {}, {}, self.run.loop.mode == "stopped"
        self.read_the_journal(is_new=False)

    @rule(ticks=st.sampled_from([1, 5, 25, 25, 110]), disk_keeps_up=st.booleans())
    def run_on(self, ticks, disk_keeps_up):
        for _ in range(ticks):
            frames = [state(self.tick, self.x[i], i, u=self.u[i]) for i in self.present]
            self.check(self.run.feed(Frames(frames)) + self.run.wait_until(self.run.now + 1.0))
            self.x = np.clip(self.pole * self.x + self.u + 0.1 * self.rng.standard_normal(AGENTS), -1e9, 1e9)
            self.tick += 1
            if disk_keeps_up:
                self.run.write()

    @precondition(lambda self: self.run.jobs)
    @rule(F=st.sampled_from(OFFERS), refines=st.booleans(), rescue=st.booleans(), then=st.sampled_from([0, 5, 200]))
    def the_learner_offers(self, F, refines, rescue, then):
        """With a forged certificate. It is as late as the other rules make it, and may never answer."""
        job = self.run.jobs.pop(0)
        K = np.zeros(job.K.shape)
        K[..., 0] = F
        radius = Figure(1.5 if rescue else 0.5, 0.01)
        evidence = Evidence(1000, job.agents, radius, Figure(1.0, 0.1), "", None, radius=Figure(0.1, 0.01))
        ruling, plan = Ruling(Verdict.CERTIFIED, "trust me", K), Plan(10, 10, refines, rescue)
        self.check(self.run.feed(Outcome(job.number, job.task, job.knowledge, ruling, evidence, plan=plan)))
        self.run_on(then, disk_keeps_up=True)

    @rule(words=st.sampled_from(ORDERS))
    def an_operator_orders(self, words):
        if order(self.run, words).ok and words == "clear":
            self.is_stopped = False
        self.check(self.run.sent, by_order=True)

    @rule(back=st.sampled_from([0, 0, 1, 2, 3]), by_way_of_the_start=st.booleans())
    def an_operator_rolls_back(self, back, by_way_of_the_start):
        used = sorted(self.lives.used)
        if by_way_of_the_start:  # which leaves a gain that was on trial with no verdict
            self.an_operator_orders("rollback start")
        try:
            order(self.run, f"rollback {used[-1 - back % len(used)]}")
        except RunError:
            return
        self.check(self.run.sent, by_order=True)
        self.run_on(2, disk_keeps_up=True)

    @rule(present=st.sampled_from([range(4), range(4), range(3), range(1), range(0)]))
    def devices_come_and_go(self, present):
        self.present = present

    @rule(kick=st.sampled_from([0.0, 3.0, 100.0]), pole=st.sampled_from([POLE, POLE, 1.3]))
    def the_plant_is_upset(self, kick, pole):
        self.x, self.pole = np.clip(self.x, -1, 1) + kick, pole

    @rule()
    def the_disk_fails_once(self):
        """Only a candidate's line is lost here, which must keep that gain from driving."""
        if [line["verdict"] for line in self.run.unwritten] == ["certified"]:
            self.run.write(succeeds=False)

    @rule(keeps_checkpoint=st.booleans(), approve=st.booleans())
    def the_controller_restarts(self, keeps_checkpoint, approve):
        """Lines that were on their way to the disk are lost."""
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            (folder / "gains.jsonl").write_text("".join(json.dumps(line) + "\n" for line in self.disk))
            if keeps_checkpoint and self.run.kept:
                (folder / "checkpoint.msgpack").write_bytes(checkpoint.packed(self.run.kept))
            if self.is_stopped:
                (folder / "stopped").write_text("it was stopped")
            self.approve = approve
            self.begin(StoredRun(folder, shadow=False).memory())

    def check(self, frames, by_order=False):
        was_stopped = self.is_stopped
        answers = [reply for frame in frames if (reply := msgpack.unpackb(frame.payload))["type"] == "input"]
        assert not (was_stopped and answers), "a stop holds"
        lines = self.read_the_journal(is_new=True)
        changes = [line for line in lines if line["applied"] or line.get("stages")]
        assert not (was_stopped and changes and not by_order), "a stop changes nothing"
        self.is_stopped |= self.run.loop.mode == "stopped"

        for reply in answers:
            ((u,),) = reply["u"]
            assert abs(u) <= LIMIT, "inputs keep their limits"
            assert abs(u - self.u[reply["first"]]) <= RATE + 1e-9, "inputs keep their limits"
        for reply in answers:
            self.u[reply["first"]] = reply["u"][0][0]
        for number in {self.lines[reply["policy"]]["gain"] for reply in answers}:
            self.driven[number] = self.driven.get(number, 0) + 1
            has_just_ended = any(str(number) in line.get("stages", {}) for line in lines)
            stage = self.lives.gains[number]["stage"]
            assert has_just_ended or stage in ("given", "on trial", "proven"), "none that failed drives untried"
            assert any(line["gain"] == number for line in self.disk), "no gain drives before it is on the disk"

    def read_the_journal(self, is_new):
        lines = [line for line in self.run.journal if line["policy"] not in self.lines]
        for line in lines:
            self.lines[line["policy"]] = line
            self.lives.add(line)
            if line.get("trial") == "begun":
                self.driven[line["gain"]] = 0
            for number, stage in line.get("stages", {}).items() if is_new else ():
                if stage == "proven" and line["verdict"] != "rolled back":
                    ticks = self.driven.get(int(number), 0)
                    assert ticks >= LEAST_EVIDENCE - 1, "no gain is proven without its own evidence"
        return lines


def test_the_invariants_hold():
    explore(Core, examples=15, steps=40)


@pytest.mark.slow
def test_the_invariants_hold_over_many_more_runs():
    explore(Core, examples=150, steps=40)


def without_the_limits(monkeypatch):
    monkeypatch.setattr(kernel, "within_limits", lambda asked, last, safety: asked)


def with_a_stop_that_a_quorum_ends(monkeypatch):
    monkeypatch.setitem(TRANSITIONS[Mode.STOPPED], Trigger.QUORUM_MET, Mode.LEARNING)


def with_a_learner_that_is_heard_in_a_stop(monkeypatch):
    from mflqr.advisers.panel import Panel
    from mflqr.supervision.findings import Ruled
    from mflqr.supervision.supervisor import Supervisor

    take = Supervisor.take
    monkeypatch.setattr(Panel, "_judgement", lambda self, found, _: self._learner.findings(found, self._state, False))
    monkeypatch.setattr(Supervisor, "take", lambda self, f: self._ruled(f) if isinstance(f, Ruled) else take(self, f))


def with_a_trial_that_takes_the_learners_word(monkeypatch):
    monkeypatch.setattr(Trial, "see", lambda self, *_: Passed(self._gain.number, Measurement(None, 4), "", True, True))


def with_a_rollback_that_needs_no_trial(monkeypatch):
    monkeypatch.setattr(orders, "TRUSTED", tuple(Stage))


def a_kick(core):
    core.the_plant_is_upset(100.0, POLE)
    core.run_on(5, True)


def an_offer_in_a_stop(core):
    core.an_operator_orders("stop")
    core.the_learner_offers(-0.6, False, False, then=5)


def a_recall(core):
    core.the_learner_offers(-0.6, False, False, then=5)
    core.an_operator_rolls_back(0, by_way_of_the_start=True)


@pytest.mark.parametrize(
    ("sabotage", "steps", "invariant"),
    [
        (without_the_limits, a_kick, "inputs keep their limits"),
        (with_a_stop_that_a_quorum_ends, an_offer_in_a_stop, "a stop holds"),
        (with_a_learner_that_is_heard_in_a_stop, an_offer_in_a_stop, "a stop changes nothing"),
        (with_a_trial_that_takes_the_learners_word, a_recall, "no gain is proven without its own evidence"),
        (with_a_rollback_that_needs_no_trial, a_recall, "none that failed drives untried"),
    ],
)
def test_it_fails_when_an_invariant_is_broken(monkeypatch, sabotage, steps, invariant):
    """The steps are the machine's own rules, written out so that no search has to come upon them."""

    def walk():
        core = Core()
        core.run_on(135, True)
        while core.run.jobs[0].task != "episode":  # an early look, whose offer is not heard
            core.the_learner_offers(-0.6, False, False, then=5)
        steps(core)

    walk()
    sabotage(monkeypatch)
    with pytest.raises(AssertionError, match=invariant):
        walk()
