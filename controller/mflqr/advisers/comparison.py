"""What one gain costs against another, from pairs of blocks of ticks that follow each other.

    ratio = Σ cost under the candidate / Σ cost under the proven gain

The two blocks of a pair meet nearly the same disturbance. The ratio is that of the summed costs, so a dear moment
counts for what it costs. Its error bar is the jackknife's over the pairs, with Student's t. No model enters.
"""

from dataclasses import dataclass
from math import exp, expm1, inf, log, sqrt

import numpy as np

from mflqr.learning.estimate import Figure, quantile
from mflqr.theory.model import Array, Mask

TINY = 1e-300  # in place of a cost of zero
FALSE_NAMING = 1e-4  # the chance that some agent is named in a comparison, although all fare alike
MATERIAL = 1.25  # an agent's ratio of costs that is worth naming it for


@dataclass(frozen=True)
class Ratio:
    """The logarithm of a ratio of costs, with its variance and Student's degrees of freedom."""

    logarithm: float = 0.0
    variance: float = 0.0
    freedom: float = inf

    @property
    def value(self) -> float:
        return exp(self.logarithm)

    @property
    def margin(self) -> float:
        """Half of the logarithm's 95% interval."""
        return quantile(0.025, self.freedom) * sqrt(self.variance)

    @property
    def saving(self) -> Figure:
        """The interval is not symmetric, and the error is its longer side."""
        return Figure(1 - self.value, self.value * expm1(min(self.margin, 50.0)))

    def __mul__(self, other: "Ratio") -> "Ratio":
        """Two independent ratios in a chain. The degrees of freedom are Welch's."""
        variance = self.variance + other.variance
        spread = self.variance**2 / self.freedom + other.variance**2 / other.freedom
        return Ratio(self.logarithm + other.logarithm, variance, variance**2 / spread if spread else inf)


class Comparison:
    """Blocks come in twos, one under each gain, in either order."""

    def __init__(self) -> None:
        self._open: dict[bool, tuple[float, Array]] = {}
        self._fleet: list[tuple[float, float]] = []
        self._agents: list[Array] = []

    @property
    def pairs(self) -> int:
        return len(self._fleet)

    def add(self, is_candidate: bool, cost: float, costs: Array) -> bool:
        """Takes a block's cost for the fleet and for each agent. Returns whether it completes a pair."""
        self._open[is_candidate] = max(cost, TINY), np.log(np.maximum(costs, TINY))
        if len(self._open) < 2:
            return False
        candidate = self._open.pop(True)
        reference = self._open.pop(False)
        self._fleet.append((candidate[0], reference[0]))
        self._agents.append(candidate[1] - reference[1])
        return True

    def drop_open_pair(self) -> None:
        self._open.clear()

    @property
    def ratio(self) -> Ratio:
        """The candidate's cost over the reference's. It needs two pairs."""
        costs = np.array(self._fleet)
        whole = np.log(costs.sum(axis=0))
        without_one = np.log([np.delete(costs, pair, axis=0).sum(axis=0) for pair in range(self.pairs)])
        variance = (self.pairs - 1) * np.var(without_one[:, 0] - without_one[:, 1])
        return Ratio(float(whole[0] - whole[1]), float(variance), self.pairs - 1)

    @property
    def trimmed_ratio(self) -> float:
        """Without the pair that speaks most for either gain, so that one kick cannot decide. It needs three pairs."""
        costs = np.array(self._fleet)
        kept = costs[np.argsort(costs[:, 0] - self.ratio.value * costs[:, 1])[1:-1]].sum(axis=0)
        return float(kept[0] / kept[1])

    @property
    def least_ratio(self) -> float:
        return min(candidate / reference for candidate, reference in self._fleet)

    def losers(self, counted: Mask) -> Mask:
        """The agents whose own cost is surely and materially higher under the candidate."""
        logarithms = np.array(self._agents)
        agents = int(counted.sum())
        if not agents:
            return counted
        error = sqrt(logarithms[:, counted].var(axis=0, ddof=1).mean() / self.pairs)
        sure = quantile(FALSE_NAMING / agents, agents * (self.pairs - 1)) * error
        return np.asarray(counted & (logarithms.mean(axis=0) > max(sure, log(MATERIAL))))
