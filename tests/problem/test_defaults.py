"""What a problem means with no setting at all, and what one of an earlier release still means."""

import shutil
from math import inf
from pathlib import Path

import numpy as np
import pytest

import mflqr
from kit import plants
from kit.processes import write_problem
from mflqr.commands import check, gateway, run
from mflqr.library import api, folders
from mflqr.problem.problem import read_fleet
from mflqr.settings.margins import Margins

STORED = Path(__file__).parents[1] / "stored"
LEAST = {"fleet": {"agents": 4}, "cost": {"Q": np.eye(2), "R": 1}}


def settings(problem):
    return problem.setup.safety.margins, problem.setup.learning.history, problem.tables.recording.limit


@pytest.mark.parametrize(
    ("changes", "meant"),
    [
        ({}, (Margins(), "auto", 2000)),
        ({"version": 1}, (Margins(), "auto", 2000)),
        ({"safety": {"margins": False}, "learning": {"history": 0}, "recording": {"limit": inf}}, (None, 0, inf)),
        ({"learning": {"method": "paper"}}, (None, 0, 2000)),
        ({"learning": {"method": "paper"}, "safety": {"margins": True}}, (Margins(), 0, 2000)),
        ({"fleet": {"agents": 10**6}}, (Margins(), 0, 2000)),
        ({"fleet": {"agents": 10**6}, "learning": {"history": "auto"}}, (Margins(), "auto", 2000)),
    ],
)
def test_the_defaults_are_safe_and_a_folder_keeps_what_was_meant(tmp_path, changes, meant):
    problem = mflqr.load(write_problem(tmp_path / "p.toml", plants.merged(LEAST, **changes)))
    with folders.held(tmp_path / "run", problem):
        assert settings(problem) == settings(mflqr.load(tmp_path / "run/run.toml")) == meant


@pytest.mark.parametrize("limit", [0, -inf, np.nan, False, "none"])
def test_a_limit_that_is_none_of_these_is_named(limit):
    with pytest.raises(mflqr.ProblemError, match=r"recording\.limit must be"):
        mflqr.define(**LEAST, recording={"limit": limit})


@pytest.mark.parametrize("start", [None, {}], ids=["missing", "empty"])
@pytest.mark.parametrize(
    "drive",
    [
        lambda file: mflqr.Controller(mflqr.load(file)),
        lambda file: run.run(file, False, 1, run.Options(out=file.with_name("run"))),
        lambda file: gateway.gateway(file, None, f"ipc://{file.parent}/devices", 0, None, print),
        lambda file: check.move(file, None, [1.0], 1, None),
    ],
    ids=["library", "run", "gateway", "move"],
)
def test_nothing_drives_without_a_start(tmp_path, drive, start):
    file = write_problem(tmp_path / "p.toml", plants.merged(LEAST, start=start, link={"url": f"ipc://{tmp_path}/link"}))
    with pytest.raises(mflqr.ProblemError, match=r"\[start\] is missing.*F = 0"):
        drive(file)
    assert not read_fleet(file, shadow=True).setup.start.any()


def test_a_plant_that_needs_no_feedback_says_so():
    controller = mflqr.Controller(mflqr.define(**LEAST, start={"F": 0}))
    assert not controller.step(np.ones((4, 2))).any()
    assert "step" not in controller.journal[0]


def test_an_old_folder_keeps_the_defaults_that_it_was_run_with(tmp_path):
    folder = shutil.copytree(STORED / "1", tmp_path / "run")
    assert settings(mflqr.load(folder / "run.toml")) == (None, 0, inf)
    mflqr.Controller.load(folder).save(folder)
    assert "version = 2" in (folder / "run.toml").read_text()
    assert settings(mflqr.load(folder / "run.toml")) == (None, 0, inf)


def test_an_old_folder_without_a_start_carries_on_with_no_feedback(tmp_path):
    mflqr.Controller(mflqr.define(**plants.bare(LEAST), start={"F": 0})).save(tmp_path)
    write_problem(tmp_path / "run.toml", {"version": 1, **LEAST})
    assert not mflqr.Controller.load(tmp_path).step(np.ones((4, 2))).any()


def test_no_default_deletes_an_old_folders_recording(tmp_path):
    folder = shutil.copytree(STORED / "1", tmp_path / "run")
    own = plants.read(STORED / "plant.toml")
    for recording, limit in ((None, inf), (None, inf), ({"limit": 50}, 50)):
        problem = mflqr.define(**plants.merged(own, recording=recording))
        with folders.held(folder, problem):
            assert settings(folders.with_the_folders_limit(folder, problem)) == (Margins(), "auto", limit)


def test_a_sunspec_table_becomes_a_bridge():
    problem = mflqr.define(**LEAST, version=1, sunspec={"devices": "host:502/1-4", "revert": 3, "safe": 0})
    assert problem.tables.bridge == {
        "safe": 0,
        "devices": [{"driver": "sunspec", "devices": "host:502/1-4", "revert": 3}],
    }


def test_a_law_is_judged_with_its_history():
    """Under x⁺ = u + w and u = x(t − 1) / 2, the variance of x is 4/3, and that of u is 1/3."""
    tables = {"fleet": {"agents": 4}, "cost": {"Q": 1, "R": 1}, "drift": {"A1": 0, "B1": 1}}
    problem = mflqr.define(**tables)
    registers, law = problem.setup.registers, problem.setup.start.copy()
    law[..., registers.slots.index(registers.tap(0, 1))] = 0.5
    assert api.evaluate_law(problem, law).cost_per_tick(1.0) == pytest.approx(5 / 3)
