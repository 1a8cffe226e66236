"""Logs as benches write them: each is read rightly, or gets a question whose answer works."""

import re
import struct
import tomllib
from dataclasses import replace

import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose

import mflqr
from benchmarks.score import benches
from kit import oracle
from mflqr.logs import doubts
from mflqr.logs.first_problem import first_problem
from mflqr.logs.reading import read_logs

TICKS = np.arange(600)
TABLES = {
    "fleet": {"agents": 1, "states": ["room"], "inputs": ["heat"], "state_setpoints": 21, "input_setpoints": 0.5},
    "cost": {"Q": 1, "R": 1},
    "link": {"period": 10},
}
PROBLEM = mflqr.define(**TABLES, safety={"state_min": 5, "state_max": 35})
DATES = pandas.Timestamp("2026-01-05", tz="UTC") + pandas.to_timedelta(10 * TICKS, "s")


def a_room():
    rng, room = np.random.default_rng(0), [0.0]
    heat = rng.integers(0, 2, len(TICKS)) * 1.0
    for u in heat[:-1]:
        room.append(0.9 * room[-1] + 0.5 * (u - 0.5) + 0.05 * rng.normal())
    return pandas.DataFrame({"room": np.round(room, 3) + 21, "heat": heat})


ROOM = a_room()
CLEAN = ROOM.assign(time=10 * TICKS)


def saved(tmp_path, frame, name="log.csv", **how):
    frame.to_csv(tmp_path / name, **{"index": False} | how)
    return tmp_path / name


def read(*sources, problem=PROBLEM):
    return read_logs(sources, problem.setup, problem.tables.log)


def values(log):
    return np.concatenate([spell.values[:, 0, :2] for spell in log.spells])


def guessed(path, inputs=(), period=None, **options):
    return tomllib.loads(first_problem(path, inputs, period, options)[0])


@pytest.mark.parametrize("problem", [PROBLEM, mflqr.define(**TABLES)], ids=["with limits", "with none"])
def test_spikes_are_dropped_and_named(problem):
    spiked = CLEAN.copy()
    spiked.loc[[0, 100, 101, 420], "room"] = 85
    proposal = mflqr.learn(problem, spiked)
    assert list(proposal.line["dropped"].values()) == [[2, 102, 103, 422]]
    assert any(note.endswith("lines 2, 102 to 103, 422") for note in proposal.notes)
    assert_allclose(proposal.F, mflqr.learn(problem, CLEAN).F, rtol=0.02)


def test_a_sensor_that_sticks_beyond_the_limit_is_dropped_and_a_real_excursion_is_kept():
    stuck = CLEAN.assign(room=np.where((TICKS >= 100) & (TICKS < 130), 85, CLEAN.room))
    assert list(read(stuck).dropped.values()) == [list(range(102, 132))]
    assert not read(CLEAN.assign(room=CLEAN.room + np.maximum(25 - np.abs(TICKS - 300) / 2, 0))).dropped


def test_each_kind_of_dropped_row_is_named(tmp_path):
    text = saved(tmp_path, CLEAN.assign(room=np.where(TICKS == 7, "unavailable", CLEAN.room))).read_text()
    (tmp_path / "log.csv").write_text(text + "21,0,3001\nTotal,1,2\n")
    assert sorted(read(tmp_path / "log.csv").dropped.values()) == [[9], [602], [603]]


@pytest.mark.parametrize("again", [3, 0, 2003], ids=["between the ticks", "on the same times", "later than before"])
def test_a_clock_that_starts_again_gives_two_runs(again):
    log = read(ROOM.assign(time=np.where(TICKS < 350, 10 * TICKS, 10 * (TICKS - 350) + again)))
    assert log.notes == ["the clock starts again at line 352, so the log is taken as 2 runs"]
    assert_allclose(values(log)[:, 0], ROOM.room)
    assert np.isnan(values(log)[350, 1])


def test_two_exports_that_overlap_are_one_run():
    log = read(pandas.concat([CLEAN[:400], CLEAN[100:]]))
    assert_allclose(values(log), values(read(CLEAN)))


@pytest.mark.parametrize(
    ("times", "unit", "period"), [(81234567 + 4000 * TICKS, "us", 0.004), (4000 + 20 * TICKS, "ms", 0.02)]
)
def test_times_with_no_unit_get_a_question(tmp_path, times, unit, period):
    path = saved(tmp_path, ROOM.assign(timestamp=times))
    with pytest.raises(mflqr.ProblemError, match="--time-unit"):
        guessed(path)
    tables = guessed(path, time_unit=unit)
    assert tables["link"]["period"] == period
    assert mflqr.learn(mflqr.define(**tables), path).certified


def test_the_time_is_found_by_its_name_or_its_dates(tmp_path):
    assert guessed(saved(tmp_path, ROOM.assign(TimeUS=81234567 + 4000 * TICKS)))["link"]["period"] == 0.004
    assert guessed(saved(tmp_path, ROOM.set_index(DATES), index=True))["link"]["period"] == 10


def test_a_sample_time_beside_the_first_row_is_no_clock(tmp_path):
    ragged = ROOM.assign(Ts=[10] + [None] * (len(TICKS) - 1), **{"": None})
    assert_allclose(values(read(saved(tmp_path, ragged))), values(read(CLEAN)))


def test_columns_with_no_header_are_numbered(tmp_path):
    path = saved(tmp_path, ROOM, header=False)
    tables = guessed(path, ["column_1"], 10)
    assert tables["fleet"]["states"] == ["column_0"]
    assert_allclose(values(read(path, problem=mflqr.define(**tables))), values(read(CLEAN)))


def test_a_thermostats_attributes_are_its_signals(tmp_path):
    rows = {"entity_id": "climate.a", "state": "heat", "last_changed": DATES, "current_temperature": ROOM.room}
    rows |= {"hvac_action": np.where(ROOM.heat, "heating", "idle"), "temperature": 21}
    path = saved(tmp_path, pandas.DataFrame(rows))
    tables = guessed(path)
    assert (tables["fleet"]["states"], tables["fleet"]["inputs"]) == (["current_temperature"], ["hvac_action"])
    assert_allclose(values(read(path, problem=mflqr.define(**tables))), values(read(CLEAN)))


def test_the_setpoint_of_an_input_with_two_levels_lies_between_them(tmp_path):
    tables = guessed(saved(tmp_path, CLEAN.assign(heat=np.where(TICKS % 5, 0.43567, 0.35085))))
    assert tables["safety"]["input_min"] < tables["fleet"]["input_setpoints"] < tables["safety"]["input_max"]


def test_init_asks_for_an_input_that_no_name_shows(tmp_path):
    sunshine = np.random.default_rng(1).random(len(TICKS)) ** 8
    path = saved(tmp_path, CLEAN.rename(columns={"room": "T_in", "heat": "Ph"}).assign(Is=sunshine))
    with pytest.raises(mflqr.ProblemError, match=r"name it with --input, among T.*, Ph, Is"):
        guessed(path)
    assert guessed(path, ["Ph"])["fleet"]["inputs"] == ["Ph"]


@pytest.mark.parametrize("column", [None, "value"])
def test_a_file_for_each_signal_is_joined_by_time(tmp_path, column):
    room = saved(tmp_path, pandas.DataFrame({"time": 10 * TICKS, column or "room": ROOM.room}), "room.csv")
    heat = saved(tmp_path, pandas.DataFrame({column or "heat": ROOM.heat, "time": 10 * TICKS + 0.4}), "heat.csv")
    assert_allclose(values(read(room, heat)), values(read(CLEAN)))
    with pytest.raises(mflqr.ProblemError, match="heat has no times to join it by"):
        read(room, saved(tmp_path, ROOM[["heat"]].assign(note=1), "heat.csv"))


def test_a_px4_log(tmp_path):
    """Written as PX4's description of the ULog format has it: a header, formats, subscriptions, and then data."""

    def message(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    parts = [b"ULog\x01\x12\x35\x01" + struct.pack("<Q", 0)]
    parts += [
        message("F", b"rates:uint64_t timestamp;float[2] xyz;"),
        message("F", b"torque:uint64_t timestamp;float x;"),
    ]
    parts += [message("A", struct.pack("<BH", 0, at) + name) for at, name in enumerate([b"rates", b"torque"])]
    for tick, (x, u) in enumerate(ROOM.to_numpy()):
        parts.append(message("D", struct.pack("<HQff", 0, 81234567 + 4000 * tick, 0, x)))
        parts.append(message("D", struct.pack("<HQf", 1, 81234667 + 4000 * tick, u)))
    (tmp_path / "flight.ulg").write_bytes(b"".join(parts))
    columns = {"room": "rates.xyz[1]", "heat": "torque.x"}
    problem = mflqr.define(**TABLES | {"link": {"period": 0.004}, "log": {"columns": columns}})
    assert_allclose(values(read(tmp_path / "flight.ulg", problem=problem)), values(read(CLEAN)), rtol=1e-6)
    with pytest.raises(mflqr.ProblemError, match=r"no column room, among .*rates.xyz\[0\]"):
        read(tmp_path / "flight.ulg")


def test_the_fit_stands_beside_the_guess_that_nothing_changes():
    unseen = mflqr.learn(PROBLEM, CLEAN).line["unseen"]
    x = ROOM.room.to_numpy()[-unseen["ticks"] - 1 :]
    unchanged = 1 - np.linalg.norm(np.diff(x)) / np.linalg.norm(x[1:] - x[1:].mean())
    assert unseen["one_tick_unchanged_fit"] == pytest.approx([unchanged], abs=0.02)
    assert unseen["unchanged_fit"][0] < unchanged < unseen["one_tick_fit"][0]


def levitated(law, ticks, dither=0.0):
    """A gap that is unstable, and a coil's current that echoes the volts."""
    rng, gap, volts, rows = np.random.default_rng(1), [0.0] * 3, [0.0] * 2, []
    while len(rows) < ticks and abs(gap[-1]) < 100:
        shake, current = dither * rng.uniform(-1, 1), 3.8 * volts[-1] + 0.5 * volts[-2] + 0.75 * rng.normal()
        rows.append((gap[-1], current, law(gap, current) + shake))
        drift = np.dot([-0.57, 0.23, 1.38], gap[-3:]) - np.dot([0.01, 0.0075], volts[-2:])
        gap.append(drift + 0.01 * rng.normal())
        volts.append(rows[-1][-1])
    return pandas.DataFrame(rows, columns=["gap", "current", "volts"])


@pytest.mark.slow
@pytest.mark.parametrize("dither", [0.5, 0.1])
def test_a_state_that_echoes_the_input_gets_no_unstable_gain_and_the_answer_works(dither):
    problem = mflqr.define(
        fleet={"agents": 1, "states": ["gap", "current"], "inputs": ["volts"]},
        cost={"Q": np.diag([3.4, 0.024]), "R": 0.48},
        link={"period": 0.003},
        learning={"history": "auto"},
    )
    log = levitated(lambda gap, _: 2.3 * gap[-1] + 26 * (gap[-1] - gap[-2]), 5000, dither)
    proposal = mflqr.learn(problem, log)
    assert not any("were shifted" in note for note in proposal.notes)
    if not proposal.certified:
        assert "--input-shift 0" in proposal.reason
        proposal = mflqr.learn(problem, log, input_shift=0)
    assert proposal.line["driven_by"]["kind"] != "integral"
    written = oracle.WrittenLaw(proposal.line)

    def law(gap, current):
        u = written.input(np.array([[gap[-1], current]]), np.zeros((1, 2)))
        written.applied(u)
        return u[0, 0]

    assert levitated(law, 3000).gap.abs().max() < 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [12, 72, 152, 70305, 120068, 1089],
    ids=["early, no dither", "early, look late", "early, look right", "right, look late", "faint dither", "an echo"],
)
def test_rows_that_mislead_under_a_pd_controller_get_no_unstable_gain(seed):
    run = benches.run_and_answer(seed)
    assert False not in (run.get("stable"), run.get("stable when told"))


def test_a_model_that_the_logged_controller_would_not_hold_certifies_nothing(monkeypatch):
    """The estimator is made to find the input's effect with the wrong sign."""
    rng, rows, x = np.random.default_rng(2), [], 0.0
    for tick in TICKS:
        rows.append((10 * tick, x + 21, -1.5 * x + 0.5 + 0.3 * rng.normal()))
        x = 0.9 * x + 0.5 * (rows[-1][2] - 0.5) + 0.05 * rng.normal()
    log = pandas.DataFrame(rows, columns=["time", "room", "heat"])
    assert mflqr.learn(PROBLEM, log).certified

    def with_the_wrong_sign(model, *rest, runaway=doubts.runaway):
        (equation,) = model.equations
        signs = np.concatenate([[-1 if chain.signal == 1 else 1] * chain.terms for chain in equation.chains])
        return runaway(replace(model, equations=(replace(equation, theta=equation.theta * signs),)), *rest)

    monkeypatch.setattr(doubts, "runaway", with_the_wrong_sign)
    proposal = mflqr.learn(PROBLEM, log)
    assert not proposal.certified
    growth = int(re.search(r"would let the state grow by (\d+)%", proposal.reason)[1])
    assert growth == pytest.approx(65, abs=20)  # 0.9 + 0.5 · 1.5 = 1.65, but for the estimate's error


def test_a_sum_that_works_against_the_gain_is_no_pi_controller():
    rng, rows, x, total = np.random.default_rng(3), [], 0.0, 0.0
    for tick in range(2000):
        rows.append((10 * tick, x + 21, 0.3 * x - 0.05 * total + 0.5 + 0.1 * rng.normal()))
        x, total = 0.5 * x + 0.5 * (rows[-1][2] - 0.5) + 0.05 * rng.normal(), total + x
    log = pandas.DataFrame(rows, columns=["time", "room", "heat"])
    assert mflqr.learn(PROBLEM, log, input_shift=0).line["driven_by"]["kind"] == "dynamic"
