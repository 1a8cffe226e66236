"""Logs and matrices from other programs, as people save them."""

import random
import tracemalloc
from datetime import datetime, timedelta

import numpy as np
import pytest
from scipy.io import savemat

import mflqr
from mflqr.logs.reading import ticks_of
from mflqr.logs.writing import write_log
from tests.processes import write_problem

FLEET = {"agents": 2, "states": ["Höhe", "=speed"], "state_units": ["m", "m/s"], "inputs": ["force"]}
COST = {"Q": np.eye(2), "R": 1}
SETUP = mflqr.define(fleet=FLEET, cost=COST).setup
HEADER = ["tick", "agent", "Höhe", "=speed", "force"]
ROWS = [[tick, agent, tick + 0.5, -1234.25 * agent, agent - tick / 8] for tick in (0, 1, 2, 4, 5) for agent in (0, 1)]
NOON = datetime(2026, 2, 1, 12)


def text(header=HEADER, rows=ROWS, mark=",", above=(), below=()):
    return "".join(mark.join(map(str, row)) + "\n" for row in (*above, header, *below, *rows))


def timed(stamp, name="time"):
    return text([name, *HEADER[1:]], [[stamp(row[0] + row[1] / 20), *row[1:]] for row in ROWS])


def read(tmp_path, content, setup=SETUP):
    (tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return [
        (each.tick, each.follows, each.x.tolist(), None if each.u is None else each.u.tolist())
        for each in ticks_of(tmp_path / "log.csv", setup)
    ]


def test_a_rows_input_comes_with_the_next_tick_and_a_gap_breaks_the_chain(tmp_path):
    ticks = read(tmp_path, text())
    assert ticks[2] == (2, True, [[2.5, 0], [2.5, -1234.25]], [[-0.125], [0.875]])
    assert [(tick, follows, u is None) for tick, follows, _, u in ticks[2:]] == [
        (2, True, False),
        (4, False, True),
        (5, True, False),
    ]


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
        (text(below=[["", "", "mm"]]), "line 2: Höhe is in mm, and the problem has m"),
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
    setup = mflqr.define(fleet=FLEET, cost=COST, link={"period": 0.25}).setup
    assert read(tmp_path, timed(lambda tick: 250 * tick, "time_ms"), setup) == read(tmp_path, text())
    with pytest.raises(mflqr.ProblemError, match=r"250 s apart, and link\.period is 0\.25 s"):
        read(tmp_path, timed(lambda tick: 250 * tick), setup)


def test_runs_do_not_follow_from_each_other(tmp_path):
    ticks = read(tmp_path, text(["run", *HEADER], [[run, *row] for row in ROWS for run in "ab"]))
    assert ticks == 2 * read(tmp_path, text())


def test_memory_stays_bounded(tmp_path):
    def peak(count):
        (tmp_path / "log.csv").write_text(text(rows=[[t, a, 1.5, 2.5, 3.5] for t in range(count) for a in (0, 1)]))
        tracemalloc.start()
        assert sum(1 for _ in ticks_of(tmp_path / "log.csv", SETUP)) == count
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(9000) < 1.2 * peak(3000)


def test_an_exported_name_is_no_formula_and_reads_back(tmp_path):
    ticks = [{"tick": t, "follows": True, "x": [[1, 2], [3, 4]], "applied": [[t], [6]], "u": None} for t in (0, 1)]
    with (tmp_path / "out.csv").open("w", encoding="utf-8") as file:
        write_log(file, SETUP, [ticks])
    content = (tmp_path / "out.csv").read_bytes()
    assert b",'=speed," in content
    assert read(tmp_path, content)[1] == (1, True, [[1, 2], [3, 4]], [[1], [6]])


@pytest.mark.parametrize(
    "given", ["[2 0.5; 0.5 1]", "[2, .5 % a comment\n 5e-1, 1];", "m.mat", "m.mat:other", "m.npz", "m.npy", "m.csv"]
)
def test_a_matrix_from_a_literal_or_a_file(tmp_path, given):
    Q = np.array([[2, 0.5], [0.5, 1]])
    savemat(tmp_path / "m.mat", {"Q": Q, "other": Q})
    np.savez(tmp_path / "m.npz", weight=Q)
    np.save(tmp_path / "m.npy", Q)
    (tmp_path / "m.csv").write_text("Weights\nx;y\n2;0,5\n\n0,5;1\n", encoding="utf-16")
    file = write_problem(tmp_path / "p.toml", {"cost": {"Q": given, "R": "3*eye(1)"}})
    file.write_text(file.read_text() + "# Größe", encoding="utf-16")
    np.testing.assert_array_equal(mflqr.load(file).setup.known.weights[0], [[2, 0.5, 0], [0.5, 1, 0], [0, 0, 3]])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("[1 0; 0]", "rows differ"),
        ("[0,5 0; 0 0,5]", "a literal such as"),
        ("absent.mat", r"absent\.mat: cannot be read"),
        ("m.npz", "has no variable Q; it has a, b"),
        ("junk.mat", r"is not a \.mat file"),
        ("bad.csv", r"bad\.csv: line 2: '#DIV/0!' is not a number"),
    ],
)
def test_a_bad_matrix_is_named(tmp_path, given, message):
    np.savez(tmp_path / "m.npz", a=1, b=2)
    (tmp_path / "junk.mat").write_text("junk")
    (tmp_path / "bad.csv").write_text("1,0\n#DIV/0!,1\n")
    with pytest.raises(mflqr.ProblemError, match=f"cost.Q.*{message}"):
        mflqr.load(write_problem(tmp_path / "p.toml", {"cost": {"Q": given, "R": 1}}))


def test_init_writes_a_problem_that_solves_and_overwrites_nothing(processes, tmp_path):
    assert processes.complete("init").returncode == 0
    assert mflqr.solve(mflqr.load(tmp_path / "problem.toml")).stable
    assert "file exists" in processes.complete("init").stderr
