"""The kernel under restarts, joins, silences, orders and one device that reports anything at all.

Two controllers get the same readings and orders, and only one is ever restarted. All is judged by what `step` returns.
"""

import tempfile
from typing import ClassVar

import numpy as np
import pytest
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

import mflqr
from kit import plants
from kit.machines import explore
from mflqr.kernel import outliers, total
from mflqr.store import checkpoint

FIRST_AGENTS, MOST_AGENTS = 5, 7
RANGE, RATE, DWELL, CAP = 3.0, 0.2, 4, 10.0
F, F_BAR = -0.3, -0.4
HEATERS = {
    "fleet": {"inputs": ["power"], "disturbances": ["load"], "input_setpoints": 1},
    "cost": {"Q": 1, "R": 0.1},
    "link": {"period": 1, "patience": 3, "quorum": 1},
    "learning": {"episodes": 0},
    "safety": {"input_min": 0, "input_max": RANGE},
}
TOTAL = {"total": {"power": 1, "load": 1}, "total_max": CAP}
FLEETS = {
    "on the mean": plants.merged(HEATERS, start={"F": F, "F_bar": F_BAR}, safety=None),
    "a PID with a rate": plants.merged(
        HEATERS, fleet={"delay": 1}, start={"Kp": 0.5, "Ti": 10, "Td": 1, "F_bar": -0.1}, safety={"input_rate": RATE}
    ),
    "a PI under a cap": plants.merged(HEATERS, start={"Kp": 5, "Ti": 10}, limits=TOTAL),
    "switches under a cap": plants.merged(
        HEATERS, fleet={"levels": [0, RANGE], "dwell": DWELL}, start={"F": -2}, limits=TOTAL
    ),
}
LIES = (0.0, 0.7, -3.0, 20.0, -400.0, 65535.0, 1e30, np.nan)


class Fleet(RuleBasedStateMachine):
    """Rooms that would like a power of 2. Agent 0 is the one that may lie, and agents 1 and 2 may fall silent."""

    kinds: ClassVar = list(FLEETS)

    @initialize(kind=st.runner().flatmap(lambda fleet: st.sampled_from(fleet.kinds)), reports_inputs=st.booleans())
    def begin(self, kind, reports_inputs):
        self.kind, self.tables, self.reports_inputs = kind, FLEETS[kind], reports_inputs
        self.agents = FIRST_AGENTS
        self.broken = self.controller_of(FIRST_AGENTS)
        # With no total, an agent that has yet to join is the same as one that has yet to be heard.
        self.unbroken = self.controller_of(FIRST_AGENTS if "limits" in self.tables else MOST_AGENTS)
        self.rng = np.random.default_rng(0)
        self.x, self.u = np.zeros((MOST_AGENTS, 1)), np.full((MOST_AGENTS, 1), np.nan)
        self.since_a_switch = np.full((MOST_AGENTS, 1), np.inf)
        self.silent, self.lies, self.is_stopped, self.has_lied = [], {}, False, False
        self.others_error, self.setpoints, self.since_a_join = 0.0, np.zeros(self.x.shape), DWELL
        self.since_a_clear = 0
        self.run_on(40)

    def controller_of(self, agents):
        return mflqr.Controller(mflqr.define(**plants.merged(self.tables, fleet={"agents": agents})))

    @rule(ticks=st.sampled_from([1, 2, 5, 25]))
    def run_on(self, ticks):
        for _ in range(ticks):
            self.loads = 0.5 + 0.02 * self.rng.standard_normal(self.x.shape)
            told = {"x": self.x.copy(), "u": self.u.copy(), "d": self.loads.copy(), "r": np.zeros(self.x.shape)}
            told["x"][[*self.silent, *range(self.agents, MOST_AGENTS)]] = np.nan
            for signal, value in self.lies.items():
                told[signal][0] = value * (1 + 1e-3 * self.rng.standard_normal())
            told |= {} if self.reports_inputs or "u" in self.lies else {"u": None}
            u, expected = (self.answer(controller, told) for controller in (self.broken, self.unbroken))
            np.testing.assert_allclose(u, expected, atol=1e-9, err_msg="a restart is no event")
            self.check(u, told)
            self.since_a_join, self.since_a_clear = self.since_a_join + 1, self.since_a_clear + 1
            self.u = np.where(np.isnan(u), self.u, u)
            self.x = 0.9 * self.x + 0.1 * np.nan_to_num(self.u - 2) + 0.02 * self.rng.standard_normal(self.x.shape)

    def answer(self, controller, told):
        """NaN for each agent that is not driven. It then holds its input."""
        agents, u = len(controller.driven), np.full(self.x.shape, np.nan)
        try:
            u[:agents] = controller.step(**{key: None if rows is None else rows[:agents] for key, rows in told.items()})
        except mflqr.MflqrError:
            assert self.is_stopped
        u[:agents][~controller.driven] = np.nan
        return u

    @rule()
    def the_controller_restarts(self):
        with tempfile.TemporaryDirectory() as folder:
            self.broken.save(folder)
            self.broken = mflqr.Controller.load(folder)

    @precondition(lambda self: self.agents < MOST_AGENTS)
    @rule()
    def an_agent_joins(self):
        self.agents, self.since_a_join = self.agents + 1, 0
        self.broken.join(1)
        if len(self.unbroken.driven) < self.agents:
            self.unbroken.join(1)

    @rule(silent=st.sampled_from([[], [], [1], [1, 2]]))
    def devices_fall_silent(self, silent):
        self.silent = silent

    @rule(signal=st.sampled_from("xxudr"), value=st.sampled_from(LIES), ticks=st.sampled_from([1, 4, 30]))
    def a_device_lies(self, signal, value, ticks):
        self.lies, self.has_lied = {signal: value}, True
        self.run_on(ticks)
        self.lies = {}

    @rule(value=st.sampled_from([-0.5, 0.5]))
    def an_operator_moves_the_setpoint(self, value):
        self.setpoints[:FIRST_AGENTS] = value
        for controller in (self.broken, self.unbroken):
            controller.order("setpoint", "x1", value, f"0-{FIRST_AGENTS - 1}")

    @rule()
    def an_operator_stops_or_clears(self):
        for controller in (self.broken, self.unbroken):
            controller.order("clear" if self.is_stopped else "stop")
        self.is_stopped, self.since_a_clear = not self.is_stopped, 0

    def check(self, u, told):
        honest = np.arange(MOST_AGENTS) > 0 if self.has_lied else np.ones(MOST_AGENTS, dtype=bool)
        change = np.nan_to_num(u - self.u)
        if "input_rate" in self.tables.get("safety", {}):
            assert np.abs(change[honest]).max() <= RATE + 1e-9, "inputs keep their rate"
        if "dwell" in self.tables["fleet"]:
            self.since_a_switch += 1
            assert (self.since_a_switch[honest][change[honest] != 0] >= DWELL).all(), "inputs keep their dwell"
            self.since_a_switch[change != 0] = 0
        if "limits" in self.tables and not self.is_stopped:
            self.check_the_total(np.where(np.isnan(u), self.u, u)[: self.agents])
        if self.kind == "on the mean":
            self.check_the_mean(u, told)

    @property
    def is_short_of_power(self):
        """Then the law asks for all that the cap allows."""
        return (self.setpoints - self.x)[1 : self.agents].min() > 0.4 and self.since_a_clear > 10

    def check_the_total(self, u):
        """A liar can hide or claim one range of its input, and a load of four times the others'.

        The load's noise is below 0.2 in all. A forecast keeps room for it, and locked devices cannot follow it.
        """
        drawn = np.nansum(u) + self.loads[: self.agents].sum()
        bound = (RANGE + 4 * 0.6) * self.has_lied + 0.2 * ("dwell" in self.tables["fleet"])
        assert drawn <= CAP + bound + 1e-6 or self.since_a_join < DWELL, "inputs keep the cap"
        if self.is_short_of_power and not self.silent and "dwell" not in self.tables["fleet"]:
            assert drawn >= CAP - bound - 0.2, "one device has bounded influence on the total"

    def check_the_mean(self, u, told):
        """The bound of docs/reference/devices.md, on what agent 0 adds to the inputs of the others."""
        others = (told["x"] - self.setpoints)[1 : self.agents, 0]
        self.others_error = max(outliers.FORGETTING * self.others_error, np.abs(self.x - self.setpoints)[1:].max())
        if self.silent or np.isnan(u[3, 0]) or self.broken._loop.kernel.state.law.ramp_ticks.any():
            return
        alone = 1 + F * others[2] + F_BAR * others.mean()
        width = self.broken._loop.kernel.envelope.width[0]
        has_moved = self.broken._loop.kernel.state.setpoints is not None
        bound = abs(F_BAR) * (12 * self.others_error + 1 / 3 + 2 * width * has_moved) / (self.agents - 1)
        assert abs(u[3, 0] - alone) <= bound, "one device has bounded influence on the mean"


def test_the_invariants_hold():
    explore(Fleet, examples=12, steps=25)


@pytest.mark.slow
@pytest.mark.parametrize("kind", FLEETS)
def test_the_invariants_hold_over_many_more_runs(monkeypatch, kind):
    monkeypatch.setattr(Fleet, "kinds", [kind])
    explore(Fleet, examples=40, steps=25)


def forgetting(**parts):
    """A restart then gives these parts of the kernel's state their first value."""

    def sabotage(monkeypatch):
        unpacked = checkpoint.unpacked

        def without_them(data):
            memory = unpacked(data)
            for part, names in parts.items():
                owner = memory.kernel.limits.switches if part == "switches" else getattr(memory.kernel, part)
                for name in names.split():
                    setattr(owner, name, getattr(type(owner)(), name))
            return memory

        monkeypatch.setattr(checkpoint, "unpacked", without_them)

    return sabotage


def restarts(fleet, both):
    """If `both` controllers restart, they still agree with each other whatever they forget."""
    for _ in range(12):
        fleet.the_controller_restarts()
        if both:
            fleet.broken, fleet.unbroken = fleet.unbroken, fleet.broken
            fleet.the_controller_restarts()
            fleet.broken, fleet.unbroken = fleet.unbroken, fleet.broken
        fleet.run_on(1)


def a_restart_in_a_silence(fleet):
    fleet.devices_fall_silent([1, 2])
    fleet.run_on(5)
    restarts(fleet, both=True)


SABOTAGES = {
    "a restart is no event": (
        "a PID with a rate",
        forgetting(law="rows"),
        lambda fleet: restarts(fleet, both=False),
    ),
    "inputs keep their rate": (
        "a PID with a rate",
        forgetting(inputs="sent answer answers"),
        lambda fleet: restarts(fleet, both=True),
    ),
    "inputs keep their dwell": (
        "switches under a cap",
        forgetting(switches="locked_for"),
        lambda fleet: restarts(fleet, both=True),
    ),
    "inputs keep the cap": (
        "a PI under a cap",
        forgetting(inputs="applied answer answers", limits="own"),
        a_restart_in_a_silence,
    ),
    "one device has bounded influence on the mean": (
        "on the mean",
        lambda patch: patch.setattr(outliers, "FAR", 1e9),
        lambda fleet: (fleet.run_on(60), fleet.a_device_lies("x", -100.0, 4)),
    ),
    "one device has bounded influence on the total": (
        "a PI under a cap",
        lambda patch: patch.setattr(total, "either", lambda *_: None),
        lambda fleet: (fleet.an_operator_moves_the_setpoint(0.5), fleet.a_device_lies("d", 20.0, 30)),
    ),
}


@pytest.mark.parametrize("invariant", SABOTAGES)
def test_it_fails_when_an_invariant_is_broken(monkeypatch, invariant):
    """The steps are the machine's own rules, written out so that no search has to come upon them."""
    kind, sabotage, steps = SABOTAGES[invariant]

    def walk():
        fleet = Fleet()
        fleet.begin(kind, reports_inputs=False)
        steps(fleet)

    walk()
    sabotage(monkeypatch)
    with pytest.raises(AssertionError, match=invariant):
        walk()
