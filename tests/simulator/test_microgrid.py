"""The microgrid, by itself and as SunSpec devices behind the bridge."""

import signal

import numpy as np
import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

import mflqr
from benchmarks import microgrid, sunspec
from kit import oracle, plants
from kit.processes import journal, wait_for, write_problem
from kit.shortfalls import known_to_miss
from mflqr_sim.microgrid import Microgrid
from mflqr_sim.settings import sim_settings
from mflqr_sim.trial import cost_of

CALM = {"load_spread": 0.0, "pv_spread": 0.0, "ripple": 0.0, "unlike": 0.0, "charge_spread": 0.0}
# With no mode that takes minutes, a few seconds of data are enough for a certificate.
QUICK = {"capacity": 0.25, "governor_lag": 0.02, "load_time": 0.01, "load_spread": 3.0, "pv_spread": 0.0}
SMALL = plants.merged(
    microgrid.TABLES,
    fleet={"agents": 3},
    learning={"windows_per_episode": 6, "probe": 8},
    link={"period": 0.05},
)


def grid(**settings):
    problem = mflqr.define(**plants.merged(microgrid.TABLES, sim={"microgrid": CALM | settings}))
    return Microgrid(problem, sim_settings(problem))


def test_its_physics():
    plant = grid()
    for _ in range(300):
        plant.step(np.full((20, 1), 2.0))
    assert plant.frequency - 50 == pytest.approx(40 / (1000 / 0.05 / 50 + 1.5 * 600 / 50), rel=0.01)
    assert plant.charge[0] - 50 == pytest.approx(-100 * 2 / 0.95 * 30 / 3600 / 2.5, rel=0.01)
    plant.charge[:2] = 10, 90
    assert plant.step(np.resize([[5.0], [-5.0], [99.0], [-99.0]], (20, 1)))[:4, 0].tolist() == [0, 0, 25, -25]


def test_a_profile_drives_it(tmp_path):
    (tmp_path / "day.csv").write_text("Site 4\nTime [min];Load (MW);note\n0;0,5;a\n1;0,56\n", encoding="utf-16")
    plant = grid(profile=str(tmp_path / "day.csv"))
    for _ in range(300):
        plant.step(np.zeros((20, 1)))
    assert plant.swings == pytest.approx({"load": 30, "pv": 0})
    assert plant.frequency < 49.95


@pytest.mark.slow
def test_a_cut_of_the_campaign():
    rig, x, u = microgrid.learn(0)
    setup, gains = rig.loop.setup, microgrid.references()
    learned, start, best = microgrid.fresh_costs(microgrid.TABLES, (rig.gain, gains["start"], gains["optimum"]), 3000)
    assert learned < min(0.8 * start, 1.05 * best)
    assert microgrid.within_limits(setup, x, u)
    assert cost_of(setup, x, u) < 1.5 * cost_of(setup, *microgrid.trial(microgrid.TABLES, 0, setup.start, len(x)))


@pytest.mark.slow
def test_a_tight_rate_limit_leaves_no_law_that_is_dearer_than_the_start():
    tables = plants.merged(microgrid.TABLES, safety={"input_rate": 15}, learning={"episodes": 3, "probe": 4})
    rigs = [microgrid.learn(seed, tables)[0] for seed in range(3)]  # only a large swing of the load sets a cycle off
    assert any(line["verdict"] == "certified" for rig in rigs for line in rig.journal)
    start, *last = microgrid.fresh_costs(tables, (rigs[0].start, *(rig.gain for rig in rigs)), 3000)
    assert {rig.loop.mode for rig in rigs} == {"holding"}
    known_to_miss(max(last) <= start, "a trial that meets no large swing passes a law that cycles after one")


def scanned(devices, unit=1):
    """By pysunspec2, which shares no code with the bridge or the devices."""
    port = int(devices.lines[0].rpartition(":")[2].partition("/")[0])
    device = SunSpecModbusClientDeviceTCP(unit, "127.0.0.1", port, timeout=30)
    device.scan()
    return device


@pytest.mark.slow
def test_an_independent_client_reads_and_drives_the_devices(processes, tmp_path):
    devices = processes.simulator(write_problem(tmp_path / "p.toml", SMALL), "--sunspec", 0)
    devices.expect("Serving")
    device = scanned(devices, 2)
    meter, controls = device.models[701][0], device.models[704][0]
    assert (device.models[1][0].SN.value, meter.LLV.value) == ("2", None)
    assert (meter.Hz.cvalue, device.models[713][0].SoC.cvalue) == (pytest.approx(50, abs=0.5), pytest.approx(50, abs=4))
    controls.WSetRvrtTms.value, controls.WSetEnaRvrt.value, controls.WSetRvrt.cvalue = 2, 1, 3000
    controls.write()
    controls.WSetEna.value, controls.WSet.cvalue = 1, -9000
    controls.write()
    wait_for(lambda: meter.read() or meter.W.cvalue < -8500)
    devices.expect("unit 2 has reverted")
    wait_for(lambda: meter.read() or abs(meter.W.cvalue - 3000) < 300)


@pytest.mark.slow
def test_it_learns_through_the_bridge_and_the_devices_revert_when_that_is_killed(processes, tmp_path):
    tables = plants.merged(SMALL, sim={"microgrid": QUICK})
    devices, _, bridge = sunspec.start(processes, tables, revert=1)
    line = wait_for(lambda: [line for line in journal(tmp_path / "run") if line["verdict"] == "certified"])[0]
    bridge.finish(signal.SIGKILL)
    controls = scanned(devices).models[704][0]
    wait_for(lambda: controls.read() or controls.WSetRvrtRem.value == 0)
    assert controls.WSet.cvalue == 0
    devices.expect("has reverted")
    start, learned = microgrid.fresh_costs(tables, (mflqr.define(**tables).setup.start, oracle.gain_of(line)), 3000)
    assert learned < 0.8 * start


@pytest.mark.slow
def test_in_shadow_mode_the_bridge_writes_nothing_even_when_it_is_answered(processes):
    devices, controller, bridge = sunspec.start(
        processes, plants.merged(SMALL, learning={"windows_per_episode": 1}), "--shadow"
    )
    controller.expect("too little excitation")
    assert controller.finish(signal.SIGTERM) == bridge.finish(signal.SIGTERM) == devices.finish(signal.SIGTERM) == 0
    assert "The devices took 0 writes" in devices.output
