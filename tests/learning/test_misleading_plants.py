"""Plants on which one fit misleads. What is said of each law is held against the true plant."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pytest
from scipy.signal import lfilter

import mflqr
from benchmarks import outside
from benchmarks.score import fleets, loops
from kit import metered, observed, plants, process
from kit.cases import carts
from kit.single import Pid, Plant, Single, law_of

INVERSE_RESPONSE = Single("", (-15, 1.5), (1000, 300, 30, 1), 0, 0.0, Pid(0.1, 25), noise=0.05, R=0.01)
DEAD_TIME = Single("", (1.5,), (25, 10, 1), 20, 0.0, Pid(0.08, 15), noise=0.05, R=0.01)
TWO_MASSES = Single("", (1.0,), tuple(np.polymul([40, 1], [4, 0.2, 1])), 1, 0.0, Pid(0.5, 40), noise=0.01, R=0.002)
DEFAULTS = {"learning": {"history": "auto"}, "safety": {"margins": True}}
HEATER = Single("", (0.7,), (600, 70, 1), 2, 0.0, Pid(2.0, 80), R=0.002)


@dataclass(frozen=True)
class AtRest(process.Process):
    @property
    def steps(self):
        return np.zeros((2, process.TICKS))


@dataclass(frozen=True)
class OnATrapezoid(process.Process):
    @property
    def steps(self):
        ticks = np.arange(process.TICKS)
        return np.array([0 * ticks, self.setpoint_step * np.interp(ticks % 300, [50, 100, 200, 250], [0, 1, 1, 0])])


QUIET_LOOPS = (
    process.Process(INVERSE_RESPONSE, 0.0, "pid"),
    process.Process(DEAD_TIME, 0.0, "pid"),
    AtRest(DEAD_TIME, 0.0, "pid"),
    OnATrapezoid(TWO_MASSES, 3.0, "pid"),
)


@pytest.mark.slow
def test_each_law_on_a_quiet_loop_has_its_margins_and_nine_bars_in_ten_cover_them():
    covered = []
    for loop, seed in product(QUIET_LOOPS, range(3)):
        found = loops.of_a_process(replace(loop, loop=replace(loop.loop, seed=seed)))
        assert all(found["has its margins"]), (loop, seed)
        assert found["peak"] < 2 or isinstance(loop, AtRest), (loop, seed)
        assert found["largest move"] <= 40, (loop, seed)  # two probes of a fifth of the range
        covered += found["covered"]
    assert np.mean(covered) >= 0.9


@pytest.mark.slow
def test_a_plant_that_only_probes_move_is_hardly_moved():
    loop = AtRest(HEATER, 0.0)
    controller = observed.Observed(loop.tables)
    errors, valve = loop.run(lambda reading, setpoint: controller.step([reading])[0])
    assert 0 < np.abs(errors).max() < 0.1
    assert np.ptp(valve) < 1


@pytest.mark.parametrize("step", [0.3, 0.5])
@pytest.mark.slow
def test_a_heater_at_rest_behind_a_coarse_sensor_gets_true_margins_or_no_law(step):
    loop = AtRest(replace(HEATER, quantum=step), 0.0)
    controller = observed.Observed(loop.tables)
    errors, valve = loop.run(lambda reading, setpoint: controller.step([reading])[0])
    found = loops.of_the_laws(loop.loop, controller.journal)
    assert all(found["has its margins"] + found["covered"])
    assert "noise contradicted" not in {line["verdict"] for line in controller.journal}
    assert np.abs(errors).max() < 3 * step
    assert valve.std() > 0
    assert not controller.ticks.probes(1, 1)[-200:].any()


@pytest.mark.parametrize("case", [(514, 50), (520,)], ids=["a dead time of 50 ticks", "a servo"])
@pytest.mark.slow
def test_probes_do_not_ruin_a_slow_rig(case):
    found = loops.single_run(*case)
    assert not any(found["unstable"])
    assert found["whole"] < 1.5
    assert found["probes"] < 2


@pytest.mark.slow
def test_probes_do_not_feed_on_their_own_cost_while_the_learner_is_late():
    found = fleets.run(120_000)  # a lone pendulum, whose learner answers after 100 ticks
    assert (found["probes"] < 1.2, found["peak"] < 3) == (True, True)


@pytest.mark.slow
def test_a_sensor_whose_step_is_many_acceptable_sizes_does_not_get_a_resting_rig_let_go():
    assert not any(loops.single_run(seed)["let go"] for seed in (244, 120_051))


@pytest.mark.slow
def test_steps_of_a_common_load_do_not_cost_a_fleet_its_gain():
    assert fleets.run(120_007)["end"] < 0.6


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{"delay": 14}, {"numerator": (4.5,)}], ids=["later", "stronger"])
def test_no_gain_for_the_plant_as_it_was_is_tried_after_a_long_trial(changes):
    """The plant changes in the first trial that has lasted 800 ticks, in which nothing was probed."""
    changed = 0
    for seed in range(4):
        rig = Single("", (1.5,), (200, 45, 1), 4, 0.98, Pid(0.5, 45), noise=0.01, R=0.01, seed=seed)
        controller, plant, since = observed.Observed(plants.merged(rig.tables, **DEFAULTS)), Plant(rig), None
        for tick in range(2000):
            line = controller.journal[-1]
            if since is None and line["verdict"] == "certified" and tick - line["tick"] > 800:
                rig, since = replace(rig, **changes), tick
                plant.become(rig)
            plant.step(controller.step(plant.states()))
        later = [line for line in observed.tried(controller.journal) if since and line["tick"] > since]
        assert all(rig.holds(law_of(line, rig.start)) for line in later)
        changed += since is not None
    assert changed


@pytest.mark.slow
@pytest.mark.parametrize("seed", [140_059, 140_067, 140_139], ids=["a dead time", "two masses", "a soft shaft"])
def test_the_first_step_that_a_resting_loop_meets_gives_no_law_without_margins(seed):
    found = loops.process_run(seed)
    assert all(found["has its margins"])
    assert found["peak"] < 2


def laws_from_a_log(problem, x, u, rig, folder):
    """The one that is certified, or none."""
    np.savetxt(folder / "log.csv", np.c_[range(len(x)), x, u], delimiter=",", header="time,x1,u1", comments="")
    proposal = mflqr.learn(problem, folder / "log.csv", input_shift=0)
    return [law_of(proposal.line, rig.start)] if proposal.certified else []


@pytest.mark.slow
@pytest.mark.parametrize("shaft", [(4, 0.08, 1), (2.5, 0.06, 1)], ids=["a period of 13 ticks", "of 10"])
def test_a_log_of_slow_sines_gives_no_law_that_a_resonance_would_make_unstable(shaft, tmp_path):
    rig = Single("", (1.0,), tuple(np.polymul([40, 1], shaft)), 1, 0.0, Pid(0.5, 40), noise=0.05, R=0.0005)
    problem, ticks, laws = mflqr.define(**plants.merged(rig.tables, **DEFAULTS)), np.arange(1200), []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        u = 3 * sum(np.sin(2 * np.pi * ticks / period + rng.uniform(0, 6)) for period in (40, 90, 230))
        load = lfilter([0.03], [1, -0.995], rng.standard_normal(len(ticks)))
        x = lfilter([0, *rig.polynomials[0]], rig.polynomials[1], u + load) + rng.normal(0, rig.noise, len(ticks))
        laws += laws_from_a_log(problem, x, u, rig, tmp_path)
    assert len(laws) >= 4
    assert all(rig.holds(law) for law in laws)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_slow_and_sharp_resonance_gets_laws_that_have_their_margins(seed):
    rig = Single("", (0.4,), tuple(np.polymul([32, 1], [81, 0.45, 1])), 0, 0.0, Pid(0.16, 32), 0.01, 0.0, 0.003, seed)
    found = loops.of_a_process(process.Process(rig, 2.0))
    assert found["has its margins"]
    assert all(found["has its margins"])


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 32])
def test_probes_begin_again_from_smaller_ones_after_an_alarm(seed):
    """The input then holds a large load, which is no guide to their size."""
    loop = process.drawn(seed)
    controller = observed.Observed(loop.tables)

    def control(reading, setpoint):
        drop = 3 * loop.loop.numerator[-1] * (len(controller.ticks.lines) >= 2000)
        return controller.step([reading - drop], r=[setpoint])[0]

    loop.run(control)
    probes = np.abs(controller.ticks.probes(1, 1).ravel())
    alarms = [line["tick"] for line in controller.journal if line["verdict"] == "fallback"]
    assert alarms
    for tick in alarms:
        assert probes[tick:][:30].max() < probes[:tick].max() / 2


@pytest.mark.slow
def test_a_log_that_begins_in_the_middle_of_its_sines_gives_no_positive_feedback(tmp_path):
    """Nothing in it shows the static gain, unless the input is wrongly taken to have stood at its first value."""
    rig = Single("", (1.27,), tuple(np.polymul([57, 1], [77.5, 0.21, 1])), 1, 0.0, Pid(0.0), 0.02, R=0.013)
    problem, ticks = mflqr.define(fleet={"agents": 1}, cost={"Q": 1, "R": rig.R}, link={"period": 1}), np.arange(1600)
    u = 2.3 * sum(np.sin(2 * np.pi * ticks / period + phase) for period, phase in ((21, 4.3), (37, 3.9), (73, 0.9)))
    laws = []
    for seed in range(6):
        noise = np.random.default_rng(seed).normal(0, rig.noise, len(ticks))
        x = lfilter([0, *rig.polynomials[0]], rig.polynomials[1], u) + noise
        laws += laws_from_a_log(problem, x, u, rig, tmp_path)
    assert laws
    assert all(rig.holds(law) for law in laws)


def two_with_loads_of_their_own(rig):
    tables = plants.merged(rig.tables, fleet={"agents": 2}, safety={"input_min": -50, "input_max": 50})
    controller, rng = mflqr.Controller(mflqr.define(**tables)), np.random.default_rng(rig.seed)
    A, B, C = rig.matrices
    x, inputs = np.zeros((2, len(A))), [np.zeros((2, 1))] * rig.delay
    for tick, load in enumerate(np.repeat([(0, 0), (2.7, -3.5), (0.2, 18.6), (5.4, 2.7)], [224, 653, 268, 300], 0)):
        inputs.append(controller.step(x @ C.T + rng.normal(0, rig.noise, (2, 1)), r=-1.7 * (tick > 575)))
        x = x @ A.T + (inputs.pop(0) + load[:, None]) @ B.T
    return controller.journal


@pytest.mark.slow
def test_a_device_that_leaves_the_mean_and_returns_is_no_change_of_the_plant():
    rig = Single("", (0.5,), (26, 15, 1), 2, 0.0, Pid(1.3, 13), noise=0.004, R=0.012)
    lines = [line for seed in range(4) for line in two_with_loads_of_their_own(replace(rig, seed=seed))]
    assert {"taken back", "certified"} <= {line["verdict"] for line in lines}
    assert not [line for line in lines if "no longer show it to be stable" in line["reason"]]
    for line in observed.tried(lines):
        of_the_mean = {name: np.add(line[name], line[f"{name}_bar"]) for name in "FGH" if name in line}
        assert rig.holds(law_of(of_the_mean, rig.start))


def under_a_common_load(rig, agents, loads, seed):
    """A fleet of this rig, each with a little noise of its own at its input."""
    controller = mflqr.Controller(mflqr.define(**plants.merged(rig.tables, fleet={"agents": agents})))
    (A, B, C), rng = rig.matrices, np.random.default_rng(seed)
    x, inputs = np.zeros((agents, len(A))), [np.zeros((agents, 1))] * rig.delay
    for load in loads:
        inputs.append(controller.step(x @ C.T + rig.noise * rng.normal(size=(agents, 1))))
        x = x @ A.T + (inputs.pop(0) + load + 3 * rig.noise * rng.normal(size=(agents, 1))) @ B.T
    return controller.journal


@pytest.mark.slow
def test_like_devices_with_quiet_sensors_and_a_long_memory_are_not_called_unlike():
    rig = Single("", (1.0,), (80, 24, 1), 5, 0.0, Pid(0.5, 20), noise=0.003, R=0.05)
    for seed in range(8):
        journal = under_a_common_load(replace(rig, seed=seed), 12, np.repeat([0, 1.0, -0.5], [60, 120, 140]), seed)
        assert not [line["reason"] for line in journal if line["verdict"] in ("set aside", "regrouped")]


@pytest.mark.slow
def test_a_step_of_the_load_after_a_quiet_spell_gets_no_law_without_margins():
    rig, laws = Single("", (1.0,), (12, 1), 3, 0.0, Pid(0.5, 20), noise=0.01, R=0.05), []
    for seed, quiet in enumerate((150, 220, 300, 322) * 2):
        journal = under_a_common_load(replace(rig, seed=seed), 8, 0.6 * (np.arange(700) >= quiet), seed)
        for line in observed.tried(journal):
            of_the_mean = {key: np.add(line[key], line[f"{key}_bar"]) for key in ("F", "G", "H") if key in line}
            laws.append(law_of(line | of_the_mean, rig.start))
    assert laws
    assert all(rig.holds(law) and rig.margins(law).gain_db > 5 for law in laws)


def test_a_stable_start_is_not_called_unstable_in_its_first_minute():
    cooler = Single("", (-1.0,), (20, 1), 3, 0.0, Pid(-1.0, 30), noise=0.02, R=0.002)
    for seed in range(6):
        loop = AtRest(replace(cooler, seed=seed), 0.0, "pid")
        controller = observed.Observed(loop.tables)
        loop.run(lambda reading, setpoint, controller=controller: controller.step([reading])[0], 60)
        assert not [note for note in controller.notes if "unstable" in note]


@pytest.mark.slow
def test_a_law_with_6_db_bears_an_input_that_becomes_nearly_twice_as_strong_on_a_soft_shaft():
    drives = carts(agents=4, resonance=(1.0, 0.01))
    rig, _ = metered.driven(drives, 1200, plants.merged(drives.tables, safety={"margins": True}))
    assert observed.final_law(rig.journal)["margins"]["deviation"]["gain_db"] >= 6
    rig.plant.design = replace(drives.design, strengths=1.8)
    of_start = drives.costs([[drives.start] * 2], 1800, strengths=1.8)[0, 1200:, 0]
    assert metered.worst(metered.carried_on(rig, 600)) < 3 * metered.worst(of_start)


@pytest.mark.slow
def test_cart_poles_with_encoders_and_a_delay_get_a_gain_or_are_left_alone():
    found = outside.run(outside.CartPoles, 8, 0, 2400, margins=True, history="auto")
    assert found["falls"] == 0
    assert found["end"] < 1.05


@pytest.mark.slow
def test_no_adviser_fails_when_the_first_cars_come_to_an_empty_car_park():
    fleet = {"agents": 40, "states": "need", "inputs": "amps", "stores": "need", "levels": [0, *range(6, 33)]}
    tables = {"cost": {"Q": 1, "R": 0.001}, "start": {"F": 4}, "safety": {"input_min": 0, "input_max": 32}}
    controller = mflqr.Controller(mflqr.define(fleet=fleet, limits={"total": {"amps": 1}, "total_max": 130}, **tables))
    rng, need, amps = np.random.default_rng(0), np.zeros((40, 1)), None
    for tick in range(200):
        if 25 <= tick % 96 < 45:
            need[rng.integers(40, size=2)] = rng.uniform(5, 25, (2, 1))
        amps = np.minimum(controller.step(need, u=amps), need / 0.17)
        need = need - 0.17 * amps
    assert not [note for note in controller.notes if "has failed" in note]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_no_inverter_on_a_shared_feeder_is_said_to_answer_the_wrong_way_round(seed):
    """They are of unlike size, and each raises its neighbours' voltage nearly as much as its own."""
    rng, count = np.random.default_rng(seed), 27
    place, size, branch = rng.uniform(0.1, 1, count), rng.lognormal(0, 0.7, count), rng.integers(4, size=count)
    reactance = 0.001 + 0.004 * np.minimum.outer(place, place) * (branch[:, None] == branch)
    tables = {"cost": {"Q": 0.25, "R": 44**-2}, "start": {"F": -7.3}, "safety": {"input_min": -44, "input_max": 44}}
    controller = mflqr.Controller(mflqr.define(fleet={"agents": count, "state_setpoints": 100}, **tables))
    voltage, upstream, load = np.full(count, 102.0), 0.0, np.zeros(count)
    for _ in range(1500):
        power = size * controller.step(voltage[:, None])[:, 0]
        upstream, load = 0.98 * upstream + rng.normal(0, 0.1), 0.8 * load + rng.normal(0, 6, count)
        voltage = 102 + upstream + reactance @ (power + load) + rng.normal(0, 0.02, count)
    assert not [line["reason"] for line in controller.journal if "wrong way" in line["reason"]]
