"""Logs and matrices from other programs, as people save them."""

import os
import random
import threading
import tracemalloc
from datetime import datetime, timedelta

import h5py
import numpy as np
import pandas
import pytest
from scipy.io import savemat

import mflqr
from mflqr.logs import records, selection
from mflqr.logs.reading import read_logs
from mflqr.logs.writing import write_log
from mflqr.tables import delimited

FLEET = {"agents": 2, "states": ["Höhe", "=speed"], "state_units": ["m", "m/s"], "inputs": ["force"]}
COST = {"Q": np.eye(2), "R": 1}
PROBLEM = mflqr.define(fleet=FLEET, cost=COST)
HEADER = ["tick", "agent", "Höhe", "=speed", "force"]
ROWS = [[tick, agent, tick + 0.5, -1234.25 * agent, agent - tick / 8] for tick in (0, 1, 2, 4, 5) for agent in (0, 1)]
NOON = datetime(2026, 2, 1, 12)


def text(header=HEADER, rows=ROWS, mark=",", above=(), below=()):
    return "".join(mark.join(map(str, row)) + "\n" for row in (*above, header, *below, *rows))


def timed(stamp, name="time"):
    return text([name, *HEADER[1:]], [[stamp(row[0] + row[1] / 20), *row[1:]] for row in ROWS])


def log_of(tmp_path, content, problem=PROBLEM):
    if isinstance(content, str | bytes):
        (tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        content = tmp_path / "log.csv"
    return read_logs([content], problem.setup, problem.tables.log)


def read(tmp_path, content, problem=PROBLEM):
    """For each tick, each agent's states and the input that led to them."""
    values = np.concatenate([spell.values[..., :3] for spell in log_of(tmp_path, content, problem).spells])
    return np.where(np.isnan(values), None, values.round(9)).tolist()


def problem_with(**tables):
    return mflqr.define(**{"fleet": FLEET, "cost": COST} | tables)


def stamped(pattern, start=NOON):
    return timed(lambda tick: f'"{start + timedelta(seconds=60 * tick):{pattern}}"')


def single(header, row):
    """One row for each reading, series after series."""
    readings = [(name, each[1], each[0], each[2 + at]) for at, name in enumerate(HEADER[2:]) for each in ROWS]
    return text(
        header, [row(name, agent, f"2026-02-01T12:00:0{tick}Z", value) for name, agent, tick, value in sorted(readings)]
    )


def test_a_rows_input_comes_with_the_next_tick_and_a_gap_breaks_the_chain(tmp_path):
    ticks = read(tmp_path, text())
    assert ticks[2] == [[2.5, 0, -0.125], [2.5, -1234.25, 0.875]]
    assert [tick[0] for tick in ticks[3:]] == [[None, None, -0.25], [4.5, 0, None], [5.5, 0, -0.5]]


SAVED = {
    "semicolons and decimal commas": text(mark=";").replace(".", ","),
    "thousands": text(mark=";").replace(".", ",").replace("1234", "1.234"),
    "a stray byte": b"caf\xe9\n" + text().encode(),
    "tabs": text(mark="\t"),
    "a byte-order mark": text().encode("utf-8-sig"),
    "UTF-16": text().replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": text().encode("utf-16-be"),
    "Windows-1252": text().encode("cp1252"),
    "code page 850": text().encode("cp850"),
    "a title and units": text(above=[["Rig 4; force test"], []], below=[["", "", "m", "m/s", "N"]]),
    "units in the header": text(["Tick", "AGENT", "höhe [m]", "'=Speed (m/s)", " Force "]),
    "blank rows": text().replace("\n", "\n,,,,\n\n"),
    "out of order, with a repeat": text(rows=random.Random(0).sample([*ROWS, ROWS[3]], 11)),
    "named agents": text(rows=[[row[0], f"battery {9 + row[1]}", *row[2:]] for row in ROWS]),
    "seconds": timed(lambda tick: 1.7e9 + tick / 4),
    "ISO times": timed(lambda tick: (NOON + timedelta(seconds=tick)).isoformat() + "+01:00", "Timestamp"),
    "local times": timed(lambda tick: f"{NOON + timedelta(seconds=tick):%d/%m/%Y %H:%M:%S.%f}"),
    "milliseconds since 1970": timed(lambda tick: int(1.7e12 + 1000 * tick)),
    "nanoseconds since 1970": timed(lambda tick: int(1.7e18) + int(1e9 * tick), "ts"),
    "hours": timed(lambda tick: tick / 4, "Time (hours)"),
    "times with a unit": timed(lambda tick: f"{tick * 20:g} ms"),
    "a spreadsheet's days": timed(lambda tick: f"{46085.99 + tick / 96:.10f}"),
    "month names": stamped("%d-%b-%Y %H:%M:%S"),
    "month names first": stamped("%A, %B %d, %Y %I:%M:%S %p"),
    "a German month": stamped("%d. März %Y %H:%M:%S"),
    "ctime": stamped("%a %b %d %H:%M:%S CET %Y"),
    "a time of day past midnight": stamped("%H:%M:%S", datetime(2026, 2, 1, 23, 58)),
    "a day that settles the order": stamped("%m/%d/%y %H:%M:%S", datetime(2026, 2, 12, 23, 58)),
    "a date and a time": stamped('%d.%m.%Y","%H:%M:%S', datetime(2026, 2, 1, 23, 58)).replace("time", "Date,Time"),
    "units in cells": text(rows=[[*row[:2], f"{row[2] * 100} cm", f"{row[3]}m/s", f"{row[4]} N"] for row in ROWS]),
    "another prefix": text([*HEADER[:2], "Höhe_mm", *HEADER[3:]], [[*r[:2], 1000 * r[2], *r[3:]] for r in ROWS]),
    "quoted thousands": text().replace("-1234.25", '"-1,234.25"'),
    "row labels and a total": text(
        ["", *HEADER], [*([at, *row] for at, row in enumerate(ROWS)), ["Total", "", "", 25]]
    ),
    "a commented header": "# " + text(mark=" ") + "# the end\n",
    "Home Assistant": single(
        ["entity_id", "state", "last_changed"],
        lambda name, agent, time, value: [f"sensor.{['attic', 'cellar'][agent]}_{name}", value, time],
    ),
    "InfluxDB": "#group,false,false,false,false,true,true,true\n#default,_result,,,,,,\n"
    + single(
        ["", "result", "table", "_time", "_value", "_field", "_measurement", "host"],
        lambda name, agent, time, value: ["", "", agent, time, value, name, "rig", f"pi{agent}"],
    ),
    "LabVIEW": "LabVIEW Measurement\t\nTime\t10:00:00,5\n***End_of_Header***\nDelta_X\t1\t1\n***End_of_Header***\n"
    + timed(float, "X_Value").replace(",", "\t").replace(".", ",").replace("force", "force\tComment"),
    "wide": text(
        ["tick", "Höhe", "=speed_1", "force[1]", "agent2.=speed", "force 2"],
        [[*a[:1], *a[2:], *b[3:]] for a, b in zip(ROWS[::2], ROWS[1::2], strict=True)],
    ),
}


@pytest.mark.parametrize("form", SAVED)
def test_it_reads_as_the_clean_file(tmp_path, form):
    assert read(tmp_path, SAVED[form]) == read(tmp_path, text())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text().replace("2.5", "two", 1), "line 6: 'two' under Höhe is not a number"),
        (text().replace("2.5", "2,5", 1), "line 6: it has 6 cells"),
        (text(mark=";").replace("2.5", "2,500", 1), "line 6: '2,500' and '0.5' on line 2 cannot both"),
        (text(rows=[*ROWS, [0, 0, 1, 1, 1]]), "line 12: .* same agent and tick as line 2.* column named run"),
        (text(rows=[*ROWS, [0, 7, 1, 1, 1]]), "has 3 agents, and fleet.agents is 2; the rarest is '7', on line 12"),
        (text(rows=[row[: 5 - row[1]] for row in ROWS]), "line 3: agent 1 has no row"),
        (text(below=[["", "", "kg"]]), "line 1: Höhe is in kg, and the problem has m"),
        (text().replace("2.5", "2.5 V", 1), "line 6: '2.5 V' under Höhe is in V"),
        ("tick;agent;Höhe;=speed;force\n0;0;1,200;1;1", "line 2: '1,200' is ambiguous"),
        (text().replace("force", "torque"), "line 1: there is no column force"),
        (text().replace("tick", "when"), "line 1: there is no column named tick or time"),
        (timed(lambda tick: f"{NOON + timedelta(days=tick):%d/%m/%Y %H:%M}"), "line 4: .* day or its month first"),
        (text(rows=[]), "has no rows"),
        ("", "has no header row"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_ambiguous_is_named_with_its_file_and_line(tmp_path, content, message):
    with pytest.raises(mflqr.ProblemError, match=r"log\.csv: " + message):
        read(tmp_path, content)


def test_times_must_fit_the_period(tmp_path):
    setup = mflqr.define(fleet=FLEET, cost=COST, link={"period": 0.25})
    assert read(tmp_path, timed(lambda tick: 250 * tick, "time_ms"), setup) == read(tmp_path, text())
    with pytest.raises(mflqr.ProblemError, match=r"250 s apart, and link\.period is 0\.25 s"):
        read(tmp_path, timed(lambda tick: 250 * tick), setup)


def test_runs_do_not_follow_from_each_other(tmp_path):
    ticks = read(tmp_path, text(["run", *HEADER], [[run, *row] for row in ROWS for run in "ab"]))
    assert ticks == 2 * read(tmp_path, text())


def test_memory_stays_bounded_in_any_order(tmp_path, monkeypatch):
    for module, name in ((delimited, "BLOCK"), (records, "BLOCK_BYTES"), (selection, "MOST_VALUES")):
        monkeypatch.setattr(module, name, 2**16)
    monkeypatch.setattr(selection, "MOST_TICKS", 2000)

    def peak(count):
        (tmp_path / "log.csv").write_text(text(rows=[[t, a, t, 2.5, 3.5] for a in (0, 1) for t in range(count)]))
        tracemalloc.start()
        log, most = log_of(tmp_path, tmp_path / "log.csv"), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert (log.ticks, log.spells[-1].end) == (count, count)
        assert all((np.arange(spell.first, spell.end) == spell.values[..., 0].T).all() for spell in log.spells)
        return most

    assert peak(40_000) < 1.3 * peak(10_000)


FRAME = pandas.DataFrame(ROWS, columns=HEADER)
VECTORS = {"tick": FRAME.tick[::2].to_numpy(), **{name: FRAME[name].to_numpy().reshape(-1, 2) for name in HEADER[2:]}}


def save_as_hdf5(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            file[name] = np.atleast_2d(np.transpose(values))
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize("kind", ["frame", "xlsx", "parquet", "mat", "mat 7.3", "pipe"])
def test_other_kinds_of_file(tmp_path, kind):
    path, problem = tmp_path / f"log.{kind[:3]}", PROBLEM
    if kind == "xlsx":
        FRAME.rename(columns={"=speed": "'=speed"}).to_excel(path := tmp_path / "log.xlsx", startrow=2, index=False)
    elif kind == "parquet":
        FRAME.to_parquet(path)
    elif kind == "mat":
        savemat(path, {"log": dict(zip(("tick", "h", "v", "force"), VECTORS.values(), strict=True))})
        problem = problem_with(log={"columns": {"Höhe": "h_{agent}", "=speed": ["v_0", "v_1"]}})
    elif kind == "mat 7.3":
        save_as_hdf5(path, VECTORS)
    elif kind == "pipe":
        os.mkfifo(path)
        threading.Thread(target=path.write_text, args=[text()], daemon=True).start()
    assert read(tmp_path, FRAME if kind == "frame" else path, problem) == read(tmp_path, text())


def steady(times, agents=2, **columns):
    """Each agent's height counts its rows."""
    rows = np.arange(len(times)) // agents
    return pandas.DataFrame(
        {"time": times, "agent": np.arange(len(times)) % agents, "Höhe": rows, "=speed": 0, "force": rows} | columns
    )


TIMED = problem_with(link={"period": 10})
EVEN = np.repeat(10.0 * np.arange(600), 2)
JITTER = np.random.default_rng(0).uniform(-3, 3, 1200)


@pytest.mark.parametrize(
    "times",
    [
        EVEN + JITTER,
        1.02 * EVEN,
        EVEN + np.tile([0, 5.0], 600),
        EVEN + 8 * np.sin(EVEN / 500),
        pandas.Timestamp("2026-10-25 01:30") + pandas.to_timedelta(EVEN - 3600 * (EVEN >= 5400), "s"),
    ],
    ids=["jitter", "a slow clock", "polled in turn", "a clock that wanders", "summer time ends"],
)
def test_uneven_rows_are_ticks_all_the_same(tmp_path, times):
    assert read(tmp_path, steady(times), TIMED) == read(tmp_path, steady(EVEN), TIMED)


def test_one_late_row_costs_one_sample(tmp_path):
    log = log_of(tmp_path, steady(EVEN + 7 * (np.arange(1200) == 501)), TIMED)
    heights = np.concatenate([spell.values[:, 1, 0] for spell in log.spells])
    assert np.flatnonzero(heights != np.arange(600)).tolist() == [250]
    assert any("1 of 1,200 samples lack a state" in note for note in log.notes)


def test_with_no_column_of_times_the_rows_are_the_ticks(tmp_path):
    assert read(tmp_path, steady(EVEN).drop(columns="time"), TIMED) == read(tmp_path, steady(EVEN), TIMED)


def test_a_faster_log_has_its_states_read_and_its_inputs_averaged(tmp_path):
    assert [tick[0] for tick in read(tmp_path, steady(EVEN / 5), TIMED)[1:3]] == [[5, 0, 2], [10, 0, 7]]


def test_what_is_logged_on_change_is_held_until_it_is_unavailable(tmp_path):
    rows = np.arange(1200) // 2
    whole = steady(EVEN, Höhe=rows // 3, force=rows // 10)
    changes = whole.assign(Höhe=whole.Höhe.where(rows % 3 == 0), force=whole.force.where(rows % 10 == 0))
    assert read(tmp_path, changes, TIMED) == read(tmp_path, whole, TIMED)
    assert "Höhe on 66.7%, force on 90.0%" in log_of(tmp_path, changes, TIMED).notes[0]
    changes = changes.astype(object)
    changes.loc[62, "Höhe"] = "unavailable"
    assert [tick[0][0] for tick in read(tmp_path, changes, TIMED)[30:34]] == [10, None, None, 11]


def test_a_slow_sensor_is_named(tmp_path):
    table = steady(EVEN, Höhe=np.where(EVEN % 60, np.nan, JITTER))
    with pytest.raises(mflqr.ProblemError, match=r"Höhe has a reading only about every 60 s.*link\.period = 60"):
        read(tmp_path, table, TIMED)
    assert len(read(tmp_path, table, problem_with(link={"period": 60}))) == 101


def test_an_option_settles_day_and_month(tmp_path):
    content = timed(lambda tick: f"{NOON + timedelta(days=tick):%d/%m/%Y %H:%M}")
    assert read(tmp_path, content, problem_with(log={"day_first": True})) == read(tmp_path, text())


def test_the_problem_file_maps_columns(tmp_path):
    log = {"time": "wann", "time_unit": "min", "agent": "wer", "columns": {"Höhe": "h", "=speed": "v", "force": "F"}}
    content = text(["wann", "wer", "h", "v", "F"])
    assert read(tmp_path, content, problem_with(log=log, link={"period": 60})) == read(tmp_path, text())


def test_an_exported_name_is_no_formula_and_reads_back(tmp_path):
    ticks = [{"tick": t, "follows": True, "x": [[1, 2], [3, 4]], "applied": [[t], [6]], "u": None} for t in (0, 1)]
    with (tmp_path / "out.csv").open("w", encoding="utf-8") as file:
        write_log(file, PROBLEM.setup, [ticks])
    content = (tmp_path / "out.csv").read_bytes()
    assert b",'=speed," in content
    assert read(tmp_path, content)[1] == [[1, 2, 1], [3, 4, 6]]


def test_init_writes_a_problem_that_solves_and_overwrites_nothing(processes, tmp_path):
    assert processes.complete("init").returncode == 0
    assert mflqr.solve(mflqr.load(tmp_path / "problem.toml")).stable
    assert "file exists" in processes.complete("init").stderr
