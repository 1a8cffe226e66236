"""The budget of the probes, and the stated cost of learning."""

import numpy as np
import pytest

from kit import metered, plants
from kit.cases import carts, rooms
from kit.parts import Fleet
from kit.rig import Rig


@pytest.mark.parametrize("budget", [0.1, 0.5])
@pytest.mark.parametrize("composed", [carts(), rooms(agents=30)], ids=["cheap inputs", "dear inputs"])
def test_probes_use_their_budget_and_keep_to_it(composed, budget):
    tables = plants.merged(composed.tables, learning={"budget": budget, "windows_per_episode": 100})
    _, costs = metered.driven(composed, 900, tables)
    start = composed.costs([[composed.start] * 2], 900)[0, :, 0]
    assert budget / 3 < costs[300:].sum() / start[300:].sum() - 1 < budget
    assert costs[:40].sum() < (1 + budget) * start[:40].sum()


@pytest.mark.slow
def test_the_cost_of_learning_is_stated_near_the_truth():
    rig, costs = metered.driven(rooms(agents=30), 1000)
    line = [line for line in rig.journal if line["verdict"] == "proven"][-1]
    start = rooms(agents=30).costs([[rooms().start] * 2], line["tick"])[0, :, 0]
    assert line["learning_cost"] == pytest.approx(costs[: line["tick"]].sum() / start.sum(), rel=0.15)


def test_probes_back_off_near_a_state_limit():
    tables = plants.merged(rooms().tables, safety={"state_max": [0.5, 100]}, learning={"windows_per_episode": 100})
    rig, sizes = Rig(tables, Fleet(rooms().design)).run(200), []
    for _ in range(100):
        rig.devices.x[0, 0] = 0.49 + 1e-4 * rig.devices.x[1, 0]
        tick = rig.run(1).last_tick
        sizes.append(np.abs(tick.u - tick.view.x @ rooms().start.T)[:2, 0])
    near, free = np.mean(sizes, axis=0)
    assert near < free / 10


@pytest.mark.parametrize(
    ("learning", "words"),
    [({"budget": 0}, "learning.budget is 0"), ({"budget": 1e-6, "episodes": 2}, "have not been enough")],
)
def test_a_budget_that_is_not_enough_is_said_so_once(learning, words):
    rig = Rig(plants.merged(rooms().tables, learning=learning), Fleet(rooms().design)).run(650)
    assert sum(words in notice for notice in rig.notices) == 1
