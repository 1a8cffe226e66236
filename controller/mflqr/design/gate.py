"""The gate: the test that a candidate must pass, however it was designed. It uses no draw that the design has seen."""

import numpy as np

from mflqr.design import rehearsal
from mflqr.design.plausible import Plausible
from mflqr.design.rehearsal import Room
from mflqr.supervision.verdicts import Ruling, Verdict
from mflqr.theory.model import Array

WITH_MARGINS = 0.95  # the share of the plausible plants on which a law must have its margins
TRIFLE = 1.01
UNCERTAIN = "no law was found that is stable on all plants that fit the data so far"


def rule(plausible: Plausible, candidate: Array, room: Room | None) -> Ruling:
    """The quick tests come first, and the proof last. The gain is in working units."""
    if not plausible.likeliest.under(candidate).holds[0]:
        return Ruling(Verdict.UNSTABLE, "the candidate is unstable on the estimated plant", candidate)
    closed = plausible.fresh.under(candidate)
    if not (closed.holds.all() or plausible.belief.layout.stores):
        return Ruling(Verdict.UNCERTAIN, UNCERTAIN, candidate)
    if plausible.share_with_margins(closed) < WITH_MARGINS:
        return Ruling(Verdict.UNCERTAIN, "no law was found that surely has the margins of safety.margins", candidate)
    if not plausible.bears_a_missed_resonance(closed):
        return Ruling(
            Verdict.UNCERTAIN, "the data are too few to rule out a resonance that the law would excite", candidate
        )
    if not (count := plausible.proved(candidate)):
        return Ruling(Verdict.UNCERTAIN, UNCERTAIN, candidate)
    if not rehearsal.bears_kicks(plausible, candidate, room):
        return Ruling(Verdict.COSTLIER, "the candidate would cost more than the start after a large kick", candidate)
    but = ", apart from the slow mode of a store" * bool(plausible.belief.layout.stores)
    return Ruling(Verdict.CERTIFIED, f"stable on all {count} plausible plants{but}", candidate)


def is_dearer(plausible: Plausible, gain: Array, other: Array) -> bool:
    """On most of the plausible plants, and by more than a trifle."""
    return bool(np.mean(plausible.fresh.under(gain).costs <= TRIFLE * plausible.fresh.under(other).costs) < 0.5)
