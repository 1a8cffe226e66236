"""`mflqr bridge`: each driver, and the safety that they share."""

import re
import shutil
import signal
import time
from contextlib import ExitStack

import numpy as np
import pytest

from kit import plants
from kit.brokers import Broker
from kit.hardware import TABLES, Inverter, ModbusGateway, Plc, Plugs, Tanks, Target, true_cost
from kit.processes import free_port, journal, wait_for, write_problem
from mflqr.bridges.mqtt import number_in, rendered
from mflqr.bridges.numbers import from_words, to_words

REGISTERS = {
    "signals": {
        "level": {"address": 100, "type": "float32", "words": "little"},
        "power": {"address": 200, "type": "int16", "scale": 0.01},
    },
    "enable": {"address": 201},
}
MODELS = {"704": (701, 704, 713), "124": (103, 124), "802": (113, 124, 802), "123": (101, 121, 123, 802)}
OFF_CENTRE = {"fleet": {"input_setpoints": [9]}, "learning": {"probe": 0}, "start": {"F": -0.01}}  # about 9 kW


class Site:
    """Devices of one kind, and the tables that bridge them."""

    def __init__(self, processes, stack):
        self._processes, self._stack = processes, stack

    def with_devices(self, kind, agents=4, refuses_charging=False, **gateway):
        self.tanks = tanks = Tanks(agents)
        if kind in ("mqtt", "udp"):
            self.far_end = Plugs(tanks, Broker(self._processes)) if kind == "mqtt" else Target(tanks)
            bridge = {"devices": [self.far_end.table], "safe": 0}
        else:
            self.units = [
                Plc(tanks, agent) if kind == "modbus" else Inverter(tanks, agent, MODELS[kind], refuses_charging)
                for agent in range(agents)
            ]
            self.far_end = ModbusGateway(self.units, **gateway)
            driver = {"driver": "modbus", **REGISTERS} if kind == "modbus" else {"driver": "sunspec"}
            bridge = {"devices": [driver | {"devices": self.far_end.address}]}
        self._stack.enter_context(self.far_end)
        link = {"url": f"tcp://127.0.0.1:{free_port()}"}
        self.tables = plants.merged(TABLES, fleet={"agents": agents}, link=link, bridge=bridge)
        return self

    def start(self, *options, **changes):
        self.controller = self._processes.run(plants.merged(self.tables, **changes))
        return self.start_bridge(*options)

    def start_bridge(self, *options):
        self.bridge = self._processes.controller("bridge", "problem.toml", *options)
        return self

    def wait_until_driven(self):
        wait_for(lambda: (self.tanks.power > 8).all())


@pytest.fixture
def site(processes):
    with ExitStack() as stack:
        yield Site(processes, stack)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["704", "124", "modbus", "mqtt", "udp"])
def test_each_driver_closes_the_loop_and_a_cheaper_gain_is_proven(site, tmp_path, kind):
    site.with_devices(kind).start()
    proven = wait_for(lambda: [line for line in journal(tmp_path / "run") if line["verdict"] == "proven"], 100)[0]
    ratio = true_cost(proven) / true_cost(journal(tmp_path / "run")[0])
    print(kind, "true cost", ratio, "at tick", proven["tick"], proven["reason"])
    assert ratio < 0.9


@pytest.mark.parametrize("kind", ["704", "802", "123", "modbus", "mqtt", "udp"])
@pytest.mark.slow
def test_a_device_that_never_reverts_is_safe_within_two_seconds_of_the_controllers_death(site, kind):
    site.with_devices(kind).start(**OFF_CENTRE).wait_until_driven()
    assert site.tanks.power.all()
    site.controller.kill()
    killed_at = time.monotonic()
    wait_for(lambda: not site.tanks.power.any())
    print(kind, time.monotonic() - killed_at)
    assert time.monotonic() - killed_at < 2


@pytest.mark.parametrize(("kind", "end"), [("704", signal.SIGTERM), ("704", signal.SIGKILL), ("124", signal.SIGKILL)])
@pytest.mark.slow
def test_a_device_is_handed_back_as_it_was_found_also_after_a_crash(site, kind, end):
    site.with_devices(kind)
    site.units[1]["WSetRvrtTms"], site.units[1]["WSetMod"], site.units[1]["OutWRte"] = 77, 0, 60
    found = [unit.settings for unit in site.units]
    site.start(**OFF_CENTRE).wait_until_driven()
    site.bridge.finish(end)
    if end == signal.SIGKILL:
        site.controller.finish(signal.SIGKILL)
        assert [unit.settings for unit in site.units] != found
        site.start_bridge()
        for _ in site.units:
            site.bridge.expect("handed back")
    assert [unit.settings for unit in site.units] == found


@pytest.mark.slow
def test_stop_hands_back_and_in_shadow_mode_nothing_is_written(site):
    site.with_devices("modbus").start("--shadow", **OFF_CENTRE).controller.expect("learning")
    wait_for(lambda: site.far_end.requests > 100)
    assert site.bridge.finish(signal.SIGTERM) == site.far_end.writes == 0
    site.start_bridge().wait_until_driven()
    site.controller.finish(signal.SIGTERM)
    wait_for(lambda: all(unit.words == {200: 0, 201: 0} for unit in site.units))


def test_a_busy_device_is_asked_again_and_its_map_is_found_whole(site):
    site.with_devices("704", busy=lambda request: {0: 0x06, 2: 0x0B}.get(request % 5, 0))
    site.start(**OFF_CENTRE, link={"period": 0.2}).wait_until_driven()
    assert "does not implement" not in site.bridge.output


def test_a_refused_input_does_not_leave_the_last_one_standing(site, processes):
    site.with_devices("704", refuses_charging=True).start(**OFF_CENTRE | {"start": {"F": -0.5}})
    wait_for(lambda: (site.tanks.power > 3).all())
    assert processes.complete("ctl", "run", "setpoint", "level", 0).returncode == 0
    site.bridge.expect("it is at its safe value, since it refused")
    wait_for(lambda: not site.tanks.power.any())


def test_writes_can_be_limited(site):
    site.with_devices("modbus", agents=1).start(**OFF_CENTRE, bridge={"write_interval": 0.5}).wait_until_driven()
    began, writes, requests = time.monotonic(), site.far_end.writes, site.far_end.requests
    wait_for(lambda: site.far_end.requests > requests + 80)
    assert 0 < site.far_end.writes - writes <= 2 * (2 + (time.monotonic() - began) / 0.5)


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
    writes = site.far_end.writes
    wait_for(lambda: site.far_end.writes >= writes + 20 * 20)
    site.bridge.finish(signal.SIGTERM)
    missed, ticks = map(int, re.search(r"(\d+) of (\d+) ticks missed", site.bridge.lines[-1]).groups())
    print(period, missed, ticks)
    assert ticks >= 20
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
