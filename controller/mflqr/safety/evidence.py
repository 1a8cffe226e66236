"""What an estimate says of a gain, with 95% error bars from draws of its uncertainty."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mflqr.learning.estimate import Estimate
from mflqr.safety.gate import costs, quantile
from mflqr.theory.iteration import dual, greedy, value
from mflqr.theory.lyapunov import DENSE_LIMIT, ClosedLoop
from mflqr.theory.model import Array, inner

SMALL_PLANT_DRAWS, LARGE_PLANT_DRAWS = 120, 24


@dataclass(frozen=True)
class Figure:
    """A value and the half-width of its 95% interval. Either is infinite when the data cannot bound it."""

    value: float
    error: float


@dataclass(frozen=True, eq=False)
class Accuracy:
    """How far a gain may be from the true optimum, at 95%, in the plant's units."""

    F: Array
    F_bar: Array
    F_hat: Array
    excess_cost: float  # as a share of the optimal cost
    uncertainty: float  # the optimum's RMS standard error in working units, which probes follow


class Assessor:
    """Judges gains, in working units, on one set of draws, so that their figures compare."""

    def __init__(self, estimate: Estimate, rng: np.random.Generator) -> None:
        count = SMALL_PLANT_DRAWS if estimate.known.n <= DENSE_LIMIT else LARGE_PLANT_DRAWS
        self._estimate, self._draws = estimate, estimate.draws(count)
        self._disturbances = estimate.disturbance_draws(count, rng)
        # The draws' own spread is estimated as well, from their independent half.
        self._quantile = quantile(0.025, 1 / (1 / estimate.freedom + 2 / count))
        self._costs: dict[bytes, tuple[float, Array]] = {}
        self._count, self._gain_draws = count, dict[bytes, Array]()

    def doubt(self, K: Array, draws: Callable[[int], Array]) -> None:
        """This gain is itself an estimate, and its figures are to allow for that."""
        self._gain_draws[K.tobytes()] = draws(self._count)

    def radius(self, K: Array) -> Figure:
        nominal = float(ClosedLoop.of(self._estimate.model, K).radius())
        return self._figure(nominal, ClosedLoop.of(self._draws, self._gain_draws.get(K.tobytes(), K)).radius())

    def cost(self, K: Array) -> Figure:
        """The cost of a tick, without probes."""
        return self._figure(*self._cost_draws(K))

    def saving(self, before: Array, after: Array) -> Figure:
        """The share of the cost that goes; 1 when the gain before is unstable."""
        (old, olds), (new, news) = self._cost_draws(before), self._cost_draws(after)
        with np.errstate(invalid="ignore"):
            return self._figure(1 - new / old, 1 - news / olds)

    def accuracy(self, K: Array, best: Array) -> Accuracy | None:
        """One Newton step from the estimate's optimum `best` gives each draw's own, to second order."""
        estimate, draws = self._estimate, self._draws
        if not ClosedLoop.of(draws, best).is_stable().all():
            return None
        optima = greedy(dual(draws, value(draws, best, 1e-9)), estimate.known.n)
        lowest = inner(value(draws, optima, 1e-9), estimate.disturbance)
        excess = np.quantile(costs(draws, K, estimate.disturbance) / lowest - 1, 0.95, method="higher")

        def bar(of: Array) -> Array:
            spread = np.sqrt((np.tensordot(optima - best, of, (1, 0)) ** 2).mean(axis=0))
            return estimate.units.inverse.gain(self._quantile * spread + np.abs(np.tensordot(of, K - best, 1)))

        F, F_bar, F_hat = map(bar, np.array([[1.0, 0.0], [-1.0, 1.0], [0.0, 1.0]]))
        return Accuracy(F, F_bar, F_hat, max(float(excess), 0.0), float(np.sqrt(((optima - best) ** 2).mean())))

    def _cost_draws(self, K: Array) -> tuple[float, Array]:
        if K.tobytes() not in self._costs:
            nominal = float(costs(self._estimate.model, K, self._estimate.disturbance))
            self._costs[K.tobytes()] = (
                nominal,
                costs(self._draws, self._gain_draws.get(K.tobytes(), K), self._disturbances),
            )
        return self._costs[K.tobytes()]

    def _figure(self, nominal: float, draws: Array) -> Figure:
        if not (np.isfinite(nominal) and np.isfinite(draws).all()):
            return Figure(nominal, np.inf)
        return Figure(nominal, self._quantile * float(np.sqrt(((draws - nominal) ** 2).mean())))
