"""Where to go from a gain that is believed unstable."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mflqr.learning.posterior import Posterior
from mflqr.safety import fallback
from mflqr.safety.gate import Ruling
from mflqr.theory.model import Array


def refuge(posterior: Posterior, in_use: Array, refuges: Sequence[Ruling], risk: float) -> Ruling | None:
    """The cheapest that is sure to hold; else the most trusted that is stable on the estimate; else the least unstable.

    None if each is expected to let the plant run away faster than the gain in use does.
    """
    if not refuges:
        return None
    if (
        not posterior.is_the_papers
    ):  # a few ticks cannot show how such a plant has changed, and the model may be at fault
        return _because(refuges[0], "the learned model has failed")
    gains = [posterior.working(each.K) for each in refuges]
    if (sure := fallback.best_that_holds(posterior, gains, risk)) is not None:
        return _because(refuges[sure], "it is the cheapest that holds on the plant as it now is")
    radii = np.array([_radius(posterior, K) for K in gains])
    if (radii < 1).any():
        return _because(refuges[int((radii < 1).argmax())], "no gain can be shown to hold, and this one is expected to")
    if radii.min() < _radius(posterior, posterior.working(in_use)):
        return _because(refuges[int(radii.argmin())], "no gain is expected to hold, and this one comes nearest")
    return None


def _radius(posterior: Posterior, K: Array) -> float:
    return float(posterior.loop(K).radius())


def _because(ruling: Ruling, reason: str) -> Ruling:
    return replace(ruling, reason=f"{ruling.reason}, since {reason}")
