"""How a candidate is to be tried. Gains are in working units."""

import numpy as np

from mflqr.design import rehearsal
from mflqr.design.plausible import Plausible
from mflqr.design.rehearsal import LEAST_SETTLING
from mflqr.episode.jobs import Evidence
from mflqr.settings.setup import Setup
from mflqr.supervision.life import Plan
from mflqr.theory.figure import Figure
from mflqr.theory.model import Array, diagonal

NEAR = 0.25  # the change of T within which a candidate only refines a gain that was compared
SLIGHT = 0.05  # and the predicted saving, which no comparison of a few hundred ticks could see
LEAST = 0.01  # a smaller saving is not tried, however sure it is, unless it only refines the gain
LIKELY = 0.9  # the share of plausible plants on which a candidate must be cheaper
LARGE = 0.3  # a predicted saving that a short trial can settle. If a smaller one seems to, the disturbance has changed
EARLY_TICKS = 600  # of data. A close call takes about as long to settle, and nothing is probed meanwhile


def is_near(plausible: Plausible, one: Array, other: Array) -> bool:
    """On the likeliest plant, their loops differ little at any frequency."""
    T, other_T = (diagonal(plausible.likeliest.under(gain).T) for gain in (one, other))
    return bool(np.abs(T - other_T).max() <= NEAR * max(np.abs(T).max(), np.abs(other_T).max(), 1.0))


def is_worth_a_trial(plan: Plan, saving: Figure, chance: float, is_early: bool) -> bool:
    """A comparison is noisy, so one of many long shots would pass it by luck.

    While a few more ticks would still bring much more, only a saving that is quickly settled is tried.
    """
    if plan.rescue or plan.refines:
        return plan.rescue or saving.value >= 0
    is_sure = saving.value > max(2 * saving.error, LEAST)
    return is_sure or (chance >= LIKELY and saving.value >= (LARGE if is_early else SLIGHT))


def is_rescue(setup: Setup, evidence: Evidence, growing: bool) -> bool:
    """Whether the gain in use is believed unstable. An estimate can be wrong about that, so the plant must agree.

    Only under noise that grows with the state can a loop be mean-square unstable, and yet seldom show it.
    """
    unseen = (setup.known.noise.any() or setup.learning.learn_noise) and not evidence.misfit
    return evidence.radius_before.value >= 1 and (growing or bool(unseen and evidence.shows_instability))


def plan(plausible: Plausible, current: Array, K: Array, compared: Array, evidence: Evidence, rescue: bool) -> Plan:
    """`compared` is the last gain that was compared with another by its measured cost."""
    own_settling = rehearsal.settling(plausible, K)
    if rescue or not plausible.likeliest.under(current).holds[0]:
        return Plan(own_settling, own_settling, rescue=rescue)
    fade = rehearsal.fade(plausible, current, K)
    if evidence.saving is not None and evidence.saving.value <= SLIGHT and is_near(plausible, compared, K):
        # So slight a change leaves nothing to die away.
        return Plan(LEAST_SETTLING, LEAST_SETTLING, refines=True, fade=fade)
    return Plan(rehearsal.settling(plausible, current), max(own_settling, fade), fade=fade)
