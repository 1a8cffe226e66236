"""A batch of plants as one law meets them.

A plant may have states that the law knows nothing of, such as a delay or a model of its setpoints. So each batch says
where the law's columns lie among its own states, and one gain can be judged on plants of different orders.
"""

from dataclasses import dataclass, replace

import numpy as np

from mflqr.theory.iteration import stage_cost
from mflqr.theory.lyapunov import ClosedLoop
from mflqr.theory.model import Array, Mask, Numbers, inner
from mflqr.theory.statespace import ForcedModel

BATCHED_NOISE = 5  # axes: (plants, channels, 2, n, n + m)


@dataclass(frozen=True, eq=False)
class Plants:
    model: ForcedModel
    sees: Array  # the law's signals are this matrix times the state, so the gain on the state is `gain @ sees`
    disturbance: Array  # the pair of covariances that a tick adds to the state

    def __len__(self) -> int:
        return len(self.model.drift)

    def loop(self, gain: Array) -> ClosedLoop:
        return ClosedLoop.of(self.model, gain @ self.sees)

    def are_held_by(self, gain: Array) -> Mask:
        """Whether each is proved mean-square stable."""
        return self.loop(gain).is_stable()

    def values(self, gain: Array) -> tuple[ClosedLoop, Array, Mask]:
        """The loop, each plant's P, and whether it is held. P means nothing on one that is not."""
        loop = self.loop(gain)
        return loop, *loop.solve_if_stable(stage_cost(self.model, gain @ self.sees), 1e-8)

    def costs(self, gain: Array) -> Array:
        """Of a tick; infinite on a plant that is not held."""
        _, P, is_held = self.values(gain)
        return np.where(is_held, inner(np.nan_to_num(P), self.disturbance), np.inf)

    def at(self, chosen: Mask | Numbers | slice) -> "Plants":
        model = self.model
        noise = model.noise[chosen] if model.noise.ndim == BATCHED_NOISE else model.noise
        return replace(self, model=replace(model, drift=model.drift[chosen], noise=noise))

    def discounted(self, discounts: Array) -> "Plants":
        """Each plant's mean-square radius is its discount times what it was, under any gain."""
        roots = np.sqrt(discounts)[:, None, None, None]
        model = replace(self.model, drift=roots * self.model.drift, noise=roots[..., None] * self.model.noise)
        return replace(self, model=model)
