"""The set of plausible plants: all that a law must hold.

| Its members stand for | They are |
|---|---|
| what the data leave uncertain | draws from the estimate, widened to the accepted risk (the scenario approach) |
| other readings of the same data | draws from each, where the data cannot choose between them |
| the spread between devices | draws whose input is as weak and as strong as the devices' are |
| the margins that were asked for | draws with another gain, a turn of phase or more delay at their input |

Each member must be proved mean-square stable by Lyapunov's test. All is in working units.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from mflqr.design.kicks import Kicks, Room
from mflqr.design.margins import LoopMargins, margins_of
from mflqr.design.perturbed import Changes, Opened
from mflqr.design.response import Loops
from mflqr.learning.estimate import DRAWS
from mflqr.learning.posterior import Posterior
from mflqr.settings.margins import Margins
from mflqr.theory.figure import quantile
from mflqr.theory.model import DEVIATION, Array, Mask
from mflqr.theory.plants import Plants
from mflqr.theory.statespace import ForcedModel

CREEP = 1.001  # a radius at which the state takes 1,400 ticks to double
FIRST_DRAWS = 10  # most gains that fail already fail on these
CHANGED_DRAWS = 20  # that bear each margin, and each end of the spread: one in twenty may lie further out
BEYOND = 1.1  # times the margins, on those draws: with 1, the true margin fell short by a few percent in 4 rigs of 100
MOST = 1 / 3  # of the draws, that the start must hold for the others to be dropped. That at most triples the risk
LARGE, FEWER_DRAWS = 64, 6  # states times inputs, from which fewer must do, so that a job still takes only seconds
UNCERTAIN = "no law was found that is stable on all plants that fit the data so far"
SLOW_PLANT = "the data cannot tell a slow load from a slow plant, and no law was found that holds both"
UNLIKE = "no law was found that is stable on both the weakest and the strongest device"


def widening(risk: float, freedom: float) -> float:
    """The factor on the draws that carries them out to the `risk` quantile.

    With probability 0.95 some draw lies beyond the 3/DRAWS quantile of any given direction.
    """
    return max(1.0, quantile(risk, freedom) / float(-ndtri(3 / DRAWS)))


@dataclass(frozen=True, eq=False)
class Reading:
    """Another model of the same data."""

    posterior: Posterior
    refusal: str  # what is said if no law holds it too
    is_drawn: bool = True  # or only its likeliest plant counts
    widens_bars: bool = False  # the stated error bars reach as far as this model's do


@dataclass(frozen=True, eq=False)
class Members:
    plants: Plants
    refusal: str | None  # None if a law may pass without holding them all
    standard: Array | None = None  # a gain such as the start: a member that it does not hold is excused
    _found: dict[bytes, Mask] = field(default_factory=dict)

    def missed_by(self, gain: Array) -> Mask:
        """Those that are not held, or some of them."""
        if (key := gain.tobytes()) not in self._found:
            missed = np.zeros(len(self.plants), dtype=bool)
            for some in (slice(FIRST_DRAWS), slice(FIRST_DRAWS, None)):
                if len(plants := self.plants.at(some)) and not (missed.any() and plants.model.noise.any()):
                    missed[some] = ~plants.are_held_by(gain)
            if self.standard is not None and missed.any():
                missed[missed] = self.plants.at(missed).are_held_by(self.standard)
            self._found[key] = missed
        return self._found[key]


@dataclass(frozen=True, eq=False)
class PlausibleSet:
    posterior: Posterior
    start: Array
    in_use: Array
    risk: float
    margins: Margins | None = None
    long_model: Posterior | None = None  # the model whose draws are to bear the margins, if it is not the usual one
    without_loads: Posterior | None = None  # and one that puts a slow load down to the plant, which is to be stable too
    readings: Sequence[Reading] = ()
    strengths: Array | None = None  # (2, inputs): of the weakest and the strongest device, against the model
    room: Room | None = None  # if the input has limits
    start_works: bool = False  # it has driven this plant, on which an unstable loop could not have gone unseen

    @cached_property
    def members(self) -> list[Members]:
        return [*self._of_the_data(), *self._of_the_devices(), *self._of_the_margins()]

    @property
    def is_large(self) -> bool:
        return self.posterior.space.size * self.posterior.plant.m >= LARGE

    def refusal(self, gain: Array) -> str | None:
        """Why this gain is not known to be stable, if it is not."""
        return next((each.refusal for each in self.members if each.refusal and each.missed_by(gain).any()), None)

    def certifies(self, gain: Array) -> bool:
        """Whether a gain that was not designed here, such as the start, holds the estimate and all of its draws."""
        drawn = Members(self._drawn(Reading(self.posterior, UNCERTAIN), gain), UNCERTAIN)
        return bool(self.posterior.loop(gain).is_stable()) and not drawn.missed_by(gain).any()

    def margins_under(self, gain: Array) -> LoopMargins:
        """On the likeliest plant."""
        posterior = self.posterior
        return margins_of(Loops(posterior.space, posterior.under(posterior.plant, gain), gain))

    def has_the_margins(self, gain: Array) -> bool:
        """A start that is unstable sets no standard: any stable law is better."""
        return self.wanted is None or not self._start_is_stable or self.margins_under(gain).reach(self.wanted)

    def bears_kicks(self, gain: Array) -> bool:
        return self._kicks is None or self._kicks.are_borne_by(gain)

    @cached_property
    def wanted(self) -> LoopMargins | None:
        """Those that were asked for, or the start's where it has less."""
        if self.margins is None:
            return None
        asked = LoopMargins.asked(self.margins)
        return asked.at_most(self.margins_under(self.start)) if self._start_is_stable else asked

    @cached_property
    def at_the_margins(self) -> list[Plants]:
        """The likeliest plant, with all of its inputs changed by each margin in turn."""
        kinds = () if self.wanted is None else self._changes(self.wanted).by_kind()
        return [self._likeliest.changed(kind) for kind in kinds]

    @cached_property
    def _start_is_stable(self) -> bool:
        return bool(self.posterior.loop(self.start).is_stable())

    @cached_property
    def _kicks(self) -> Kicks | None:
        return Kicks(self.posterior, self.room, self.start) if self.room and self._start_is_stable else None

    def _of_the_data(self) -> Iterator[Members]:
        """If the start is seen to work, a draw that it would not hold cannot be the plant."""
        for reading in (Reading(self.posterior, UNCERTAIN), *self.readings):
            plants = self._drawn(reading)
            is_telling = self.start_works and self._drawn(reading, self.start).are_held_by(self.start).mean() >= MOST
            yield Members(plants, reading.refusal, self.start if is_telling else None)

    def _of_the_devices(self) -> Iterator[Members]:
        if self.strengths is not None:
            factors = np.ones((2, 2, self.strengths.shape[-1]))
            factors[:, DEVIATION] = self.strengths
            yield from self._changed(Changes(factors, 0 * factors), self.posterior, UNLIKE)

    def _of_the_margins(self) -> Iterator[Members]:
        """On each of these too, no more is asked than the start has."""
        if self.wanted is None:
            return
        standard = self.start if self._likeliest_plant.are_held_by(self.start).all() else None
        drawn = self.long_model or self.posterior
        if standard is not None and self.without_loads is not None:
            plants = self._seen(self.without_loads, self.without_loads.plants(CHANGED_DRAWS))
            yield replace(self._members(plants, SLOW_PLANT), standard=standard)
        for each in self._changed(self._changes(LoopMargins(*(BEYOND * each for each in self.wanted))), drawn, None):
            yield replace(each, standard=standard)

    def _changes(self, margins: LoopMargins) -> Changes:
        return Changes.at_the_margins(margins, self.posterior.plant.m)

    def _changed(self, changes: Changes, drawn: Posterior, refusal: str | None) -> Iterator[Members]:
        opened = Opened.of(
            drawn.space, self._seen(drawn, drawn.plants(FEWER_DRAWS if self.is_large else CHANGED_DRAWS))
        )
        for kind in changes.by_kind():
            yield self._members(opened.changed(kind), refusal)
            if self.posterior.plant.m > 1:
                yield self._members(self._likeliest.changed(kind.one_input_at_a_time()), refusal)

    def _members(self, plants: Plants, refusal: str | None) -> Members:
        return Members(self._with_creep(plants, lambda: plants.are_held_by(self.in_use)), refusal)

    @cached_property
    def _likeliest_plant(self) -> Plants:
        return self._seen(self.posterior, batch_of_one(self.posterior.plant))

    @cached_property
    def _likeliest(self) -> Opened:
        return Opened.of(self.posterior.space, self._likeliest_plant)

    def _seen(self, reading: Posterior, models: ForcedModel) -> Plants:
        """As a gain for the usual reading sees them."""
        sees = self.posterior.space.columns_in(reading.space)[:, : reading.space.size]
        return Plants(models, sees, reading.disturbance)

    def _drawn(self, reading: Reading, under: Array | None = None) -> Plants:
        """Integrators that the gain `under` does not read are left out."""
        other = reading.posterior
        models = (
            other.plants(DRAWS, widening(self.risk, other.freedom)) if reading.is_drawn else batch_of_one(other.plant)
        )
        plants = self._seen(other, models if under is None else other.under(models, under))
        return self._with_creep(plants, lambda: other.loop(self.in_use @ plants.sees, models).is_stable())

    def _with_creep(self, plants: Plants, are_held_now: Callable[[], Mask]) -> Plants:
        """A store's own mode can be so slow that no affordable data show on which side of 1 it lies, under any gain.

        So on a plant with stores, a law may creep on those members on which the gain in use is unstable too.
        """
        return plants.discounted(np.where(are_held_now(), 1.0, 1 / CREEP)) if self.posterior.stores else plants


def batch_of_one(model: ForcedModel) -> ForcedModel:
    return replace(model, drift=model.drift[None], forcing=model.forcing[None])
