"""The checkpoint's format, and its migration from what earlier releases really wrote."""

import gzip
import json
import shutil
from dataclasses import fields, is_dataclass
from itertools import product
from pathlib import Path

import msgpack
import numpy as np
import pytest

import mflqr
from kit import plants
from kit.rig import Rig
from mflqr.commands import operate
from mflqr.identify.record import LEAST_TICKS
from mflqr.report.facts import facts_of
from mflqr.report.page import page
from mflqr.store import checkpoint
from mflqr.store.folder import StoredRun
from mflqr.supervision.state import LASTING, State

STORED = Path(__file__).parents[1] / "stored"
VERSION_1 = [STORED / "1/checkpoint.msgpack", *sorted((STORED / "checkpoints-1").iterdir())]


def arrays_in_file(stored):
    if isinstance(stored, msgpack.ExtType):
        return [msgpack.unpackb(stored.data)[2]]
    if isinstance(stored, dict | list):
        return [a for part in (stored.values() if isinstance(stored, dict) else stored) for a in arrays_in_file(part)]
    return []


def arrays_in_memory(value):
    if isinstance(value, np.ndarray):
        return [value.tobytes()]
    value = list(value.values()) if isinstance(value, dict) else value
    parts = [getattr(value, field.name) for field in fields(value)] if is_dataclass(value) else value
    return [a for part in parts for a in arrays_in_memory(part)] if isinstance(parts, list | tuple) else []


def response(system, z=0.955 + 0.296j):
    A, B, C = (np.array(system[letter]) for letter in "ABC")
    return np.squeeze(C @ np.linalg.solve(z * np.eye(A.shape[-1]) - A, B))


def records(record):
    return [record, *(each for inner in record.records.values() for each in records(inner))]


@pytest.mark.parametrize("path", VERSION_1, ids=lambda path: path.stem)
def test_version_1_opens_with_all_that_was_learned(path):
    old, memory = msgpack.unpackb(path.read_bytes())["memory"], checkpoint.unpacked(path.read_bytes())
    estimate, record = old["knowledge"]["estimate"], memory.study.knowledge.record
    assert record.ticks == min(estimate["ticks"], LEAST_TICKS)
    assert record.valid.any(axis=1).all()
    assert arrays_in_memory(memory.state.in_use.K) == arrays_in_file(old["K"])
    assert (memory.study.episodes, memory.study.jobs) == (old["episodes"], old["jobs"])
    again = checkpoint.unpacked(checkpoint.packed(memory))
    assert arrays_in_memory(again) == arrays_in_memory(memory)


@pytest.mark.parametrize("name", ["checkpoint-2.msgpack", "3/on-trial/checkpoint.msgpack"])
def test_versions_2_and_3_carry_on_with_their_trial_and_their_data(name):
    memory = checkpoint.unpacked((STORED / name).read_bytes())
    ticks = memory.study.knowledge.record.ticks
    as_it_was_run = plants.bare(plants.read(STORED / "plant.toml"))
    rig = Rig(plants.merged(as_it_was_run, learning={"episodes": 2}), memory=memory).learn()
    assert next(line for line in rig.journal if "trial" in line)["trial"] in ("passed", "failed")
    assert rig.judged[-1]["ticks"] > ticks == 120


@pytest.mark.parametrize("name", ["on-trial", "waiting"])
def test_a_folder_of_the_second_release_opens_whole(tmp_path, name):
    folder = shutil.copytree(STORED / "3" / name, tmp_path / "run")
    memory = StoredRun.at(folder).memory()
    assert (memory.state.pending.number, memory.state.pending.stage) == (1, name.replace("-", " "))
    assert mflqr.open_run(folder).plant()(1e6).real * 1e6 == pytest.approx(1, abs=0.05)
    assert "</html>" in page(facts_of(folder))


def test_the_format_has_a_key_for_every_attribute_that_outlives_a_restart():
    for record in records(checkpoint.RUN):
        stored = {record.attributes.get(key, key) for key in (*record.values, *record.records)}
        names = getattr(record.kind, "_fields", None) or [field.name for field in fields(record.kind)]
        assert stored == set(LASTING if record.kind is State else names)


def test_a_folder_of_the_third_release_carries_on_with_its_gain_its_orders_and_its_plan(tmp_path):
    """Four rooms under a learned PI. Their setpoint was raised to 22, agent 3 let go, and the cap planned down to 9."""
    folder = shutil.copytree(STORED / "4", tmp_path / "run")
    old, memory = msgpack.unpackb((folder / "checkpoint.msgpack").read_bytes())["run"], StoredRun.at(folder).memory()
    assert memory.study.knowledge.record.ticks == old["study"]["learned"]["estimates"][0][1]["ticks"]
    controller = mflqr.Controller.load(folder)
    assert (controller.law["gain"], controller.law["stage"]) == (1, "proven")
    heat = np.full((4, 1), 1.8)
    np.testing.assert_allclose(controller.step(np.full((4, 1), 22.0), u=heat)[:3], heat[:3], atol=0.01)
    status = controller.status()
    assert (status["setpoints"][0]["now"], status["limits"]["cap"]) == ([22, 22], 9)
    assert controller.driven.tolist() == [True, True, True, False]


def test_that_folders_model_is_exported_as_its_own_release_did(tmp_path, capfd):
    operate.model(shutil.copytree(STORED / "4", tmp_path / "four"), "json", None, None)
    now, then = (
        json.loads(capfd.readouterr().out),
        json.loads(gzip.decompress((STORED / "model-1.json.gz").read_bytes())),
    )
    assert now.keys() == then.keys()
    for half, part, letter in product(("deviation", "mean"), ("law", "start"), "ABCD"):
        np.testing.assert_allclose(now[half][part][letter], then[half][part][letter], atol=1e-9)
    for half in ("deviation", "mean"):  # the model is learned again from what was stored, and keeps within its bars
        plant, stored, draws = (
            response(now[half]["plant"]),
            response(then[half]["plant"]),
            response(then[half]["draws"]),
        )
        assert np.abs(plant - stored) < 2 * draws.std()
