"""Put a log's inputs into the rows that the convention asks for."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mflqr.errors import ProblemError
from mflqr.logs.alignment import alignment
from mflqr.logs.reading import Log
from mflqr.logs.resampling import Spell
from mflqr.logs.rivals import choices
from mflqr.problem.schema import LogTable
from mflqr.settings.setup import Setup
from mflqr.theory.model import MEAN, Array

FOUND = {
    1: "its inputs seem to be a row late: each row has the input that led to it",
    -1: "its inputs seem to be a row early: each row has the input that answered the next",
}


class Aligned(NamedTuple):
    log: Log  # as it is likeliest to be read
    shift: int
    is_known: bool  # and not only that no shift was found
    rivals: dict[int, Log]  # by their shifts: the other readings that are open


def aligned(log: Log, setup: Setup, options: LogTable) -> Aligned:
    def shifted(shift: int) -> Log:
        return replace(log, spells=_shifted(log.spells, setup, shift)) if shift else log

    if options.input_shift is not None or log.is_ours:
        return Aligned(shifted(options.input_shift or 0), options.input_shift or 0, True, {})
    n, m = setup.known.n, setup.known.m
    found = alignment(_for_the_test(log, setup), n, m, setup.start[MEAN, :, :n])
    if not found.is_clear:
        raise ProblemError(f"the log does not show which row an input belongs to. Give {choices(0, found.shift)}")
    if found.shift < 0 and log.is_averaged:
        raise ProblemError(
            "the inputs answer the states more often than once in link.period, which would mislead the model; "
            "set the period to that of the controller in the log"
        )
    return Aligned(shifted(found.shift), found.shift, found.is_pinned, {each: shifted(each) for each in found.rivals})


def shift_note(shift: int) -> str:
    return f"{FOUND[shift]}. They were shifted; to state the convention, give --input-shift {shift} or 0"


def _for_the_test(log: Log, setup: Setup) -> list[Array]:
    """With only those disturbances and setpoints that the log has."""
    values = [in_the_laws_units(spell, setup) for spell in log.spells]
    needed = setup.known.n + setup.known.m
    present = np.mean([np.isfinite(each).mean(axis=(0, 1)) for each in values], axis=0) > 0.5
    present[:needed] = True
    present[setup.registers.signals + setup.known.n :] = False
    return [each[..., present] for each in values]


def in_the_laws_units(spell: Spell, setup: Setup) -> Array:
    sizes = np.hstack([each.sizes(setup.agents) for each in (*setup.signals, setup.states)])
    return spell.values / np.pad(sizes, [(0, 0), (0, spell.values.shape[-1] - sizes.shape[1])], constant_values=1.0)


def _shifted(spells: list[Spell], setup: Setup, shift: int) -> list[Spell]:
    inputs = slice(setup.known.n, setup.known.n + setup.known.m)
    shifted = []
    for at, spell in enumerate(spells):
        around = np.pad(spell.values[..., inputs], [(1, 1), (0, 0), (0, 0)], constant_values=np.nan)
        if at and (spells[at - 1].run, spells[at - 1].end) == (spell.run, spell.first):
            around[0] = spells[at - 1].values[-1, :, inputs]
        if at + 1 < len(spells) and (spells[at + 1].run, spells[at + 1].first) == (spell.run, spell.end):
            around[-1] = spells[at + 1].values[0, :, inputs]
        values = spell.values.copy()
        values[..., inputs] = around[1 + shift :][: len(values)]
        shifted.append(spell._replace(values=values))
    return shifted
