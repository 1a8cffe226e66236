"""The pooled learner in the real loop, judged on the true plant."""

import pickle
import re

import numpy as np
import pytest

from benchmarks import accuracy
from kit import oracle, plants
from kit.rig import Rig
from mflqr.identify.direction import MOST_UNKNOWNS

SHORT = {"episodes": 2}


@pytest.mark.slow
def test_a_cut_of_the_accuracy_campaign():
    runs = [accuracy.pooled_run(seed) for seed in range(8)]
    median = np.median([run["errors"][-1] for run in runs])
    assert median <= 3e-3
    assert median <= 2 * np.median([run["bound"] for run in runs])
    assert median < np.median([run["least squares"] for run in runs]) / 5
    assert all(run["improved at once"] for run in runs)


@pytest.mark.slow
def test_a_cut_of_the_coverage_campaign():
    runs = [accuracy.random_coverage(seed) for seed in range(30)]
    assert 0.9 <= np.mean([list(run.values()) for run in runs]) <= 0.99


def test_the_stated_cost_has_the_additive_noise_of_each_state():
    rig = Rig(plants.paper(learning=SHORT, sim={"noise": [0.01, 0.03, 0.1], "common_noise": 0.05})).learn()
    line = rig.judged[-1]
    true = oracle.cost_per_tick(rig.plant.model, oracle.gain_of(line), np.array([0.01, 0.03, 0.1]), 0.05)
    assert line["cost"] == pytest.approx(true, rel=0.15)


def test_a_plant_with_no_additive_noise_is_learned():
    assert Rig(plants.paper(learning=SHORT, sim={"noise": 0})).learn().gain_error() < 0.01


@pytest.mark.parametrize("probe", [1.0, None])
@pytest.mark.slow
def test_units_a_million_apart_learn_as_well(probe):
    tables = plants.paper(learning={"episodes": 2, "probe": probe})
    x, u = np.array([1e-3, 1, 1e3]), np.array([1e4, 1e-2])
    plain, scaled = Rig(tables).learn(), Rig(plants.rescaled(tables, x, u)).learn()
    # A trial's steps depend on the working units, which are rounded, so the two runs do not see the same data.
    error = np.linalg.norm((scaled.gain / np.outer(u, 1 / x) - oracle.optimum(plain.plant.model))[1], 2)
    assert max(error, plain.gain_error()) < (0.01 if probe else 0.1)


@pytest.mark.slow
def test_memory_does_not_grow_with_time():
    rig, sizes = Rig(plants.paper(learning={"episodes": None})).run(2401), []
    for _ in range(2):
        sizes.append(len(pickle.dumps(rig.run(1000).loop.memory.study.knowledge)))
    assert sizes[1] == pytest.approx(sizes[0], rel=0.01)


def test_it_learns_from_the_input_that_was_applied():
    tables = plants.random_plant(np.random.default_rng(0), 3, 2, 10, drift=0.5)
    rig = Rig({**tables, "learning": {"episodes": 3, "probe": 2}, "sim": {"fault": [{"tick": 0, "saturation": 1.0}]}})
    assert rig.learn().gain_error() < 0.01


@pytest.mark.parametrize("probe", [5.0, None])
def test_probes_stay_inside_the_limits(probe):
    tables = plants.random_plant(np.random.default_rng(0), 3, 2, 10, drift=0.5)
    safety = {"input_min": [-0.5, -1], "input_max": [0.2, 1]}
    rig, sent = Rig(plants.merged(tables, learning={"probe": probe}, safety=safety, sim={"noise": 0.1})), []
    for _ in range(601):
        sent.append(rig.run(1).last_tick.u)
    assert (np.min(sent, axis=(0, 1)) >= safety["input_min"]).all()
    assert (np.max(sent, axis=(0, 1)) <= safety["input_max"]).all()
    assert rig.gain_error() < 0.1


@pytest.mark.slow
def test_probes_have_the_given_size_then_fade_and_end():
    rig, sizes = Rig(plants.paper(learning={"episodes": 6, "probe": [1, 2]})), []
    while rig.loop.mode != "holding" or len(sizes) % 200:
        K, is_plain, episode = rig.gain, not rig.on_trial, rig.loop.memory.study.episodes
        tick = rig.run(1).last_tick
        probes = tick.u - (tick.view.x - tick.view.mean) @ K[0].T - K[1] @ tick.view.mean
        sizes.append((episode if is_plain else -1, *np.mean(probes**2, axis=0)))
    sizes = np.array(sizes)
    first, last, after = (np.sqrt(sizes[sizes[:, 0] == episode, 1:].mean(axis=0)) for episode in (0, 5, 6))
    assert first == pytest.approx([1, 2], rel=0.06)
    assert (last < 0.85 * first).all()
    assert (after < 1e-12).all()


@pytest.mark.parametrize("agents", [2, 4, 8, 15])
@pytest.mark.parametrize("method", ["pooled", "paper"])
@pytest.mark.slow
def test_an_unstable_start_is_reported_and_replaced(agents, method):
    rig, sizes = Rig(plants.paper(agents, learning={"episodes": 3, "method": method})), []
    while rig.loop.mode not in ("holding", "stopped"):
        sizes.append(np.sqrt((rig.devices.x**2).mean(axis=0)))
        rig.tick()
    assert re.search(f"the starting gain (is|may be) unstable for this fleet of {agents}", " ".join(rig.warnings[:2]))
    assert rig.loop.mode == "holding" or (sizes[-1] > 1000 * sizes[0]).any()  # a burst of the start may come first
    assert all(radius < 1 for radius in rig.applied_radii)


def test_an_unstable_plant_is_caught_long_before_the_episode_ends():
    tables = {"fleet": {"agents": 5}, "cost": {"Q": 1, "R": 1}, "drift": {"A1": 1.3, "B1": 1}, "learning": {"probe": 1}}
    rig = Rig(plants.bare(tables))
    assert rig.run(40).journal[-1]["applied"]
    assert rig.gain_error() < 0.05


def test_one_agent_is_a_fleet_too():
    tables = plants.random_plant(np.random.default_rng(1), 2, 1, 1, drift=0.5)
    assert Rig({**tables, "learning": {"episodes": 3, "probe": 1}}).learn().gain_error() < 0.02


@pytest.mark.slow
def test_a_large_plant_is_weighed_by_size():
    n, m = 14, 4
    assert n * (n + m) > MOST_UNKNOWNS
    tables = plants.random_plant(np.random.default_rng(2), n, m, 40, drift=0.6)
    rig = Rig({**tables, "learning": {"episodes": 2, "probe": 1}, "sim": {"noise": 0.2}}).learn()
    assert rig.gain_error() < 0.1
    assert accuracy.covered(rig.judged[-1], rig.plant.model, 0.2)["F̂"] >= 0.85
    assert oracle.radius(rig.plant.model, rig.gain) == pytest.approx(rig.judged[-1]["radius"], abs=0.02)
