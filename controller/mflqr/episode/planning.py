"""How a candidate is to be tried. Gains are in working units, so their entries compare."""

import numpy as np

from mflqr.episode.jobs import Evidence
from mflqr.learning.posterior import Posterior
from mflqr.settings.setup import Setup
from mflqr.supervision.life import Plan
from mflqr.theory.iteration import stage_cost
from mflqr.theory.lyapunov import MomentLoop
from mflqr.theory.model import Array, inner

NEAR = 0.25  # the share of its size within which a candidate only refines a gain that was compared
SLIGHT = 0.05  # and the predicted saving, which no comparison of a few hundred ticks could see
LIKELY = 0.9  # the share of plausible plants on which a candidate with a smaller saving must be cheaper
WORTH_A_TRY = 0.15  # a predicted saving that is tried however wide its error bar is
LARGE = 0.3  # a predicted saving that a short trial can settle. If a smaller one seems to, the disturbance has changed
EARLY_TICKS = 600  # of data. A close call takes about as long to settle, and nothing is probed meanwhile
SETTLED = 0.92  # of a disturbance's cost: two and a half time constants
LEAST_SETTLING, MOST_SETTLING = 10, 60  # ticks


def is_near(one: Array, other: Array) -> bool:
    sizes = np.linalg.norm(np.array([one, other]), axis=(2, 3)).max(axis=0)
    return bool((np.linalg.norm(one - other, axis=(1, 2)) <= NEAR * np.maximum(sizes, 1e-3 * sizes.max())).all())


def is_worth_a_trial(plan: Plan, saving: float, chance: float, misfit: bool) -> bool:
    """A comparison is noisy, so one of many long shots would pass it by luck.

    A model that needed correcting is not exact enough to promise a slight saving.
    """
    return plan.refines or plan.rescue or saving > WORTH_A_TRY or (chance >= LIKELY and saving > SLIGHT * misfit)


def is_worth_an_early_trial(plan: Plan, saving: float, chance: float, prospect: float) -> bool:
    """While a few more ticks would still bring much more, only a saving that is quickly settled is tried."""
    return plan.refines or plan.rescue or (chance >= LIKELY and (saving >= LARGE or prospect < saving))


def is_rescue(setup: Setup, evidence: Evidence, growing: bool) -> bool:
    """Whether the gain in use is believed unstable. An estimate can be wrong about that, so the plant must agree.

    Only under noise that grows with the state can a loop be mean-square unstable, and yet seldom show it.
    """
    unseen = (setup.known.noise.any() or setup.learning.learn_noise) and not evidence.misfit
    return evidence.radius_before.value >= 1 and (growing or bool(unseen and evidence.shows_instability))


def plan(posterior: Posterior, current: Array, K: Array, compared: Array, evidence: Evidence, rescue: bool) -> Plan:
    """`compared` is the last gain that was compared with another by its measured cost."""
    current, K, compared = map(posterior.feedback, (current, K, compared))
    own_settling = _settling(posterior, K)
    if rescue or not posterior.loop(current).is_stable():
        return Plan(own_settling, own_settling, rescue=rescue)
    refines = is_near(compared, K) and evidence.saving is not None and evidence.saving.value <= SLIGHT
    if refines:  # a change so slight leaves nothing to die away
        return Plan(LEAST_SETTLING, LEAST_SETTLING, refines=True)
    return Plan(_settling(posterior, current), own_settling)


def _settling(posterior: Posterior, K: Array) -> int:
    """The ticks in which a disturbance runs up most of its cost. A slow mode that costs little does not count."""
    forward = MomentLoop.adjoint_to(posterior.loop(K))
    stage = stage_cost(posterior.plant, K)
    moments = posterior.disturbance
    costs = []
    for _ in range(2 * MOST_SETTLING):
        costs.append(float(inner(stage, moments)))
        moments = forward(moments)
    return int(np.clip(np.searchsorted(np.cumsum(costs), SETTLED * sum(costs)), LEAST_SETTLING, MOST_SETTLING))
