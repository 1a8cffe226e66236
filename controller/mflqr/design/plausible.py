"""The plausible plants: the draws of the belief that the start would hold, since the start is known to work.

| The draws for | Are |
|---|---|
| the design | a few from each sweep |
| the margins and the stated figures | others, which the design has not seen |
| the proof of stability | others again, moved out from their sweep's mean as far as `safety.risk` asks |
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from mflqr.design import realisation, resonance
from mflqr.design.margins import as_array, margins_of
from mflqr.design.response import Closed, Plants, Readings
from mflqr.identify.belief import Belief, Draws
from mflqr.identify.weights import EVENNESS
from mflqr.settings.margins import Margins
from mflqr.theory.model import Array, Mask, diagonal

FOR_THE_DESIGN, FRESH, FOR_THE_PROOF = slice(1, 4), slice(4, 11), slice(11, None)  # of each sweep's draws
DESIGN_DRAWS, FEWER_DESIGN_DRAWS, FEWER_FRESH = 24, 4, slice(4, 7)  # the second two are for a large plant
LEAST_HELD = 0.12  # of the draws. If the start holds fewer, the data and the start contradict each other
# Of the draws. If neither the start nor a gain holds more, the belief has a mode at 1 that no law moves, as when it has
# taken a step of the load for one. It then says nothing true of the gain at low frequencies.
MOSTLY = 0.8
GRID_SLACK = 0.98  # the share of a margin that counts as all of it, since a grid errs on both sides of a comparison
SHOWN = 2.5  # times the draws' spread: a response that stands out
CREEP = 1.001  # a radius at which the state takes 1,400 ticks to double


@dataclass(frozen=True, eq=False)
class Plausible:
    """Gains are in working units."""

    belief: Belief
    start: Array
    trusts_the_start: bool
    margins: Margins | None
    risk: float

    @cached_property
    def readings(self) -> Readings:
        return Readings(self.belief.layout, self.belief.grid)

    @cached_property
    def _all_fresh(self) -> tuple[list[Draws], Plants, Mask]:
        draws = [each.at(FEWER_FRESH if self.belief.is_large else FRESH) for each in self.belief.sweeps]
        plants = Plants.of(self.readings, draws)
        return draws, plants, plants.under(self.start).holds_the_drift

    @property
    def agrees_with_the_start(self) -> bool:
        return bool(self._all_fresh[2].mean() >= LEAST_HELD)

    @property
    def _drops(self) -> bool:
        return self.trusts_the_start and self.agrees_with_the_start

    @cached_property
    def fresh(self) -> Plants:
        _, plants, is_held = self._all_fresh
        return plants.at(is_held) if self._drops else plants

    @cached_property
    def fresh_draws(self) -> list[Draws]:
        """The same plants, by their sweeps."""
        draws, _, is_held = self._all_fresh
        kept = (each.at(own) for each, own in zip(draws, is_held.reshape(len(draws), -1), strict=True))
        return [each for each in kept if len(each)] if self._drops else draws

    @cached_property
    def for_the_design(self) -> Plants:
        sweeps = self.belief.sweeps
        plants = Plants.of(self.readings, [each.at(FOR_THE_DESIGN) for each in sweeps])
        in_turn = np.arange(len(plants)).reshape(len(sweeps), -1).T.ravel()
        if self._drops:
            in_turn = in_turn[plants.under(self.start).holds_the_drift[in_turn]]
        return (
            plants.at(in_turn[: FEWER_DESIGN_DRAWS if self.belief.is_large else DESIGN_DRAWS])
            if len(in_turn)
            else self.likeliest
        )

    @cached_property
    def centre(self) -> Draws:
        """The likeliest plant, or a plausible one in its place."""
        centre = self.belief.centre
        is_out = self._drops and not Plants.of(self.readings, [centre]).under(self.start).holds_the_drift[0]
        return self.fresh_draws[-1].at(slice(1)) if is_out else centre

    @cached_property
    def likeliest(self) -> Plants:
        return Plants.of(self.readings, [self.centre])

    @cached_property
    def under_the_start(self) -> Closed:
        return self.fresh.under(self.start)

    @cached_property
    def _shown(self) -> Mask:
        """For each half, state and input: whether the draws agree on the effect, at some frequency."""
        P = self.fresh.P
        return np.asarray((np.abs(P.mean(axis=0)) > SHOWN * P.std(axis=0)).any(axis=1) & self.belief.put_in[:, None])

    @property
    def shown_inputs(self) -> Mask:
        """For each half and input: whether its effect stands out, on some state."""
        return np.asarray(self._shown.any(axis=1))

    @property
    def shows_an_effect(self) -> bool:
        """With no start that is known to work, it must be on the costliest state, and not only on an input's echo."""
        layout = self.belief.layout
        costliest = diagonal(layout.weights).max(axis=0)[: layout.n].argmax()
        return bool(self._shown.any() if self.trusts_the_start else self._shown[:, costliest].any())

    @cached_property
    def wanted(self) -> Array:
        """For each fresh draw: the margins that were asked for, or the start's where it is stable and has less."""
        assert self.margins is not None
        asked, closed = as_array(self.margins), self.under_the_start
        return np.where(closed.holds_the_drift[:, None], np.minimum(asked, margins_of(closed)), asked)

    @property
    def _needs_margins(self) -> bool:
        """A start that is unstable sets no standard: any stable law is better."""
        return self.margins is not None and bool(self.under_the_start.holds.mean() >= 0.5)

    @cached_property
    def _resonance_bounds(self) -> Array:
        return resonance.bounds(self.fresh, self.belief.input_energy)

    def bears_a_missed_resonance(self, closed: Closed) -> bool:
        return not self._needs_margins or resonance.is_borne(closed, self._resonance_bounds)

    def share_with_margins(self, closed: Closed) -> float:
        """Of the fresh draws."""
        if not self._needs_margins:
            return 1.0
        return float((margins_of(closed) >= GRID_SLACK * self.wanted).all(axis=(0, 2)).mean())

    def lacks_margins(self, gain: Array) -> bool:
        """On most of the draws."""
        is_in_doubt = self._drops and not self.belief.layout.stores and self._all_fresh[2].mean() < MOSTLY
        return not is_in_doubt and self.share_with_margins(self.fresh.under(gain)) < 0.5

    def proved(self, gain: Array) -> int:
        """On how many plants the gain is proved mean-square stable, by Lyapunov's test. 0 if it fails on any.

        The farthest of so many draws lies at about their 1/count quantile in any given direction. They are moved out as
        far as takes that quantile to the one of the risk. The sweeps' random weights have done a part of that.
        """
        belief, layout = self.belief, self.belief.layout
        count = sum(len(each.at(FOR_THE_PROOF)) for each in belief.sweeps)
        factor = float(np.sqrt(max((ndtri(self.risk) / ndtri(1 / count)) ** 2 - 1 / EVENNESS, 1.0)))
        rng, proved = np.random.default_rng(0), 0
        for draws in (self.centre, *(each.widened(FOR_THE_PROOF, factor) for each in belief.sweeps)):
            noise = None if belief.noise is None else belief.noise.draws(len(draws), factor, rng)
            is_held = realisation.under(layout, draws, gain, noise).is_stable()
            if not (is_held.all() or self._are_excused(draws.at(~is_held), gain)):
                return 0
            proved += int(is_held.sum())
        return proved if layout.stores or proved >= MOSTLY * count else 0

    def _are_excused(self, draws: Draws, gain: Array) -> bool:
        """The start would not hold them either.

        A store's own mode can be so slow that no affordable data show on which side of 1 it lies, so that may creep.
        """
        layout = self.belief.layout
        is_out = ~Plants.of(self.readings, [draws]).under(self.start).holds_the_drift & self._drops
        return bool((is_out | (bool(layout.stores) and realisation.under(layout, draws, gain).radius() < CREEP)).all())
