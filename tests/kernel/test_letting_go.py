"""A device that is said to be let go is not driven, and one that cannot be let go is not said to be."""

import numpy as np
import pytest

import mflqr
from kit import plants
from kit.bench import REALTIME, Bench, inputs, state
from kit.cases import ROOMS, driven_rooms, order, said
from kit.gateway_rig import GatewayRig
from kit.rig import Rig
from mflqr.operator.status import Status
from mflqr.supervision.lives import Lives


def status_of(rig):
    status = Status(rig.loop, "", Lives(rig.journal), has_a_link=False)
    status.observe(rig.last_tick)
    return status.now()


@pytest.mark.parametrize("link", [{}, REALTIME], ids=["lockstep", "real time"])
@pytest.mark.parametrize("gateways", [0, 2])
def test_one_agent_of_a_senders_block_takes_its_own_fallback(link, gateways):
    tables = plants.merged(ROOMS, link=link, learning={"episodes": 0}, sim={"fallback": "zero"})
    rig = (GatewayRig(tables, gateways) if gateways else Rig(tables)).run(5)
    step, applied = rig.plant.step, []
    rig.plant.step = lambda u: applied.append(u[:, 0] != 0) or step(u)
    order(rig, "let-go 2")
    rig.run(3)
    assert (applied[-1].tolist(), status_of(rig)["tally"]["let go"]) == ([True, True, False, True], 1)
    order(rig, "take-back 2")
    rig.run(3)
    assert applied[-1].all()


@pytest.mark.parametrize("link", [{}, REALTIME], ids=["lockstep", "real time"])
def test_where_the_sender_cannot_do_that_every_view_says_what_drives(link):
    bench, x = Bench(link=link), np.arange(4.0)
    bench.period([state(0, x)])
    order(bench, "let-go 2")
    (reply,) = bench.period([state(1, x)])
    status = status_of(bench)
    assert "driven" not in reply
    assert inputs([reply])[2] == pytest.approx(-0.5 * 2 - 0.25 * 4 / 3)
    assert (status["words"], status["devices"]) == ("1 of 4 devices is set aside, on the start", {"2": "on the start"})
    assert said(bench, "set aside") == [
        "agent 2: not let go, since the sender cannot do that; kept on the starting gain"
    ]


def test_behind_gateways_too():
    rig = GatewayRig(plants.merged(ROOMS, link=REALTIME, learning={"episodes": 0}), 2)
    codec, frames = rig.loop.setup.codec, rig.devices.frames
    rig.devices.frames = lambda: [
        frame._replace(payload=codec.encode(codec.read(frame)._replace(lets_go=False))) for frame in frames()
    ]
    order(rig.run(3), "let-go 2")
    assert status_of(rig.run(3))["devices"] == {"2": "on the start"}


def test_step_says_which_agents_are_driven():
    controller = mflqr.Controller(mflqr.define(**plants.merged(ROOMS, learning={"episodes": 0})))
    driven_rooms(controller, 50)
    assert controller.driven.all()
    rng = np.random.default_rng(1)
    for tick in range(120):
        u = controller.step(21 + 0.05 * rng.standard_normal(4) + [0, 0, -(1.2**tick), np.nan])
    assert (controller.driven.tolist(), u[2, 0]) == ([True, True, False, False], 0.0)
    assert "room of agent 2 stays outside its envelope; let go until it is back" in [
        line["reason"] for line in controller.journal
    ]


def test_a_trial_waits_while_its_gain_drives_no_device():
    rig = Rig(ROOMS, approve=True)
    while rig.loop.state.waiting is None:
        rig.run(1)
    for words in ("let-go all", "approve"):
        assert order(rig, words).ok
    assert rig.run(1500).on_trial
    order(rig, "take-back all")
    assert said(rig.run(1000), "proven")


def test_a_gateway_that_restarts_does_not_drive_it_for_a_tick():
    rig = GatewayRig(plants.merged(ROOMS, learning={"episodes": 0}), 2).run(5)
    order(rig, "let-go 2")
    for tick in range(6):
        if tick == 3:
            rig.restart(1)
        assert rig.run(1).devices.falls_back.tolist() == [False, False, True, False]


def test_a_device_that_gets_no_input_is_not_said_to_ignore_it():
    tables = plants.merged(ROOMS, learning={"episodes": 0}, start={"F_bar": -0.1}, safety={"state_max": 40})
    controller, rng, u = mflqr.Controller(mflqr.define(**tables)), np.random.default_rng(0), np.zeros((4, 1))
    for tick in range(150):
        x = 21 + 0.05 * rng.standard_normal(4)
        x[0] = x[0] if tick < 50 else 850
        u = controller.step(x, u=u)
        u[~controller.driven] = -1
    assert (controller.status()["devices"], len(controller.journal)) == ({"0": "absent"}, 1)
