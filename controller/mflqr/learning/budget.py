"""Sizes for the probes that keep their measured effect within a share of the cost.

The fitted effect (see `probe_effect`) misses what is not linear, such as noise that grows with the state. So the cost
is also held against the one that was measured with no probes. If it is higher than the fit can explain, and the fit's
residuals have grown too, the probes pause. The cost of a slow loop wanders by itself, but its residuals do not.
A cost that then falls was theirs, and raises their price. One that stays was a disturbance.
"""

import numpy as np

from mflqr.learning.probe_effect import SEEN, ProbeEffect
from mflqr.theory.model import DEVIATION, MEAN, Array, Known, diagonal

FIRST_SHARE = 0.7  # of the input's RMS under the start. A probe of that size adds at most half to what the input does
BLIND_SHARE = 0.03  # of the largest size that R allows, when the start gives no input to go by
GROWTH = 2.0  # the most, up or down, from one measurement to the next
UNSEEN_GROWTH = 3.0  # and the most while no effect is seen, and none can be hidden
IDLE = 0.02  # the share of the cost below which probes are not worth sending
SMALL_ALLOWANCE = 0.1  # below it an effect is never seen, so the price's upper bound is taken for the price
AIM = 0.8  # of the allowance, so that the price's error does not take the probes past it
PAUSE = 30  # ticks
LEEWAY = 1.25  # on the cost without probes, beside its own scatter
RISEN = 2.0  # standard errors, by which the residuals must have grown
FORGIVENESS = 0.9  # the power to which a raised price falls with each measurement, since the cause may have gone
NEGLIGIBLE = 0.05  # of the cost; probes with a smaller fitted effect are not suspected
LEAST_REST = 0.05  # of the cost, that is taken not to be the probes'


def first_sizes(known: Known, cost: float, input_rms: Array, allowance: float) -> Array:
    """Small enough for a plant of which nothing is known."""
    dearest = np.sqrt(allowance * cost / 2 / known.m / diagonal(known.weights)[:, known.n :])
    return np.asarray(np.where(input_rms > 0, np.minimum(FIRST_SHARE * input_rms, dearest / 2), BLIND_SHARE * dearest))


class Budget:
    def __init__(self) -> None:
        self.quiet = 0.0  # the cost of a tick when the probes were last off
        self.growing = True
        self._surcharge = 1.0
        self.pause = 0  # ticks for which the probes are still off
        self._allowance = 1e-300
        self._doubted: ProbeEffect | None = None
        self._calm_residual = 0.0  # the fit's, when the cost was last explained

    def note_unprobed(self, level: float) -> bool:
        """Takes the smoothed cost of a tick without probes. Returns whether a pause has now ended."""
        self.quiet, self.pause = level, max(self.pause - 1, 0)
        if self.pause or self._doubted is None:
            return False
        effect = self._doubted
        self._doubted = None
        if self._is_unexplained(effect):
            self._surcharge = min((effect.recent - level) / (effect.recent_added + 1e-300), 3 * self._surcharge)
        self._calm_residual = 0.0
        return True

    def sizes(
        self, effect: ProbeEffect, present: Array, allowance: float, mean_share: float, agents: int, is_mixed: bool
    ) -> Array:
        """Standard deviations as (2, m): of each agent's own probes, and of the common ones.

        A loop `is_mixed` if it has classes or limits. One linear fit may then miss an effect that is there.
        """
        is_unexplained = self._is_unexplained(effect)
        is_calm = effect.residual <= (1 + RISEN * effect.residual_error) * (self._calm_residual or np.inf)
        if effect.recent_added < NEGLIGIBLE * effect.recent or not effect.seen.any():
            self.quiet, self._calm_residual = effect.recent, effect.residual
            if is_unexplained and not is_calm:  # probably a disturbance, and no time to grow
                return present
        elif is_unexplained and not is_calm:
            self.pause = PAUSE
            self._doubted = effect
            self.growing = True
            return present / GROWTH
        self._calm_residual = self._calm_residual or effect.residual
        lately = effect.scatter**2 * self._without_probes(effect.recent, effect.recent_added)
        rest = min(self._without_probes(effect.cost, effect.added), lately)
        self.quiet = min(self.quiet, effect.scatter * effect.recent)

        trusted = effect.seen | (allowance < SMALL_ALLOWANCE)
        prices = self._surcharge * np.where(trusted, effect.prices, effect.prices / SEEN)
        prices[DEVIATION] += (prices[MEAN] - prices[DEVIATION]) / agents  # own probes move the mean a little
        shares = np.array([[1 - mean_share], [mean_share]]) if agents > 1 else np.array([[0.0], [1.0]])
        wanted = np.sqrt(AIM * allowance * rest * shares / present.shape[1] / prices)
        self.growing = bool((~effect.seen | (wanted > GROWTH * present))[int(agents == 1) :].all()) and allowance > IDLE
        self._surcharge **= FORGIVENESS
        # A response that is lost in the noise is no reason to shrink, unless the allowance has.
        least = present * np.where(effect.seen, 1 / GROWTH**2, min(np.sqrt(allowance / self._allowance), 1.0))
        self._allowance = allowance
        most = np.where(effect.seen | is_mixed, GROWTH, UNSEEN_GROWTH) * np.where(
            present > 0, present, present.max(axis=0)
        )
        sizes = np.clip(wanted, least, most)
        if (
            not effect.seen.any() and allowance >= SMALL_ALLOWANCE
        ):  # a rig that began at rest has only now begun to move
            sizes = np.maximum(sizes, FIRST_SHARE * effect.feedback * np.sqrt(shares * min(2 * allowance, 1.0)))
        return np.asarray(
            np.minimum(sizes, np.sqrt(allowance * rest * shares / present.shape[1] / effect.least_prices))
        )

    def charge(self, effect: ProbeEffect) -> float:
        """What the probes lately added to a tick."""
        return effect.recent - self._without_probes(effect.recent, effect.recent_added)

    def _without_probes(self, cost: float, added: float) -> float:
        return max(cost - self._surcharge * added, LEAST_REST * cost)

    def _is_unexplained(self, effect: ProbeEffect) -> bool:
        return self._without_probes(effect.recent, effect.recent_added) > LEEWAY * effect.scatter * self.quiet
