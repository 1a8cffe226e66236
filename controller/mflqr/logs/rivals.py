"""Check a gain's stability under each alignment of a log's inputs and states that is still possible."""

from dataclasses import replace

import numpy as np

from mflqr.episode.doubts import plausible_plants
from mflqr.identify.excitation import excitation
from mflqr.identify.record import Record
from mflqr.loop.memory import Memory
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array

LEAST_STABLE = 0.95  # the share of the plausible plants under a rival reading that the gain must hold
WHITE = 0.15  # the correlation between successive inputs. Chance gives that once in 400 logs of 400 ticks
MEANINGS = {
    0: "a row has the input that answers its state",
    1: "a row has the input that led to its state",
    -1: "a row has the input that answers the next state",
}


def holds(K: Array, shift: int, rival: Memory, setup: Setup, is_open_loop: bool) -> bool:
    """Whether this law is stable on what was learned from the reading with this shift.

    If that shows no effect of the inputs, it is void if they are a test signal, which no controller would have made.
    Otherwise its plants are mostly the prior's, and the law must hold the greater part. That is too little to leave the
    convention on, unless a start that is known to work has shown which way feedback acts.
    """
    state, setup = rival.state, replace(setup, learning=replace(setup.learning, doubts_rows=False))
    sizes = state.classes.tally(~np.isin(np.arange(setup.agents), state.odd))
    with np.errstate(all="ignore"):
        if (
            plausible := plausible_plants(setup, rival.study.knowledge, state.classes, sizes, state.odd, False)
        ) is None:
            return False
        share = plausible.fresh.under(plausible.belief.layout.working(K)).holds.mean()
        is_a_test = is_open_loop and _is_a_test_signal(plausible.belief.record, setup.known.m)
        if not (shift or is_a_test) and excitation(plausible.belief.record, setup.registers).still is not None:
            return False  # as they stand, the rows are pure feedback
        if plausible.shows_an_effect:
            return bool(share >= LEAST_STABLE)
        return (is_open_loop or bool(share > 0.5)) if shift or setup.start.any() else is_a_test


def _is_a_test_signal(record: Record, inputs: int) -> bool:
    """White, or held between steps. That no feedback stands out is too little: a PD law, read a row late, hides it."""
    u, follows = record.signals[..., record.n :][..., :inputs], record.valid[1:] & record.valid[:-1]
    before, after = (each - u[record.valid].mean(axis=0) for each in (u[:-1][follows], u[1:][follows]))
    correlation = (before * after).sum(axis=0) / (before**2).sum(axis=0)
    return bool(((np.abs(correlation) < WHITE) | ((before == after).mean(axis=0) > 0.5)).all())


def choices(*shifts: int) -> str:
    return ", or ".join(f"--input-shift {shift} if {MEANINGS[shift]}" for shift in sorted(shifts, key=abs))


def question(likeliest: int, rival: int) -> str:
    cause = "the log can be read in two ways, and the gain for one does not hold the other"
    return f"{cause}. Give {choices(likeliest, rival)}"
