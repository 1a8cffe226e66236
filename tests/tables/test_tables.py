"""Matrices and profiles as people save them, the limits on a problem, and our own parsers under fuzzing."""

import tracemalloc
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import mflqr
from kit.processes import write_problem
from mflqr.tables.cells import Numbers
from mflqr.tables.stamps import Stamps
from mflqr_sim.profile import read_profile
from tests.logs.test_logs import SAVED, read, save_as_hdf5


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


def first_weight(tmp_path, name):
    return mflqr.define(cost={"Q": str(tmp_path / name), "R": 1}).setup.known.weights[0, 0, 0]


def test_row_labels_thousands_and_version_7_3(tmp_path):
    files = {
        "labels.csv": ",a,b\na,1200,0\nb,0,2\n",
        "sure.csv": '"1,200",0\n0,0.5\n',
        "unsure.csv": '"1,200",0\n0,2\n',
    }
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    save_as_hdf5(tmp_path / "new.mat", {"Q": np.diag([1200, 2])})
    assert [first_weight(tmp_path, name) for name in ("labels.csv", "sure.csv", "new.mat")] == [1200] * 3
    with pytest.raises(mflqr.ProblemError, match="'1,200' is ambiguous"):
        first_weight(tmp_path, "unsure.csv")


@pytest.mark.parametrize(
    "content",
    [
        'time,load,pv\n0,950,10\n1800,"1,200",20',
        "time [hours],load,pv\n0,950,10\n0.5,1200,20",
        "time,load,pv\n46085.9791666667,950,10\n46086,1200,20",
        "Date,Time,Load,PV\n2026-03-04,23:30,950,10\n2026-03-05,00:00,1200,20",
        "time_s,load_mw,pv_kw\n0,0.95,10\n1800,1.2,20",
        "time,load,pv\n,-,W\n2026-03-04 23:00:00,950,10000\n2026-03-04 23:30:00,1200,20000",
        "time,Site load,PV output (kW)\n0,950 kW,10\n1800,1.2 MW,20\nTotal,2150,30",
    ],
)
def test_a_profile(tmp_path, content):
    (tmp_path / "day.csv").write_text(content)
    series = read_profile(tmp_path / "day.csv").series
    np.testing.assert_allclose([*series["load"], series["pv"][1]], [[0, 1800], [950, 1200], [10, 20]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Q = 'eye(9999)'", "cost.Q has 9,999 rows, and the most is 500"),
        ("Q = " + "[" * 100 + "1" + "]" * 100, "cost.Q is nested more than 16"),
        ("Q = " + "[" * 9000, "nested more than 16"),
        (f"Q = '{'diag(' * 3000}1{')' * 3000}'", "cost.Q is nested more than 16"),
        ("Q" + ".a" * 100_000 + " = 1", "the key Q.a.a.* is nested"),
        ("Q = 1\n[drift]\nB1 = 1\nA1 = 1e308", "drift.A1 holds a number that is too large"),
        ("Q = 1\n[learning]\nwindow = 1000000000000", "learning.window must be less than or equal to 1000000"),
        ("Q = 1\n[fleet]\nagents = 1000000000000", "fleet.agents is 1,000,000,000,000, and the most"),
        ("Q = 'zeros.csv'", "line 1 is longer than"),
    ],
    ids=lambda value: value[:24],
)
def test_what_is_past_a_limit_is_refused_in_little_memory(tmp_path, content, message):
    (tmp_path / "p.toml").write_text("[cost]\nR = 1\n" + content)
    with (tmp_path / "zeros.csv").open("wb") as file:
        file.truncate(2**30)
    tracemalloc.start()
    with pytest.raises(mflqr.ProblemError, match=message):
        mflqr.Controller(mflqr.load(tmp_path / "p.toml"))
    assert tracemalloc.get_traced_memory()[1] < 50e6
    tracemalloc.stop()


def test_a_huge_problem_file_is_refused(tmp_path):
    with (tmp_path / "p.toml").open("wb") as file:
        file.truncate(500 * 10**6)
    with pytest.raises(mflqr.ProblemError, match="larger than 16 MB"):
        mflqr.load(tmp_path / "p.toml")


def words(*pieces):
    return st.lists(st.sampled_from(pieces) | st.characters(), max_size=12).map("".join)


@given(
    words("[", "]", "'", ";", ",", " ", "1", "0.5", "1e308", "-", "eye(", "diag(", ")", "*", "inf", "nan", "%", "...")
)
@settings(max_examples=400)
def test_a_literal_is_a_finite_matrix_or_a_plain_error(literal):
    with suppress(mflqr.MflqrError):
        assert np.isfinite(mflqr.define(cost={"Q": literal, "R": 1}).setup.known.weights).all()


@given(words("2026", "01", "13", "99", "-", "/", ".", ":", " ", "T", "Z", "+", "pm", "Mar", "day", ","))
@settings(max_examples=400)
def test_a_stamp_is_a_time_or_a_plain_error(cell):
    with suppress(mflqr.ProblemError):
        assert np.isfinite(Stamps(None).seconds([cell], [1])).all()


@given(st.floats(-1e9, 1e9), st.sampled_from([(",", "."), (".", ","), (" ", ","), ("'", "."), ("", ",")]))
def test_a_number_reads_back_in_any_locale(value, marks):
    cell = f"{value:,.4f}".translate({ord(","): marks[0], ord("."): marks[1]})
    assert Numbers().read(cell, 1) == (round(value, 4), "")


@given(st.sampled_from([form for form in SAVED.values() if isinstance(form, str)]), st.integers(0, 2**32))
@settings(max_examples=150)
def test_a_damaged_log_is_read_or_gets_a_plain_error(tmp_path_factory, content, seed):
    rng, pieces = (
        np.random.default_rng(seed),
        ["", ",", "\n", '"', "\0", "9" * 30, "e999", "-", "x", ";", "#", " ", "nan"],
    )
    for at in rng.integers(len(content), size=rng.integers(1, 4)):
        content = content[:at] + rng.choice(pieces) + content[at + rng.integers(3) :]
    with suppress(mflqr.ProblemError):
        assert np.shape(read(tmp_path_factory.getbasetemp(), content))[1:] == (2, 3)


def test_a_power_of_thirty_digits_is_a_gap(tmp_path):
    ticks = read(tmp_path, SAVED["semicolons and decimal commas"].replace(";2,5;", f";2e{'9' * 30};", 1))
    assert ticks[2][0][0] is None
