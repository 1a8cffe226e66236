"""`mflqr.Controller` can do what an operator can, and is told the same."""

import numpy as np
import pytest

import mflqr
from kit import plants
from kit.cases import ROOMS, driven_rooms


def rooms(approve=False, **changes):
    return mflqr.Controller(mflqr.define(**plants.merged(ROOMS, **changes)), approve)


def test_it_takes_the_orders_and_clears_a_stop():
    controller = rooms(approve=True)
    driven_rooms(controller, until=lambda: controller.status()["candidate"])
    assert controller.status()["words"].endswith("waits for your approval")
    gain = controller.journal[-1]["gain"]
    assert f"goes on trial as gain {gain}" in controller.order("approve", gain)
    driven_rooms(controller, 30)
    trial = controller.status()["trial"]
    assert (trial["gain"], trial["against"], trial["ticks"] > 0) == (gain, "the start", True)
    controller.order("stop")
    with pytest.raises(mflqr.MflqrError, match="has let go"):
        driven_rooms(controller, 1)
    assert [alarm["over"] for alarm in controller.status()["alarms"]] == [False]
    controller.order("clear")
    driven_rooms(controller, until=lambda: controller.law["stage"] == "proven")
    assert ([alarm["over"] for alarm in controller.status()["alarms"]], controller.status()["tone"]) == ([True], "good")


@pytest.mark.parametrize(
    "words",
    ["room 22 99", "room 22 2-", "room 22 ,", "room 0,5", "room 2_2", "room nan", "room 31", "hall 22", "room 22 x"],
)
def test_an_order_that_is_not_understood_in_full_changes_nothing(words):
    controller = rooms()
    with pytest.raises(mflqr.MflqrError):
        controller.order("setpoint", *words.split())
    assert (controller.status()["setpoints"][0]["now"], len(controller.journal)) == ([21, 21], 1)


def test_orders_go_to_one_device_a_range_or_all():
    controller = rooms()
    for agents, now in (("1", [21, 22]), ("0-2", [21, 22]), ("all", [22, 22])):
        controller.order("setpoint", "room", 22, agents)
        assert controller.status()["setpoints"][0]["now"] == now
    controller.order("let-go", "1-3")
    driven_rooms(controller, 2)
    assert (controller.status()["tone"], controller.status()["words"][:14]) == ("bad", "3 of 4 devices")


def test_it_saves_and_carries_on_and_devices_join_and_leave(tmp_path):
    controller = rooms()
    driven_rooms(controller, until=lambda: controller.law["stage"] == "proven")
    controller.save(tmp_path / "run")
    controller.order("pause")
    controller.save(tmp_path / "run")
    with pytest.raises(mflqr.MflqrError, match="holds another run"):
        rooms(start={"F": -0.3}).save(tmp_path / "run")

    again = mflqr.Controller.load(tmp_path / "run")
    assert (again.law["F"], again.law["stage"]) == (controller.law["F"], "proven")
    assert again.status()["learning_cost"] == controller.status()["learning_cost"]
    np.testing.assert_array_equal(driven_rooms(again, 5), driven_rooms(controller, 5))
    again.join(1)
    assert driven_rooms(again, 5, agents=5).shape == (5, 1)
    for _ in range(3):
        again.step([21, 21, 21, 21, np.nan])
    assert (again.status()["words"], again.law["F"]) == ("1 of 5 devices is not heard", controller.law["F"])


def test_a_candidate_that_saves_nothing_is_not_offered():
    controller = rooms(approve=True, learning={"episodes": 6})
    offered = []

    def approve():
        if controller.journal[-1].get("waiting"):
            offered.append(controller.journal[-1])
            controller.order("approve")
        return controller.mode == "holding"

    driven_rooms(controller, until=approve)
    assert offered
    assert all(line["saving"] > 0.01 for line in offered)
    assert any("is not offered" in line["reason"] for line in controller.journal)


def test_a_setpoint_out_of_reach_is_an_alarm_and_no_saving():
    controller = rooms(
        safety={"input_min": -0.5, "input_max": 0.5}, learning={"episodes": 1, "windows_per_episode": 16}
    )
    driven_rooms(controller, until=lambda: controller.mode == "holding")
    driven_rooms(controller, 500)
    assert controller.status()["learning_cost"] < 0.8
    controller.order("setpoint", "room", 29)
    driven_rooms(controller, 300)
    status = controller.status()
    assert (status["tone"], status["words"].endswith("not reaching the setpoint")) == ("bad", True)
    assert [alarm["over"] for alarm in status["alarms"] if alarm["kind"] == "out of reach"] == [False]
    assert status["learning_cost"] == pytest.approx(1, abs=0.05)
