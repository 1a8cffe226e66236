"""The gate and the design step, on the belief of a scalar fleet: x⁺ = 0.8 x + u."""

from dataclasses import replace

import numpy as np
import pytest

from kit import oracle, plants
from kit.rig import Rig
from mflqr.design import gate
from mflqr.design.step import Design
from mflqr.episode.doubts import plausible_plants
from mflqr.settings.margins import Margins
from mflqr.supervision.verdicts import Verdict
from tests.safety.test_safety import SCALAR


def plausible_after(rig):
    setup = rig.loop.setup
    return plausible_plants(setup, rig.loop.memory.study.knowledge, setup.classes, (setup.agents,), ())


@pytest.fixture(scope="module")
def plausible():
    return plausible_after(Rig(SCALAR).run(101))


def gain(plausible, F):
    return plausible.belief.layout.working(np.tile([F, 0.0, 0.0], (2, 1, 1)))


@pytest.mark.parametrize(
    ("F", "margins", "verdict", "words"),
    [
        (-0.7, None, Verdict.CERTIFIED, "stable on all"),
        (-1.78, None, Verdict.UNCERTAIN, "that fit the data"),
        (-1.0, Margins(), Verdict.UNCERTAIN, "has the margins"),
        (20.0, None, Verdict.UNSTABLE, "on the estimated plant"),
    ],
)
def test_the_gate_passes_a_candidate_or_says_why_not(plausible, F, margins, verdict, words):
    ruling = gate.rule(replace(plausible, margins=margins), gain(plausible, F), None)
    assert (ruling.verdict, words in ruling.reason) == (verdict, True)


def test_a_timid_gain_is_dearer_than_the_best(plausible):
    timid, best = gain(plausible, -0.1), gain(plausible, -0.73)
    assert (gate.is_dearer(plausible, timid, best), gate.is_dearer(plausible, best, timid)) == (True, False)


def test_the_design_step_gives_up_cost_for_a_gain_margin(plausible):
    wary = replace(plausible, margins=Margins(10.0, 0.0, 0.0))
    design, unit = Design(wary, wary.start, False), gain(plausible, 1.0)[0, 0, 0]
    best, robust = (each.gain[0, 0, 0] / unit for each in (design.optimum, design.robust))
    assert 0.8 + 10**0.5 * best < -1 < 0.8 + 10**0.5 * robust < -0.5


def test_each_failed_trial_keeps_the_law_nearer_to_the_gain_in_use(plausible):
    design = Design(plausible, plausible.start, False)
    gains = [next(design.candidates(failures))[0, 0, 0] for failures in range(4)]
    assert gains == sorted(set(gains))
    assert gains[-1] < 0


def test_a_lower_risk_asks_for_more_margin(plausible):
    def reach(risk):
        wary = replace(plausible, risk=risk)
        return sum(bool(wary.proved(gain(plausible, F))) for F in np.linspace(0.1, 0.2, 21))

    assert 21 > reach(1e-2) > reach(1e-12)


def test_on_the_papers_plant_the_descent_finds_what_the_primal_dual_iteration_does():
    rig = Rig(plants.paper(learning={"episodes": 1})).run(201)
    plausible, model = plausible_after(rig), rig.plant.model
    design, layout = Design(plausible, plausible.start, False), plausible.belief.layout
    gains = [layout.for_the_plant(each.gain, rig.loop.setup.start)[..., :3] for each in (design.optimum, design.robust)]
    costs = [oracle.cost_per_tick(model, K, 1.0) for K in gains]
    assert costs == pytest.approx([oracle.cost_per_tick(model, oracle.optimum(model), 1.0)] * 2, rel=0.01)
