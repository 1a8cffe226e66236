"""Every ending against every driver: the devices are safe, or are named. docs/reference/bridge.md has the table."""

import fcntl
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pytest

from kit.brokers import Broker
from kit.processes import PATIENCE, wait_for
from kit.site import OFF_CENTRE

pytestmark = pytest.mark.slow
KINDS = ["704", "rtu", "mqtt, read back", "mqtt", "udp"]
QUICK = {"bridge": {"timeout": 0.2}, "link": {"period": 0.05}}  # so that it gives up after two seconds
SLACK = 1.0  # seconds, for a host that other tests keep busy


def kept(tmp_path):
    return json.loads((tmp_path / "problem.bridge.json").read_text())["found"]


def driven(site, kind, **changes):
    """Returns the settings that the devices had."""
    site.with_devices(kind, agents=2)
    if kind in ("704", "124"):
        site.units[1]["WSetRvrtTms"], site.units[1]["WSetMod"], site.units[1]["OutWRte"] = 77, 0, 60
    found = settings(site)
    site.start(**OFF_CENTRE | changes).wait_until_driven()
    return found


def settings(site):
    return [dict(getattr(unit, "settings", unit.words)) for unit in site.units]


def seconds_until_safe(site):
    began = time.monotonic()
    wait_for(lambda: not site.tanks.power.any())
    return time.monotonic() - began


@pytest.mark.parametrize("kind", KINDS)
def test_each_signal_ends_safe(site, tmp_path, kind):
    found = driven(site, kind)
    names = ["SIGTERM", "SIGINT", "SIGHUP", "SIGQUIT", *["SIGTSTP", "SIGUSR1", "SIGABRT"] * (kind == "704")]
    for name in names:
        site.wait_until_driven()
        assert site.bridge.finish(getattr(signal, name)) == 0, name
        assert (site.tanks.power.any(), settings(site), kept(tmp_path)) == (False, found, {}), name
        assert ("Nothing can confirm that" in site.bridge.output) == (kind in ("mqtt", "udp"))
        if name != names[-1]:
            site.start_bridge()


@pytest.mark.parametrize("kind", [*KINDS, "124"])
def test_after_a_kill_the_next_start_hands_back(site, tmp_path, kind):
    found = driven(site, kind)
    site.bridge.finish(signal.SIGKILL)
    site.controller.finish(signal.SIGKILL)
    assert site.tanks.power.all()
    site.start_bridge()
    wait_for(lambda: not kept(tmp_path))
    assert (site.tanks.power.any(), settings(site)) == (False, found)


@pytest.mark.parametrize("kind", KINDS)
def test_a_blocked_terminal_holds_up_neither_the_watchdog_nor_the_end(site, processes, tmp_path, kind):
    site.with_devices(kind, agents=2).start(**OFF_CENTRE).bridge.finish(signal.SIGKILL)
    unread, full = os.pipe()
    os.write(full, bytes(fcntl.fcntl(full, fcntl.F_GETPIPE_SZ)))
    command = [sys.executable, "-m", "mflqr", "bridge", "problem.toml"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=full, stderr=full) as bridge:
        try:
            site.wait_until_driven()
            site.controller.kill()
            assert seconds_until_safe(site) < 1 + SLACK
            bridge.terminate()
            assert (bridge.wait(PATIENCE), kept(tmp_path)) == (0, {})
        finally:
            bridge.kill()
            os.close(unread)
            os.close(full)


@pytest.mark.parametrize("kind", [*KINDS, "802", "123", "modbus"])
def test_a_dead_controller_leaves_them_safe_in_the_watchdogs_time(site, kind):
    driven(site, kind)
    site.controller.kill()
    assert seconds_until_safe(site) < 1 + SLACK


@pytest.mark.parametrize("kind", ["704", "rtu", "udp"])
def test_a_frozen_broker_on_the_link_is_noticed_and_leaves_them_safe(site, processes, kind):
    broker = Broker(processes)
    driven(site, kind, link={"url": broker.url})
    broker.process.send_signal(signal.SIGSTOP)
    began = time.monotonic()
    for process in (site.bridge, site.controller):
        process.expect("the broker does not answer")
    assert time.monotonic() - began + seconds_until_safe(site) < 1 + SLACK
    broker.process.send_signal(signal.SIGCONT)
    site.wait_until_driven()


@pytest.mark.parametrize("kind", ["mqtt, read back", "mqtt"])
def test_behind_a_frozen_broker_they_are_named_and_are_safe_once_it_thaws(site, tmp_path, kind):
    driven(site, kind, **QUICK)
    site.broker.process.send_signal(signal.SIGSTOP)
    site.bridge.expect("the broker does not answer")
    assert site.bridge.finish(signal.SIGTERM) == 1
    assert "NOT HANDED BACK" in site.bridge.lines[-1]
    assert len(kept(tmp_path)) == 2
    site.broker.process.send_signal(signal.SIGCONT)
    site.controller.kill()
    site.start_bridge()
    wait_for(lambda: not kept(tmp_path) and not site.tanks.power.any())


@pytest.mark.parametrize("kind", KINDS)
def test_a_device_that_is_offline_at_the_end_is_named_and_the_next_start_waits_for_it(site, tmp_path, kind):
    found = driven(site, kind, **QUICK)
    site.far_end.is_offline = True
    assert site.bridge.finish(signal.SIGTERM) == 1
    assert all(f"agent {agent} at" in site.bridge.lines[-1] for agent in range(2))
    assert "handed back as it was found" not in site.bridge.output
    assert (site.tanks.power.all(), len(kept(tmp_path))) == (True, 2)

    site.controller.kill()
    site.start_bridge().bridge.expect("Bridging")
    site.bridge.send_signal(signal.SIGTERM)
    with suppress(subprocess.TimeoutExpired):
        site.bridge.wait(0.3)  # it is offline for a moment of this end too
    site.far_end.is_offline = False
    assert site.bridge.finish() == 0
    assert (site.tanks.power.any(), settings(site), kept(tmp_path)) == (False, found, {})


def test_devices_that_a_crash_left_taken_are_handed_back_even_if_the_link_cannot_be_opened(site, processes, tmp_path):
    broker = Broker(processes)
    found = driven(site, "704", link={"url": broker.url})
    site.bridge.finish(signal.SIGKILL)
    broker.kill()
    assert site.start_bridge().bridge.finish() == 1
    assert (settings(site), kept(tmp_path)) == (found, {})


@pytest.mark.parametrize("from_the_start", [True, False])
def test_three_silent_units_of_six_take_neither_the_sound_ones_states_nor_the_watchdogs_time(site, from_the_start):
    site.with_devices("modbus", agents=6)
    silent, sound, seconds, period = {1, 3, 5}, [1, 3, 5], 12, 0.1  # units count from 1, and agents from 0
    site.far_end.silent = silent if from_the_start else set()
    site.start(**OFF_CENTRE, link={"period": period, "quorum": 1})
    wait_for(lambda: (site.tanks.power[sound] > 8).all())
    readings, read = [], site.units[5].read
    site.units[5].read = lambda: readings.append(time.monotonic()) or read()
    site.far_end.silent = silent
    site.far_end.asked.clear()
    wait_for(lambda: readings and readings[-1] > readings[0] + seconds)
    share = len(readings) / 2 / (seconds / period)  # a reading is two requests
    site.controller.kill()
    killed_at = time.monotonic()
    wait_for(lambda: not site.tanks.power[sound].any())
    print("share of the states", share, "safe after", time.monotonic() - killed_at, site.far_end.asked)
    assert time.monotonic() - killed_at < 1 + SLACK / 2
    assert share >= 0.9
    assert max(site.far_end.asked[unit] for unit in silent) <= 6
