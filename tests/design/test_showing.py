"""What a reviewer is shown, checked with python-control on the model that is exported."""

import json

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat

import mflqr
from kit import loops, metered, plants
from kit.rig import Rig
from mflqr.commands import operate
from mflqr.report.facts import facts_of
from mflqr.report.page import page
from tests.design.test_laws import carts
from tests.export.test_export import saved

CARTS = carts(lag=0.5, delay=1)
CHANGES = {
    "fleet": {"states": ["position", "speed"], "state_units": ["m", "m/s"], "input_units": "N"},
    "link": {"period": 0.1},
    "learning": {"history": 2, "windows_per_episode": 30},
    "safety": {"margins": True},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    rig, _ = metered.driven(CARTS, 301, plants.merged(CARTS.tables, **CHANGES))
    return saved(rig, tmp_path_factory.mktemp("showing") / "run")


def system(matrices):
    return control.ss(*(np.array(matrices[letter], dtype=float) for letter in "ABCD"), 0.1)


@pytest.mark.parametrize("part", loops.HALVES)
def test_python_control_finds_the_journals_figures_on_the_exported_model(folder, part):
    run = mflqr.open_run(folder)
    stated, plant = run.journal[-1]["margins"][part], run.plant(part)
    law = run.system(part)[:, :2]
    frequencies = np.geomspace(0.01, 0.9999 * np.pi / 0.1, 1500)
    response = control.frd(-law * plant, frequencies)
    gain, phase, distance, _, crossover, _ = control.stability_margins(response)
    assert stated["gain_db"] == pytest.approx(20 * np.log10(gain), abs=0.1)
    assert stated["phase_deg"] == pytest.approx(phase, abs=0.5)
    assert stated["delay_ticks"] == pytest.approx(np.radians(phase) / crossover / 0.1, rel=0.02)
    assert stated["sensitivity_peak"] == pytest.approx(1 / distance, rel=0.01)
    pulses = control.forced_response(control.feedback(plant, law, 1), inputs=np.eye(1, 2000)).outputs
    assert_allclose(stated["input_to_state"], np.abs(pulses).sum(axis=-1), rtol=1e-4)


@pytest.mark.slow
def test_the_exported_plants_surround_the_true_one(tmp_path):
    """Over several runs, the error of their mean is about as large as their spread says."""
    z, errors = np.exp(1j * np.array([0.1, 0.5, 1.0])), []
    true = control.ss(*loops.plant_of(CARTS.design), 0, 0.1)(z)
    for seed in range(8):
        rig, _ = metered.driven(carts(lag=0.5, delay=1, seed=seed), 301, plants.merged(CARTS.tables, **CHANGES))
        drawn = np.array([plant(z) for plant in mflqr.open_run(saved(rig, tmp_path / str(seed))).plants("deviation")])
        spread = np.sqrt((np.abs(drawn - drawn.mean(axis=0)) ** 2).mean(axis=0))
        errors.append(np.abs(true - drawn.mean(axis=0)) / spread)
        assert (spread < 0.5 * np.abs(true))[..., 1].all()  # near the crossover, where the probes have their effect
    assert np.sqrt(np.mean(np.square(errors))) < 1.5


def test_the_models_file_holds_the_loop_for_any_tool(folder, capfd):
    operate.model(folder, "json", None, None)
    fields = json.loads(capfd.readouterr().out)
    operate.model(folder, "mat", None, None)
    stored = loadmat(folder / "model-1.mat", simplify_cells=True)
    assert_allclose(stored["mean"]["draws"]["A"], fields["mean"]["draws"]["A"])
    assert (fields["v"], fields["outputs"], len(fields["mean"]["long_draws"]["B"])) == (1, ["position", "speed"], 40)
    run, z = mflqr.open_run(folder), np.exp(0.4j)
    assert_allclose(system(fields["mean"]["law"])(z), run.system()(z)[:, :2])
    assert_allclose(system(fields["mean"]["start"])(z), CARTS.start)
    assert_allclose(system(fields["mean"]["plant"])(z), run.plant()(z))
    assert fields["margins"]["mean"]["gain_db"] == pytest.approx(run.journal[-1]["margins"]["mean"]["gain_db"])


def test_a_run_with_no_model_says_so(tmp_path):
    with pytest.raises(mflqr.MflqrError, match="has no model: it needs an episode"):
        mflqr.open_run(saved(Rig(plants.paper()).run(5), tmp_path / "run")).plant()


def test_the_status_and_the_gain_show_the_margins_beside_the_starts(folder, capfd):
    figures = mflqr.open_run(folder).journal[-1]
    wanted = [f"{figures[key]['mean']['gain_db']:.1f} " for key in ("margins", "margins_of_start")]
    for command in (lambda: operate.ctl(folder, [], False), lambda: operate.gain(folder, "c", None, None)):
        command()
        (row,) = [row for row in "".join(capfd.readouterr()).splitlines() if "mean: gain margin" in row]
        assert 0 < row.index(wanted[0]) < row.rindex(wanted[1])


def test_the_report_draws_the_loop_and_its_step_responses(folder):
    facts = facts_of(folder)
    text = page(facts)
    assert all(words in text for words in ("phase, degrees", "its setpoint steps by 1 m", "m/s per N"))
    run = mflqr.open_run(folder)
    law, ticks = run.system(), 40
    closed = control.feedback(run.plant() * law[:, :4], np.eye(4, 2), 1)[:, 2]
    drawn = facts.model.closed(facts.model.gain, 1).step_response(ticks)[..., 0]
    assert_allclose(drawn.T, control.forced_response(closed, inputs=np.ones(ticks)).outputs, atol=1e-9)
