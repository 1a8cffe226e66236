"""A plan, by each way in."""

import json
import signal
import time
from datetime import UTC, datetime

import numpy as np
import pytest

import mflqr
from kit import plants
from kit.processes import free_port, wait_for
from kit.rig import Rig
from mflqr.errors import MflqrError
from mflqr.loop.events import Frames
from mflqr.operator.plan_file import read_plan
from mflqr.operator.words import arguments_of
from mflqr.store import checkpoint
from mflqr.supervision.lives import Lives
from mflqr.supervision.messages import Order
from mflqr_protocol import Error, Frame, Plan, Via
from tests.limits.test_total import COLD, HEATERS, LOADS, heaters

SIMULATED = plants.merged(
    HEATERS,
    fleet={"disturbances": None},
    limits={"total": {"power": 1}},
    drift={"A1": 0.95, "B1": 0.1},
    sim={"noise": 0.05, "load": -0.1},
)
REALTIME = {"clock": "realtime", "period": 900}


@pytest.fixture
def berlin(monkeypatch):
    monkeypatch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


def totals(rig, ticks):
    return [round(float(rig.run(1).last_tick.u.sum()), 6) for _ in range(ticks)]


def from_a_file(tmp_path, text, tables=HEATERS):
    (tmp_path / "plan.csv").write_text(text, encoding="utf-8")
    return read_plan(tmp_path / "plan.csv", mflqr.define(**tables).setup)


def ordered(rig, plan):
    rig.feed(Order("plan", arguments_of("plan", [json.dumps(plan)], rig.loop.setup, Lives(), Lives), "now"))


@pytest.mark.parametrize(
    ("plan", "words"),
    [
        ({"total_max": [9, np.nan]}, "row 1: total_max is missing, or NaN; write inf for no limit"),
        ({"total_max": [9, 9, None]}, "row 2: total_max is missing"),
        ({"price": [1, np.inf]}, "row 1: price cannot be inf"),
        ({"price": [1, "dear"]}, "row 1: price must be a number"),
        ({"total_min": [0, 0, 9], "total_max": [8, 8, 8]}, "row 2: the floor of 9 lies above the cap of 8"),
        ({"total_min": [0, 11]}, "row 1: the floor of 11 lies above the cap of 10"),
        ({"d": [[1, 2]]}, "d has the shape"),
        ({"total_target": [1]}, "needs a weight in cost.total"),
    ],
)
def test_a_bad_plan_names_its_row_and_the_one_before_stays(plan, words):
    controller = heaters()
    controller.plan(total_max=[10] * 5)
    with pytest.raises(mflqr.ProblemError, match=words):
        controller.plan(**plan)
    assert controller.step(COLD, d=LOADS).sum() + 6 == pytest.approx(10)


def test_a_column_stays_until_it_ends_or_is_replaced_and_the_files_cap_holds_throughout():
    controller, seen = heaters(limits={"total_max": 20}), []
    controller.plan(total_max=[10, np.inf, 11, 12])
    for _ in range(5):
        controller.plan(price=[1.0])
        seen.append(controller.step(COLD, d=LOADS).sum() + 6)
        controller.reset()
    assert seen == pytest.approx([10, 20, 11, 12, 20])
    assert [line.get("action") for line in controller.journal[1:]] == ["plan"] * 6
    assert controller.journal[1]["reason"] == "the plan has a new total_max (10 to inf, for 4 ticks)"


def test_a_kept_plan_gives_way_to_a_cap_that_the_problem_file_has_lowered_since(tmp_path):
    controller = heaters(limits={"total_max": 40})
    controller.plan(total_min=[30] * 96, total_max=[30] * 96)
    controller.save(tmp_path)
    controller = mflqr.Controller.load(tmp_path, mflqr.define(**plants.merged(HEATERS, limits={"total_max": 20})))
    controller.plan(price=1.0)
    assert controller.step(COLD, d=LOADS).sum() + 6 == pytest.approx(20)


@pytest.mark.parametrize(
    ("link", "address", "via", "words"),
    [
        ({}, b"anyone", Via.SOCKET, "takes no plan from its link"),
        ({}, b"plan", Via.TOPIC, "takes no plan from its link"),
        ({"plans": True}, b"3", Via.TOPIC, "only on the topic that ends in /state/plan"),
    ],
)
def test_a_device_cannot_give_a_plan(link, address, via, words):
    rig = Rig(plants.merged(SIMULATED, link=link)).run(5)
    codec = rig.loop.setup.codec
    (answer,) = rig.feed(Frames([Frame(address, codec.encode(Plan({"total_max": 0})), via)]))
    assert words in codec.decode(answer.payload).reason
    assert totals(rig, 1)[0] > 10


def test_one_on_a_link_that_may_give_them_is_journalled_or_its_sender_is_told_why_not():
    rig = Rig(plants.merged(SIMULATED, link={"plans": True})).run(5)
    codec = rig.loop.setup.codec

    def answers(plan):
        return [codec.decode(each.payload) for each in rig.feed(Frames([Frame(b"planner", codec.encode(plan))]))]

    assert answers(Plan({"total_min": [3, 4], "total_max": [3, 4]}, tick=6)) == []
    assert answers(Plan({"total_max": [1, np.nan]})) == [
        Error("the plan: row 1: total_max is missing, or NaN; write inf for no limit")
    ]
    assert totals(rig, 3)[1:] == [3, 4]
    assert [line["reason"][:42] for line in rig.journal[1:]] == ["from the link: the plan has a new total_mi"]


@pytest.mark.parametrize("plant_restarts", [False, True])
def test_a_plan_outlives_a_restart(plant_restarts):
    tables = plants.merged(SIMULATED, link=REALTIME)
    rig = Rig(tables).run(5)
    ordered(rig, {"total_max": [1, 2, 3, 4, 5]})
    memory = checkpoint.unpacked(checkpoint.packed(rig.kept))
    memory.kernel.idle = 3 * 900.0
    again = Rig(tables, memory=memory)
    again.devices.tick = 0 if plant_restarts else 7
    assert totals(again, 2) == [3, 4]


def test_a_file_of_clock_times_as_a_spreadsheet_saves_it(tmp_path):
    tables = plants.merged(SIMULATED, link=REALTIME)
    stamps = [datetime.fromtimestamp(time.time() + 1000 + 1800 * row, UTC) for row in range(3)]
    rows = [f"{stamp:%Y-%m-%d %H:%M:%S}Z;{cap};0,3" for stamp, cap in zip(stamps, ("1,5", "inf", "2"), strict=True)]
    rig = Rig(tables).run(5)
    ordered(rig, from_a_file(tmp_path, "\ufeffTime;Cap [kW];price\r\n" + "\r\n".join(rows), tables))
    found = totals(rig, 8)
    assert (found[1:3], found[5:7], min(found[0], *found[3:5], found[7]) > 10) == ([1.5, 1.5], [2, 2], True)


def test_a_file_of_ticks_with_a_dispatch_and_a_forecast(tmp_path):
    plan = from_a_file(tmp_path, "tick,dispatch,load,why\n10,5,0.5,a test\n14,-6,0.25,\n")
    limits = {"total_min": [5, -6], "total_max": [5, -6]}
    assert plan == {"lines": [2, 3], "ticks": [10, 14, 18], "d": [(0.5,), (0.25,)], **limits}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("tick,cap\n0,1\n1,\n2,1\n", "line 3: total_max is missing"),
        ("tick,cap\n0,1\n1,NaN\n", "line 3: total_max is missing, or NaN"),
        ("tick,cap\n0,1\n1,1\n2,1\n5,1\n6,1\n", "line 5: there is a gap"),
        ("tick,cap\n0,1\n0,2\n", "line 3: it does not come after"),
        ("tick,cap,flor\n0,1,0\n", "line 1: a plan has no column 'flor'"),
        ("time,cap\n2031-10-26 01:30,1\n2031-10-26 02:30,1\n", "line 3: '2031-10-26 02:30' comes twice"),
        ("time,cap\n2031-03-30 02:30,1\n", "line 2: '2031-03-30 02:30' does not exist"),
        ("time,cap\n01/02/2031 10:00,1\n01/02/2031 11:00,1\n", "line 2: .* may have its day or its month first"),
    ],
)
def test_a_bad_file_names_its_line(tmp_path, berlin, text, words):
    with pytest.raises(MflqrError, match=words):
        from_a_file(tmp_path, text)


@pytest.mark.slow
def test_ctl_gives_a_running_fleet_a_plan_and_the_replay_has_it(processes, tmp_path):
    link = {"url": f"tcp://127.0.0.1:{free_port()}"}
    controller = processes.run(plants.merged(SIMULATED, link=link, learning={"episodes": None}, sim={"pace": 200}))
    processes.simulator("problem.toml")
    controller.expect("learning: 12 agents")
    (tmp_path / "plan.csv").write_text("tick,floor,cap\n0,-inf,5\n1000000,6,4\n")
    refusal = processes.complete("ctl", "run", "plan", "plan.csv").stderr
    assert "plan.csv: line 3: the floor of 6 lies above the cap of 4" in " ".join(refusal.split())
    (tmp_path / "plan.csv").write_text("tick,floor,cap\n0,-inf,5\n1000000,2,inf\n")
    assert processes.complete("ctl", "run", "plan", "plan.csv").returncode == 0
    wait_for(lambda: "total      5; cap 5" in processes.complete("ctl", "run").stdout)
    controller.finish(signal.SIGTERM)
    assert "The replay matches" in processes.complete("replay", "run").stdout
