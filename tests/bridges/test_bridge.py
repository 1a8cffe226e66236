"""`mflqr bridge`: each driver, and the safety that they share."""

import re
import shutil
import signal
import time

import numpy as np
import pytest

from kit import plants
from kit.hardware import true_cost
from kit.processes import journal, wait_for, write_problem
from kit.site import MODELS, OFF_CENTRE
from mflqr.bridges.mqtt.payloads import number_in, rendered
from mflqr.bridges.numbers import from_words, to_words


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["704", "124", "modbus", "mqtt", "udp"])
def test_each_driver_closes_the_loop_and_a_cheaper_gain_is_proven(site, tmp_path, kind):
    site.with_devices(kind).start()

    def proven_costs():
        start, *later = journal(tmp_path / "run")
        return [true_cost(line) / true_cost(start) for line in later if line["verdict"] == "proven"]

    wait_for(lambda: journal(tmp_path / "run") and min(proven_costs(), default=1) < 0.9, 100)
    assert max(proven_costs()) < 1.05


@pytest.mark.slow
def test_stop_hands_back_and_in_shadow_mode_nothing_is_written(site):
    site.with_devices("modbus").start("--shadow", **OFF_CENTRE).controller.expect("learning")
    wait_for(lambda: site.far_end.requests > 100)
    assert site.bridge.finish(signal.SIGTERM) == site.far_end.writes == 0
    site.start_bridge().wait_until_driven()
    site.controller.finish(signal.SIGTERM)
    wait_for(lambda: all(unit.words == {200: 0, 201: 0} for unit in site.units))


@pytest.mark.slow
def test_a_busy_device_is_asked_again_and_its_map_is_found_whole(site):
    site.with_devices("704", busy=lambda request: {0: 0x06, 2: 0x0B}.get(request % 5, 0))
    site.start(**OFF_CENTRE, link={"period": 0.2}).wait_until_driven()
    assert "does not implement" not in site.bridge.output


@pytest.mark.slow
def test_a_refused_input_does_not_leave_the_last_one_standing(site, processes):
    site.with_devices("704", refuses_charging=True).start(**OFF_CENTRE | {"start": {"F": -0.5}})
    wait_for(lambda: (site.tanks.power > 3).all())
    assert processes.complete("ctl", "run", "setpoint", "level", 0).returncode == 0
    site.bridge.expect("it is at its safe value, since it refused")
    wait_for(lambda: not site.tanks.power.any())


@pytest.mark.slow
def test_writes_can_be_limited(site):
    site.with_devices("modbus", agents=1).start(**OFF_CENTRE, bridge={"write_interval": 0.5}).wait_until_driven()
    began, writes, requests = time.monotonic(), site.far_end.writes, site.far_end.requests
    wait_for(lambda: site.far_end.requests > requests + 80)
    assert 0 < site.far_end.writes - writes <= 2 * (2 + (time.monotonic() - began) / 0.5)


@pytest.mark.slow
def test_a_stale_reading_is_a_gap(site):
    site.with_devices("mqtt").start(**OFF_CENTRE).wait_until_driven()
    site.far_end.silent.add(2)
    wait_for(lambda: site.tanks.power[2] == 0)
    assert "the reading on tele/plug2/SENSOR is older" in site.bridge.output
    assert (site.tanks.power[[0, 1, 3]] > 8).all()


@pytest.mark.slow
def test_a_devices_timer_outlasts_two_periods_unless_it_is_given(site):
    site.with_devices("704").start(**OFF_CENTRE, link={"period": 1.4}).wait_until_driven()
    assert [unit["WSetRvrtTms"] for unit in site.units] == [3] * 4


@pytest.mark.slow
def test_twenty_units_behind_one_slow_connection_run_at_the_period_that_the_bridge_names(site, tmp_path):
    site.with_devices("704", agents=20, latency=0.005).start(**OFF_CENTRE, link={"period": 0.1})
    period = float(re.search(r"that would do is ([\d.]+) s", site.bridge.expect("warning:"))[1])
    assert site.bridge.finish(signal.SIGTERM) == site.controller.finish(signal.SIGTERM) == 0
    shutil.rmtree(tmp_path / "run")
    site.start(**OFF_CENTRE, link={"period": period}).wait_until_driven()
    reads = site.far_end.requests - site.far_end.writes
    wait_for(lambda: site.far_end.requests - site.far_end.writes >= reads + 10 * 20 * len(MODELS["704"]))
    site.bridge.finish(signal.SIGTERM)
    missed, ticks = map(int, re.search(r"(\d+) of (\d+) ticks missed", site.bridge.lines[-1]).groups())
    print(period, missed, ticks)
    assert ticks >= 10
    assert missed <= 2  # the first ticks also discover and arm the devices
    assert site.far_end.turned_away == 0


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"driver": "canbus"}, "must be one of sunspec, modbus, mqtt, udp"),
        ({"signals": {"level": {"address": 1}}}, "lacks power"),
        ({"devices": "127.0.0.1:502/1-3"}, "each of the 4 agents once"),
        ({"enable": {"address": 1, "table": "input"}}, "must be a holding register or a coil"),
    ],
)
def test_a_wrong_table_is_named_before_any_device_is_asked(site, processes, tmp_path, change, cause):
    site.with_devices("modbus").tables["bridge"]["devices"][0] |= change
    done = processes.complete("bridge", write_problem(tmp_path / "p.toml", site.tables))
    assert (done.returncode, len(done.stderr.splitlines()), site.far_end.requests) == (1, 1, 0)
    assert cause in done.stderr


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"safety": {"input_max": None}}, "safety.input_max is missing for power"),
        ({"bridge": {"state_file": "p.toml/settings.json"}}, "a crash would lose the devices' own settings"),
    ],
)
def test_a_bridge_that_could_not_write_safely_is_refused(site, processes, tmp_path, changes, cause):
    tables = plants.merged(site.with_devices("modbus").tables, **changes)
    done = processes.complete("bridge", write_problem(tmp_path / "p.toml", tables))
    assert (done.returncode, len(done.stderr.splitlines()), site.far_end.requests) == (1, 1, 0)
    assert cause in done.stderr


def test_numbers_as_devices_write_them():
    assert to_words(1e9, "int16") == [0x7FFF]
    assert to_words(-2, "int32", "little") == [0xFFFE, 0xFFFF]
    assert from_words([0x4248, 0], "float32") == 50
    assert [number_in(text, "") for text in (b" 21.5", b"ON", b'"3"')] == [21.5, 1, 3]
    assert np.isnan([number_in(b"unavailable", ""), number_in(b'{"value": null}', "value"), number_in(b"{", "a")]).all()
    assert rendered('{"value": {value:d}}', -2.6) == ('{"value": -3}', -3)


@pytest.mark.slow
def test_commissioning_tells_a_reversed_a_dead_and_a_held_device(site, processes, tmp_path):
    site.with_devices("modbus", agents=5)
    drive = site.tanks.drive
    # Agent 1 is wired in reverse, agent 2 is not wired, and agent 3 ignores what the bridge restores.
    site.tanks.drive = lambda agent, power: drive(agent, power * {1: -1, 2: 0}.get(agent, 1))
    write = site.units[3].write
    site.units[3].write = lambda words: words in ({200: 0}, {201: 0}) or write(words)
    file = write_problem(tmp_path / "problem.toml", plants.merged(site.tables, bridge={"watchdog": 0.5}))
    site.start_bridge()
    done = processes.complete("check", file, "--move", "--by", 15, "--ticks", 50, "--wait", 1.5)
    print(done.stdout)
    assert re.search(r"agent 0 +power +level \+0\.\d+ % +0 +after", done.stdout)
    assert "agent 1: level answers power with the opposite sign" in done.stdout
    assert "agent 2: no state answers power" in done.stdout
    assert "agent 3: NO FALLBACK" in done.stdout
    assert done.returncode == 1
