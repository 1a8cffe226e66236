"""The real loop joined to the simulator's devices in memory, on a clock that only pretends to run."""

import heapq
from collections import deque
from dataclasses import replace
from itertools import count

import numpy as np

import mflqr
from kit import oracle
from kit.observed import Ticks
from mflqr.episode.jobs import Job
from mflqr.episode.learner import work
from mflqr.loop.events import Checkpoint, Frames, Send, Ticked, Timer
from mflqr.loop.machine import ADVISER_FAILED, Loop
from mflqr.problem.problem import for_fleet
from mflqr.store import checkpoint
from mflqr.supervision.findings import Journalled
from mflqr.supervision.messages import Answer, Entry, ModeChange, Notice
from mflqr_protocol import Frame
from mflqr_sim.devices import Devices
from mflqr_sim.linear import LinearFleet
from mflqr_sim.network import Network
from mflqr_sim.plant import built_in
from mflqr_sim.settings import sim_settings


class Harness:
    """Stands in for the runtime: does each job at once, and keeps what the loop puts out."""

    may_fail = False  # whether an adviser may

    def __init__(self, setup, memory=None):
        self.loop, self.now = Loop(setup, memory), 0.0
        self.journal, self.modes, self.notices, self.warnings, self.last_tick = [], [], [], [], None
        self.ticks = Ticks()
        self.feed(Timer())

    def feed(self, event):
        """Returns the frames that were sent."""
        sent, events = [], deque([event])
        while events:
            for output in self.loop.handle(events.popleft(), self.now):
                if isinstance(output, Send):
                    sent.append(Frame(*output))
                elif isinstance(output, Ticked):
                    self.last_tick = output
                    self.ticks.add(output)
                elif isinstance(output, Job):
                    events.extend(self.on_job(output))
                elif isinstance(output, Entry):
                    events.extend(self.on_entry(output))
                elif isinstance(output, ModeChange):
                    self.modes.append(output)
                elif isinstance(output, Answer):
                    self.answer = output
                elif isinstance(output, Checkpoint):
                    self.kept = output.memory
                elif isinstance(output, Notice):
                    assert ADVISER_FAILED not in output.text or self.may_fail, output.text
                    self.notices.append(output.text)
                    self.warnings += [output.text] * (output.level != "info")
        return sent

    def restart_the_controller(self):
        """From its state as the disk would have it."""
        self.loop = Loop(self.loop.setup, checkpoint.unpacked(checkpoint.packed(self.loop.memory)))
        self.feed(Timer())

    def on_job(self, job):
        return [work(job)]

    def on_entry(self, entry):
        self.journal.append(entry.line)
        return [Journalled()]

    def wait_until(self, time):
        sent = []
        while self.loop.wake_at <= time:
            self.now = max(self.now, self.loop.wake_at)
            sent += self.feed(Timer())
        self.now = time
        return sent

    @property
    def gain(self):
        """The pair [F G] of the gain in use, for the first class."""
        return self._feedback(self.loop.state.in_use.K)

    @property
    def start(self):
        return self._feedback(self.loop.setup.start)

    def _feedback(self, K):
        registers = self.loop.setup.registers
        return K[:, : registers.m, : registers.columns["G"].stop]

    @property
    def judged(self):
        """The journal's lines on which the gate has ruled."""
        return [line for line in self.journal if "episode" in line]

    @property
    def on_trial(self):
        return self.loop.state.on_trial is not None

    @property
    def alarms(self):
        return [change for change in self.modes if change.mode == "fallback"]


class Rig(Harness):
    def __init__(self, tables, plant=None, shadow=False, memory=None, approve=False, late=0):
        """The learner answers so many ticks `late`, which needs a clock other than lockstep."""
        self.late, self._outcomes = late, deque()
        self.problem = for_fleet(mflqr.define(**tables), shadow)
        self.settings, setup = sim_settings(self.problem), self.problem.fleet_setup
        self.plant = plant or built_in(self.problem, self.settings)
        self.devices = Devices(self.plant, self.problem, self.settings, "rig")
        self.applied_radii = []  # on the true plant of that moment, for each gain that the gate let through
        self.network = Network(self.settings, setup.timing)
        self._in_flight, self._serial = [], count()
        super().__init__(replace(setup, approve=approve), memory)

    def on_job(self, job):
        if not self.late:
            return super().on_job(job)
        self._outcomes.append((self.devices.tick + self.late, work(job)))
        return []

    def on_entry(self, entry):
        chosen = entry.line["verdict"] == "certified" and "episode" in entry.line and entry.line["applied"]
        if chosen and isinstance(self.plant, LinearFleet) and not {"G", "H", "classes"} & entry.line.keys():
            self.applied_radii.append(oracle.radius(self.plant.model, oracle.gain_of(entry.line)))
        return super().on_entry(entry)

    def tick(self):
        end = self.now + (self.loop.setup.timing.period or 0.01)
        while self._outcomes and self._outcomes[0][0] <= self.devices.tick:
            self._post(self.feed(self._outcomes.popleft()[1]), upwards=False)
        self._post(self.devices.frames(), upwards=True)
        while (moment := min(self._in_flight[0][0] if self._in_flight else np.inf, self.loop.wake_at)) < end:
            self.now, arrived = max(self.now, moment), []
            while self._in_flight and self._in_flight[0][0] <= self.now:
                _, _, upwards, frame = heapq.heappop(self._in_flight)
                (arrived.append if upwards else self.devices.receive)(frame)
            if arrived or self.loop.wake_at <= self.now:
                self._post(self.feed(Frames(arrived) if arrived else Timer()), upwards=False)
        self.now = end
        self.devices.advance()

    def _post(self, frames, upwards):
        for frame in frames:
            for delay in self.network.delays(frame, self.devices.tick):
                heapq.heappush(self._in_flight, (self.now + delay, next(self._serial), upwards, frame))

    def run(self, ticks, until=("stopped",)):
        for _ in range(ticks):
            self.tick()
            if self.loop.mode in until:
                break
        return self

    def until_a_trial(self, most=2000):
        """Up to the tick on which a gain goes on trial."""
        while not self.on_trial and self.devices.tick < most:
            self.tick()
        return self

    def learn(self, most=20_000):
        """Run until the episodes are spent, or the controller latches."""
        return self.run(most, until=("holding", "stopped"))

    def gain_error(self):
        """‖F̂ − F̂*‖₂ on the true plant."""
        return np.linalg.norm(self.gain[1] - oracle.optimum(self.plant.model)[1], 2)
