"""Algorithm 3."""

from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mflqr
from kit import plants
from kit.rig import Rig
from mflqr.episode.learner import work
from mflqr.identify.paper import Moments, algorithm_3_step
from mflqr.theory.iteration import primal_dual
from mflqr.theory.model import lift


def exact_moments(model, K, ticks=10):
    """The expected S and W of a window that starts with unit second moments of [x; u]."""
    moment, S, W = np.stack([np.eye(5)] * 2), 0, 0
    for _ in range(ticks):
        S, W = S + moment, W + moment @ (lift(K) @ model.drift).mT
        noise = (model.noise[0] @ moment @ model.noise[0].mT).sum(axis=0)
        moment = lift(K) @ (model.drift @ moment @ model.drift.mT + model.shares * noise) @ lift(K).mT
    return Moments(S, W)


@pytest.mark.parametrize("agents", [None, 30])
def test_on_exact_moments_it_is_algorithm_2(agents):
    problem = mflqr.define(**plants.paper(agents))
    K = problem.setup.start[..., :3]
    for iterate in islice(primal_dual(problem.model, K), 8):
        assert_allclose(K, iterate.K, atol=1e-9)
        X, K = algorithm_3_step(problem.setup.known, K, exact_moments(problem.model, K))
        assert_allclose(X, iterate.X, rtol=1e-9)


def test_its_dual_solves_the_papers_data_equation_and_only_a_windows_first_input_is_free():
    rig, jobs = Rig(plants.paper(learning={"method": "paper", "episodes": 1})), []
    rig.on_job = lambda job: jobs.append(job) or [work(job)]
    known, K = rig.learn().loop.setup.known, rig.loop.setup.start[..., :3]
    transitions = [transition for job in jobs for transition in job.transitions]
    free = [not np.allclose(t.u, (t.x - t.x_mean) @ K[0].T + K[1] @ t.x_mean) for t in transitions]
    assert free == ([True] + [False] * 9) * 20

    moments = Moments.of(transitions, K)
    (X, following), S, W = algorithm_3_step(known, K, moments), moments.S, moments.W
    P_s = (known.shares * (lift(K).mT @ X @ lift(K))).sum(axis=0)
    residual = W @ X @ W.mT + S @ (known.noise[0].mT @ P_s @ known.noise[0] + known.weights - X) @ S
    assert abs(residual).max() < 1e-9 * abs(S @ X @ S).max()
    assert_allclose(rig.gain, following, rtol=1e-6)


@pytest.mark.parametrize("reset_every", [None, 10])
@pytest.mark.parametrize(("method", "bound"), [("paper", 0.3), ("pooled", 0.01)])
@pytest.mark.slow
def test_it_learns_whether_or_not_the_plant_resets(method, bound, reset_every):
    rig = Rig(plants.paper(learning={"method": method}, sim={"reset_every": reset_every})).learn()
    assert rig.gain_error() < bound
    assert max(rig.applied_radii) < 1


@pytest.mark.parametrize("method", ["paper", "pooled"])
def test_too_little_excitation_gives_a_verdict_and_no_gain(method):
    rig = Rig(plants.paper(learning={"method": method, "probe": [1, 0], "episodes": 2})).learn()
    assert [(line["verdict"], line["applied"]) for line in rig.journal[1:]] == [("too little excitation", False)] * 2
    assert "u2" in rig.journal[1]["reason"]
    assert rig.last_tick.policy == 0
