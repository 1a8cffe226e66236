"""A fleet behind gateways."""

import json
import re
import signal
import urllib.request
from functools import partial

import msgpack
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mflqr
from benchmarks import scale
from kit import plants
from kit.bench import state
from kit.cases import BEST_FOR_CARTS, carts, one_of, said
from kit.gateway_rig import GatewayRig
from kit.parts import Fleet
from kit.processes import free_port, journal, wait_for
from kit.rig import Rig
from mflqr.loop.events import Frames
from mflqr.loop.gateways.codec import SUMS
from mflqr.supervision.messages import Order
from mflqr_protocol import Frame
from tests.learning.test_classes import MOTORS, last_law

REALTIME = {"clock": "realtime", "period": 0.02, "patience": 5}
HELD = {  # two classes, a PI start, a history, a delay, a measured load, limits and a setpoint step
    "fleet": {"agents": 6, "classes": ["a", "b"] * 3, "hold": "x1", "delay": 1, "disturbances": ["sun"]},
    "cost": {"Q": 1, "R": 0.1, "Q_bar": 2},
    "start": {"Kp": 0.3, "Ti": 20, "F_bar": -0.1},
    "link": {"period": 1},
    "learning": {"history": 2, "probe": 0},
    "safety": {"input_min": -0.5, "input_max": 0.5},
    "drift": {"A1": 0.9, "B1": 0.5, "A1_bar": 0.05},
    "sim": {"noise": 0.1, "step": [{"tick": 30, "setpoints": 2, "first": 1, "agents": 3}]},
}


def test_with_no_probes_every_input_and_cost_is_that_of_one_controller():
    direct, behind = Rig(HELD), GatewayRig(HELD, 3)
    for _ in range(100):
        sent, level = direct.run(1).last_tick.u, direct.loop.cost_level
        if direct.last_tick.tick == 0:
            behind.run(1)
        assert_allclose(behind.run(1).last_tick.u, sent, atol=1e-12)
        assert behind.loop.cost_level == pytest.approx(level)
    assert_allclose(behind.loop.memory.kernel.setpoints, direct.loop.memory.kernel.setpoints)


@pytest.mark.parametrize(("agents", "gateways"), [(30, 3), (3000, 4)])
@pytest.mark.slow
def test_they_learn_the_optimum_and_all_change_gain_on_one_tick(agents, gateways):
    rig, policies = GatewayRig(plants.paper(agents, learning={"episodes": 3}), gateways), {}
    receive = rig.devices.receive

    def note_the_policy(frame):
        answer = msgpack.unpackb(frame.payload)
        policies.setdefault(answer["tick"], set()).add(answer["policy"])
        receive(frame)

    rig.devices.receive = note_the_policy
    assert rig.learn().gain_error() < 1e-2
    assert {len(each) for each in policies.values()} == {1}
    assert len(set.union(*policies.values())) > 1


@pytest.mark.slow
def test_classes_that_span_the_gateways_get_their_own_gains():
    rig = GatewayRig(plants.merged(MOTORS, learning={"episodes": 4}), 2).learn()
    for name, best in mflqr.solve(mflqr.define(**MOTORS)).classes.items():
        assert_allclose(last_law(rig)[name]["F"], best["F"], rtol=0.15)


@pytest.mark.slow
def test_an_odd_device_is_named_and_the_rest_get_their_gain():
    composed = carts(**one_of(30, 27, 4))
    rig = GatewayRig(composed.tables, 3, Fleet(composed.design)).run(700)
    assert "agent 27 " in said(rig, "set aside")[0]
    assert_allclose(rig.gain[0], BEST_FOR_CARTS, rtol=0.1)


@pytest.mark.parametrize("fleet", [{}, {"hold": "x1"}])
@pytest.mark.slow
def test_classes_are_found_through_gateways(fleet):
    composed = carts(agents=12, strengths=np.resize([1.0, 4.0], (12, 1)))
    rig = GatewayRig(plants.merged(composed.tables, fleet=fleet), 2, Fleet(composed.design)).run(1200)
    assert sorted(each["agents"] for each in last_law(rig).values()) == [6, 6]
    assert said(rig, "proven")


def test_a_frozen_device_beyond_the_shown_ones_is_let_go():
    rig = GatewayRig(plants.paper(1200, link=REALTIME, sim={"block": 1000}), 2).run(30)
    states, frozen = rig.plant.states, rig.plant.states()[1100].copy()
    rig.plant.states = lambda: np.where(np.arange(1200)[:, None] == 1100, frozen, states())
    assert said(rig.run(40), "set aside") == ["agent 1100: the reading of x1 is frozen; let go until it moves"]


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.slow
def test_one_that_is_cut_off_hands_over_the_fallback_and_rejoins_without_a_jump(restarts):
    only_the_start = {"episodes": 0}
    tables = plants.merged(HELD, fleet={"delay": 0}, link=REALTIME, start={"Ti": 0.4}, learning=only_the_start)
    rig = GatewayRig(
        tables | {"safety": {}, "sim": {"noise": 1e-4, "load": -0.5, "fallback": "zero", "watchdog": 99}}, 3
    )
    step, applied = rig.plant.step, []
    rig.plant.step = lambda u: applied.append(u[:, 0].copy()) or step(u)
    rig.run(300).cut_off.add(2)
    rig.run(30)
    assert (applied[303][4:] == applied[299][4:]).all()
    assert not applied[306][4:].any()
    assert (applied[-1][:4] > 0.9).all()
    assert "the gateway of agents 4 to 5 is no longer heard" in rig.notices
    rig.cut_off.clear()
    if restarts:
        rig.restart(2)
    rig.run(300)
    assert applied[330][4] == 0  # as it reported
    steps = np.diff(applied[330:340], axis=0)  # all inputs answer the mean, which the two enter on the next tick
    assert np.abs(steps[:, 4] - steps[:, 0]).max() < 0.1 * 0.3 * 5.4  # a tenth of what Kp alone would add
    assert_allclose(applied[-1], 1, atol=0.02)
    assert [change.mode for change in rig.modes] == ["learning", "holding"]


@pytest.mark.parametrize(("outage", "learns_on"), [(50, False), (200, True)])
def test_nothing_is_learned_while_lost_agents_may_move_the_rest_unless_they_stay_away(outage, learns_on):
    tables = {"fleet": {"agents": 8}, "cost": {"Q": 1, "R": 0.1}, "start": {"F": -0.1}}
    tables |= {"drift": {"A1": 0.5, "B1": 0.5, "A1_bar": 0.3}, "link": REALTIME | {"period": 1}}
    rig = GatewayRig(tables, 2).run(20)
    rig.cut_off.add(1)
    before = rig.run(8).loop.memory.study.ticks
    assert (rig.run(outage).loop.memory.study.ticks > before) == learns_on
    rig.cut_off.clear()
    assert rig.run(5).loop.memory.study.ticks > before


@pytest.mark.slow
def test_orders_reach_the_devices():
    rig = GatewayRig(plants.merged(HELD, link=REALTIME, start={"Ti": 0.4}, sim={"step": [], "noise": 0.01}), 3).run(5)
    rig.feed(Order("setpoint", [0, 1.0, [5]]))
    rig.run(300).restart(2)
    assert_allclose(rig.run(200).plant.states()[:, 0], [0, 0, 0, 0, 0, 1], atol=0.1)
    rig.pass_down(rig.feed(Order("stop")))
    assert not rig.run(2).devices.driven
    rig.feed(Order("clear"))
    assert rig.run(2).devices.driven


def test_a_damaged_message_or_a_stray_device_is_refused_and_the_run_goes_on():
    rig, rng, kept = (
        GatewayRig(plants.merged(HELD, link=REALTIME, learning={"probe": 0.1}), 2),
        np.random.default_rng(0),
        [],
    )
    feed = rig.feed
    rig.feed = lambda event: kept.extend(getattr(event, "frames", [])) or feed(event)
    rig.run(40)
    assert "behind gateways" in msgpack.unpackb(feed(Frames([state(40, [0])]))[0].payload)["reason"]
    body = msgpack.unpackb(kept[-1].payload[len(SUMS) :]) | {"tick": 40}
    for part in (body, body["step"], body["cost"], body["shown"], body["means"], body["step"]["sample"]):
        for key, value in list(part.items()):
            part[key] = [[], "text", -1.5, b"\1" * 3][rng.integers(4)] if not isinstance(value, str | float) else []
            refused = rig.loop.counts["malformed"]
            feed(Frames([Frame(b"\1", SUMS + msgpack.packb(body))]))
            assert rig.loop.counts["malformed"] == refused + 1 or key in ("counted", "valid", "fresh", "has_u"), key
            part[key] = value
    assert rig.run(5).last_tick.tick == 43


@pytest.mark.slow
@pytest.mark.parametrize("clock", ["lockstep", "realtime", "controller"])
def test_as_processes_with_ctl_a_restart_and_a_replay(processes, tmp_path, wire, clock):
    link = {"url": wire.url, "clock": clock, "period": 0.02, "patience": 25}
    controller = processes.run(  # the paper's own plant runs away while the devices of a dead gateway hold their inputs
        plants.forgiving(link=link, learning={"windows_per_episode": 4, "episodes": None}, sim={"pace": 100})
    )
    urls = {first: f"tcp://127.0.0.1:{free_port()}" for first in (0, 15)}

    def gateway(first):
        return processes.controller(
            "gateway", "problem.toml", "--devices", urls[first], "--first", first, "--agents", 15
        )

    gateways = [gateway(first) for first in urls]
    processes.simulator("problem.toml", *(f"--gateway={first}={url}" for first, url in urls.items()))
    controller.expect("  certified")
    gateways[1].finish(signal.SIGKILL)
    gateway(15).expect("the controller drives")
    lines = len(journal(tmp_path / "run"))
    wait_for(lambda: len(journal(tmp_path / "run")) > lines)
    assert processes.complete("ctl", "run", "stop").returncode == 0
    gateways[0].expect("an operator stopped the run")
    controller.finish(signal.SIGTERM)
    assert "The replay matches" in processes.complete("replay", "run").stdout


@pytest.mark.slow
def test_the_demo_needs_no_broker(processes):
    done = processes.complete("demo", "--gateways", 4)
    assert (done.returncode, done.stderr, done.stdout.count("A gateway serves")) == (0, "", 4)
    assert float(re.search(r"costs (\S+)% more than the optimum", done.stdout)[1]) < 3  # the margins cost about 1.6%


@pytest.mark.slow
def test_the_page_and_the_report_work_for_more_agents_than_are_shown(processes):
    url, devices = (f"tcp://127.0.0.1:{free_port()}" for _ in range(2))
    controller = processes.run(plants.paper(1500, link={"url": url}, learning={"episodes": None}), "--page", 0)
    page = re.search(r"http://[^#]*", controller.output)[0]
    processes.controller("gateway", "problem.toml", "--devices", devices)
    processes.simulator("problem.toml", "--link", devices)
    controller.expect("  certified")
    assert processes.complete("ctl", "run", "let-go", 1400).returncode == 0

    def get(path):
        return json.load(urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{page}api/{path}"))

    health = wait_for(lambda: (now := get("devices"))["health"][1400] != "0" and now)
    assert health["names"][int(health["health"][1400])] == "released"
    assert health["health"].count("0") == 1499
    assert np.isfinite(get("series?since=0&agent=7")["inputs"][0]["value"][-1])
    assert controller.finish(signal.SIGTERM) == processes.complete("report", "run").returncode == 0


@pytest.mark.slow
def test_on_a_cluster_all_are_back_soon_after_each_kind_of_kill():
    poor = {key: 0.3 * np.array(plants.paper()["start"][key]) for key in ("F", "F_bar")}  # so that its trial is short
    for victim, ((carried_on, seconds, is_kept),) in scale.kills(1, partial(plants.forgiving, start=poor)).items():
        assert (carried_on, seconds < 5, is_kept) == (True, True, True), victim


@pytest.mark.slow
def test_both_of_its_links_take_keys(processes):
    for name in ("controller", "gateway", "device"):
        processes.complete("keys", name)

    def keys(own, peer):
        return {"key_file": f"{own}.key_secret", "peer_keys": f"{peer}.key"}

    url, devices = (f"tcp://127.0.0.1:{free_port()}" for _ in range(2))
    own = {"security": keys("gateway", "controller"), "devices_security": keys("gateway", "device")}
    link = {"url": url, "security": keys("controller", "gateway")}
    processes.run(plants.paper(link=link, gateway=own, sim={"security": keys("device", "gateway")}))
    processes.controller("gateway", "problem.toml", "--devices", devices)
    assert processes.simulator("problem.toml", "--link", devices).expect("the controller drives")


def test_a_gateway_of_another_release_is_refused_by_name():
    rig, kept = GatewayRig(HELD, 2), []
    feed = rig.feed
    rig.feed = lambda event: kept.extend(getattr(event, "frames", [])) or feed(event)
    rig.run(2)
    body = msgpack.unpackb(kept[-1].payload[len(SUMS) :])
    del body["mflqr"]
    (answer,) = feed(Frames([Frame(b"\1", SUMS + msgpack.packb(body))]))
    assert "must be of the same release" in msgpack.unpackb(answer.payload)["reason"]
