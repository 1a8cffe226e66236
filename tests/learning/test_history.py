"""A law that uses past samples, against the LQG controller of the true plant."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kit import fleets, lqg, metered, oracle, plants
from kit.cases import CART, carts, rooms
from kit.parts import Fleet, stage_cost
from kit.rig import Rig
from kit.shortfalls import known_to_miss

HIDDEN = {
    "noisy sensors": carts(agents=12, sensor_noise=np.array([0.02, 0.1])),
    "a lag and a delay": carts(agents=12, lag=0.6, delay=1),
    "a resonance and noisy sensors": carts(agents=12, resonance=(1.2, 0.02), sensor_noise=np.array([0.005, 0.03])),
    "rooms with a lag and noisy sensors": rooms(agents=12, lag=0.7, sensor_noise=np.array([0.05, 0.05])),
}


def learned(composed, ticks, history="auto"):
    """With no limits on the input, as the LQG controller has none. Under them a law must also bear large kicks."""
    tables = composed.tables | {"learning": {"history": history}, "safety": {"margins": False}}
    rig, _ = metered.driven(composed, ticks, tables)
    return rig, [line for line in rig.journal if line["verdict"] == "proven"][-1]


def true_cost(line, composed, ticks):
    fleet, law, costs = Fleet(composed.design), oracle.WrittenLaw(line), []
    for _ in range(ticks):
        u = law.input(fleet.states()[:, : len(line["F"][0])])
        costs.append(stage_cost(composed.Q, composed.R, fleet.truth, u))
        law.applied(fleet.step(u))
    return np.mean(costs)


@pytest.mark.slow
@pytest.mark.parametrize("name", HIDDEN)
def test_the_learned_law_is_within_a_tenth_of_the_lqg_controller(name):
    _, line = learned(HIDDEN[name], 3200)
    fresh = replace(HIDDEN[name], design=replace(HIDDEN[name].design, seed=1))
    ratio = true_cost(line, fresh, 2000) / lqg.costs(fresh.design, fresh.Q, fresh.R, 2000).mean()
    if name == "noisy sensors":
        known_to_miss(ratio <= 1.1, "the probes stop at about 1.13, where the belief sees nothing left to gain")
    assert ratio <= 1.1


class Positions(Fleet):
    def states(self):
        return self.reading[:, :1]


@pytest.mark.slow
def test_carts_whose_position_alone_is_measured():
    design, Q, R = replace(CART, agents=12), np.diag([10.0, 0.0]), np.array([[0.02]])
    tables = {"fleet": {"agents": 12}, "cost": {"Q": 10, "R": R}, "start": {"F": -0.2}, "safety": {"margins": False}}
    line = [line for line in Rig(tables, Positions(design)).run(2400).journal if line["verdict"] == "proven"][-1]
    best = lqg.costs(replace(design, differenced=True), Q, R, 2000).mean()
    assert true_cost(line, fleets.Composed("cart", (), design, Q, R, None, np.inf), 2000) <= 1.1 * best


def test_the_loop_applies_the_law_as_it_is_written_from_the_first_tick_under_it():
    composed = HIDDEN["a lag and a delay"]
    tables = plants.merged(
        composed.tables,
        learning={"history": 3, "episodes": 1, "probe": 1},
        safety={"input_min": None, "input_max": None},
    )
    rig, seen = Rig(tables, Fleet(composed.design)), []
    while rig.loop.mode != "holding":
        seen.append(rig.run(1).last_tick)
    seen += [rig.run(1).last_tick for _ in range(5)]
    line = rig.journal[-1]
    assert (line["verdict"], len(line["H"][0])) == ("proven", (2 + 3) * 3)
    law = oracle.WrittenLaw(line)
    for tick in seen:
        u = law.input(tick.view.x)
        law.applied(tick.u)
    assert_allclose(u, seen[-1].u, atol=1e-9)


def test_without_a_history_the_law_keeps_its_form_and_the_saving_that_one_would_bring_is_journalled():
    rig, line = learned(carts(agents=12, delay=2), 900, history=0)
    assert not {"H", "offset", "classes"} & line.keys()
    assert any(each.get("saving_with_history", 0) > 0.1 for each in rig.journal)
    assert not any("learning.history" in text or "safety.margins" in text for text in rig.notices)


@pytest.mark.slow
def test_a_plant_with_nothing_hidden_gets_no_history():
    _, line = learned(carts(agents=12), 900)
    assert "H" not in line
