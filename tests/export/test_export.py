"""The law, taken away. Each form must give the controller's own inputs."""

import copy
import ctypes
import json
import subprocess

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat

import mflqr
from kit import plants
from kit.brokers import tool
from kit.processes import free_port
from kit.rig import Rig
from mflqr.export.c_source import as_c
from mflqr.export.law import WholeLaw
from mflqr.library.folders import held
from mflqr.store import recording
from mflqr.store.parts import Parts
from mflqr.supervision.messages import Entry
from tests.learning.test_tracking import HEATERS, STEPS

RATINGS = [1, 2, 1, 1, 3, 1]
WHOLE = plants.merged(
    HEATERS,
    fleet={"classes": list("aaabbb"), "ratings": RATINGS, "states": "room */ \\"},
    drift={"classes": {"b": {"B1": 1.0}}},
    learning={"history": 3, "episodes": 2},
    safety={"input_min": [[-0.45 * each] for each in RATINGS], "input_max": [[0.5 * each] for each in RATINGS]},
    sim={"step": STEPS, "sensor_noise": 0.05},
)
PI = plants.merged(
    HEATERS,
    start={"F": None, "Kp": 0.3, "Ti": 20},
    link={"period": 1},
    learning={"episodes": 0},
    safety={"input_min": -0.3, "input_max": 0.3},
)


def saved(rig, path):
    with held(path, rig.problem) as folder:
        folder.save(rig.loop.memory)
        for line in rig.journal:
            folder.write(Entry(line))
    return path


def inputs_in_c(folder, ticks):
    """Each tick is x, the applied input, r and d."""
    (folder / "law.c").write_text(
        as_c(WholeLaw.of(folder)) + "int size(void) { return sizeof(mflqr_state); }\n", encoding="utf-8"
    )
    flags = "-std=c99 -pedantic -Wall -Wextra -Werror -O1 -shared -fPIC -o law.so law.c"
    subprocess.run([tool("cc"), *flags.split()], cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / "law.so"))
    state, found = ctypes.create_string_buffer(library.size()), []
    library.mflqr_reset(state)
    for tick in ticks:
        found.append(np.zeros((len(tick[0]), 1)))
        arrays = [None if each is None else np.array(each, dtype=float) for each in tick]
        library.mflqr_step(state, *(None if each is None else each.ctypes for each in (*arrays, found[-1])))
    return np.array(found)


@pytest.mark.slow
def test_the_c_gives_the_inputs_of_a_recorded_run_with_classes_history_and_limits(processes, tmp_path):
    controller = processes.run(plants.merged(WHOLE, link={"url": f"tcp://127.0.0.1:{free_port()}"}), "--ticks", 3500)
    processes.simulator("problem.toml", "--exit-on-stop")
    assert controller.finish() == 0
    law = json.loads(processes.complete("gain", "run").stdout)
    assert {"F", "F_bar", "H", "classes"} <= law.keys()
    ticks = [each.fields for each in recording.messages(recording.series(tmp_path / "run/recording")[0], ["/agents"])]
    found = inputs_in_c(tmp_path / "run", [[tick.get(key) for key in ("x", "applied", "r", "d")] for tick in ticks])
    recorded = np.array([tick["u"] for tick in ticks[-500:]])
    assert 0.01 < np.isin(recorded, [-0.45, 0.5]).mean() < 0.9
    assert_allclose(found[-500:], recorded, rtol=0, atol=1e-9)

    assert processes.complete("gain", "run", "--format", "mat", "--out", "law.mat").returncode == 0
    stored = loadmat(tmp_path / "law.mat", simplify_cells=True)
    assert (stored["F"], stored["classes"][1]["name"], stored["inputs"]["names"]) == (law["F"][0][0], "b", "heat")


@pytest.mark.parametrize(
    "changes",
    [{"fleet": {"delay": 2}}, {"safety": {"input_rate": 0.05}}, {"start": {"Td": 2, "Tf": 1.5}, "fleet": {"delay": 1}}],
    ids=["delay", "rate", "derivative"],
)
def test_the_c_has_a_pid_a_delay_and_a_rate_limit(tmp_path, changes):
    rig = Rig(plants.merged(PI, sim={"step": STEPS}, **changes))
    ticks = [rig.run(1).last_tick for _ in range(400)]
    given = [
        (*each.gathered[2:4], 21 + (0 * each.view.x if each.view.r is None else each.view.r), each.gathered.d)
        for each in ticks
    ]
    found = inputs_in_c(saved(rig, tmp_path / "run"), given)
    assert_allclose(found, [tick.u for tick in ticks], rtol=0, atol=1e-12)


def test_the_systems_give_the_controllers_inputs(tmp_path):
    tables = plants.merged(
        HEATERS, fleet={"delay": 1}, learning={"history": 2, "episodes": 1}, sim={"sensor_noise": 0.1}
    )
    rig = Rig(tables).until_a_trial()
    run = mflqr.open_run(saved(rig, tmp_path / "run"))
    rig.loop.advisers._referee.see = lambda *_: None  # so that the trial gives the start no turn
    ticks = [rig.run(1).last_tick for _ in range(150)]
    assert run.system().input_labels == ["room", "room setpoint", "outdoors", "one"]
    signals = np.array([np.hstack([tick.view.x, 0 * tick.view.x, tick.view.d, np.ones((6, 1))]) for tick in ticks])
    mean = signals.mean(axis=1)
    parts = (("mean", mean), ("deviation", signals[:, 0] - mean))
    u = sum(control.forced_response(run.system(part), inputs=given.T).outputs for part, given in parts)
    assert_allclose(u.ravel()[-50:], [tick.u[0, 0] for tick in ticks[-50:]], atol=1e-8)


@pytest.mark.parametrize(("F_bar", "words"), [(0, "does not need the fleet's mean"), (-5, "gain on room is in F_bar")])
def test_it_says_when_the_law_needs_the_mean(tmp_path, F_bar, words):
    law = mflqr.open_run(saved(Rig(plants.merged(HEATERS, start={"F_bar": F_bar})), tmp_path / "run")).law
    assert (law["needs_mean"], words in law["note"]) == (bool(F_bar), True)


@pytest.mark.parametrize("limit", [0, 10**6])
def test_a_size_limit_drops_the_oldest_parts_and_keeps_those_around_an_alarm(tmp_path, limit):
    parts, rng = Parts(tmp_path / "recording", 50_000, limit, recording.schemas("x", "u", "")), np.random.default_rng(0)
    for number in range(600):
        parts.make_room()
        parts.add("/notice", number, {"text": rng.bytes(3000).hex()})
        if number == 100:
            parts.mark_alarm()
    parts.close()
    kept = [each.time for each in recording.messages(recording.files(tmp_path / "recording"), ["/notice"])]
    assert {*range(95, 106), *range(550, 600)} <= set(kept)
    assert (0 in kept) == (len(kept) == 600) == (not limit)
    assert sum(path.stat().st_size for path in tmp_path.rglob("*.mcap")) <= (limit or np.inf)


@pytest.mark.parametrize(
    ("signal", "value"), [(0, np.nan), (0, np.inf), (0, 65535.0), (1, np.nan), (2, np.nan), (2, 65535.0), (3, 65535.0)]
)
def test_in_the_c_one_bad_reading_costs_one_device(tmp_path, signal, value):
    """The signals are x, the applied input, r and d. The law has integrators, and acts on the mean."""
    rig = Rig(plants.merged(PI, start={"F_bar": -0.05}))
    ticks = [rig.run(1).last_tick for _ in range(200)]
    clean = [[*each.gathered[2:4], 21 + 0 * each.view.x, each.gathered.d] for each in ticks]
    spoilt = copy.deepcopy(clean)
    for tick in spoilt[100:103]:
        tick[signal][0] = value
    folder = saved(rig, tmp_path / "run")
    found, expected = inputs_in_c(folder, spoilt), inputs_in_c(folder, clean)
    assert np.abs(found - expected)[:, 1:].max() < 0.2 * expected.std()
    assert_allclose(found[-1], expected[-1], atol=0.2 * expected.std())
    if signal in (0, 3):  # it follows its own setpoint, whatever that is
        assert (found[100:103, 0] == found[99, 0]).all()


def test_the_cs_first_step_goes_on_from_the_applied_input_and_has_the_files_setpoint(tmp_path):
    tables = plants.merged(PI, safety={"input_min": -1, "input_max": 1})
    controller = mflqr.Controller(mflqr.define(**tables))
    rooms, heat, outdoors = np.full((6, 1), 21.0), np.full((6, 1), 0.7), np.zeros((6, 1))
    controller.order("setpoint", "room", 25)
    controller.step(rooms, d=outdoors)
    controller.save(tmp_path / "run")
    assert_allclose(inputs_in_c(tmp_path / "run", [(rooms, heat, None, outdoors)] * 30), 0.7)


@pytest.mark.parametrize(("room", "wanted"), [(21.0, 60.0), (14.0, 21.0)], ids=["far setpoint", "outside its limits"])
def test_the_c_drives_an_unusual_device_as_the_controller_does(tmp_path, room, wanted):
    tables = plants.merged(PI, safety={"input_min": -9, "input_max": 9, "state_min": 15})
    controller, rng = mflqr.Controller(mflqr.define(**tables)), np.random.default_rng(0)
    x, r, heat = 21 + 0.01 * rng.standard_normal((6, 1)), np.full((6, 1), 21.0), np.zeros((6, 1))
    x[0], r[0], ticks, expected = room, wanted, [], []
    for _ in range(8):
        ticks.append((x, heat, r, 0 * x))
        expected.append(heat := controller.step(*ticks[-1]))
    controller.save(tmp_path / "run")
    assert expected[-1][0, 0] > 2
    assert_allclose(inputs_in_c(tmp_path / "run", ticks), expected, atol=1e-9)
