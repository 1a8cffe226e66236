"""What an estimate says of a gain, with 95% error bars from draws of its uncertainty."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mflqr.learning.posterior import Posterior
from mflqr.theory.figure import Figure, quantile
from mflqr.theory.iteration import dual, greedy, value
from mflqr.theory.lyapunov import DENSE_LIMIT, ClosedLoop
from mflqr.theory.model import Array, inner

SMALL_PLANT_DRAWS = 120
LARGE_PLANT_DRAWS = 24


@dataclass(frozen=True, eq=False)
class Accuracy:
    """How far a gain may be from the true optimum, at 95%, in the plant's units."""

    F: Array
    F_bar: Array
    F_hat: Array
    excess_cost: float  # as a share of the optimal cost


class Assessor:
    """Judges gains, in working units, on one set of draws, so that their figures compare."""

    def __init__(self, posterior: Posterior, rng: np.random.Generator) -> None:
        count = SMALL_PLANT_DRAWS if posterior.space.size <= DENSE_LIMIT else LARGE_PLANT_DRAWS
        self._belief = posterior
        self._plants = posterior.plants(count)
        self._predictors = posterior.predictors(count)
        self._disturbances = posterior.disturbances(count, rng)
        # The standard error of the optimum once `accuracy` has found it, and until then that of the drift.
        self.uncertainty = float(np.sqrt(((self._plants.drift - posterior.plant.drift) ** 2).mean()))
        # The draws' own spread is estimated as well, from their independent half.
        self._quantile = quantile(0.025, 1 / (1 / posterior.freedom + 2 / count))
        self._costs: dict[bytes, tuple[float, Array]] = {}
        self._count = count
        self._gain_draws = dict[bytes, Array]()

    def doubt(self, K: Array, draws: Callable[[int], Array]) -> None:
        """This gain is itself an estimate, and its figures are to allow for that."""
        self._gain_draws[K.tobytes()] = draws(self._count)

    def radius(self, K: Array) -> Figure:
        posterior = self._belief
        gains = self._gain_draws.get(K.tobytes(), K)
        return self._figure(float(posterior.loop(K).radius()), posterior.loop(gains, self._plants).radius(1e-5))

    def cost(self, K: Array) -> Figure:
        """The cost of a tick, without probes."""
        return self._figure(*self._cost_draws(K))

    def saving(self, before: Array, after: Array) -> Figure:
        """The share of the cost that goes; not known when the gain before is unstable."""
        old, olds = self._cost_draws(before)
        new, news = self._cost_draws(after)
        with np.errstate(invalid="ignore"):
            savings = 1 - news / olds
        if self._belief.stores and np.isfinite(olds).any():  # draws on which a store creeps have no cost to compare
            savings = savings[np.isfinite(olds)]
        return self._figure(1 - new / old if np.isfinite(old) else np.inf, savings)

    def chance_of_saving(self, before: Array, after: Array) -> float:
        """Among the plausible plants on which either gain has a cost."""
        olds = self._cost_draws(before)[1]
        news = self._cost_draws(after)[1]
        either = np.isfinite(olds) | np.isfinite(news)
        return float((news < olds)[either].mean()) if either.any() else 0.0

    def doubts(self, K: Array) -> Array:
        """For the deviation and for the mean: the spread of the largest pole under K, against its margin."""
        loops = self._belief.loop(K), self._belief.loop(K, self._plants)
        nominal, drawn = (np.abs(np.linalg.eigvals(loop.a)).max(axis=-1) for loop in loops)
        return np.asarray(np.sqrt(((drawn - nominal) ** 2).mean(axis=0)) / np.maximum(1 - nominal, 1e-6))

    def accuracy(self, K: Array, best: Array) -> Accuracy | None:
        """One Newton step from the estimate's optimum `best` gives each draw's own, to second order."""
        posterior = self._belief
        draws = self._predictors
        if not posterior.is_the_papers or posterior.hides or not ClosedLoop.of(draws, best).is_stable().all():
            return None
        costs = posterior.driven(draws)[0].costs(K)
        K = posterior.feedback(K)
        best = posterior.feedback(best)
        optima = greedy(dual(draws, value(draws, best, 1e-9)), draws.n)
        lowest = inner(value(draws, optima, 1e-9), posterior.disturbance)
        excess = np.quantile(costs / lowest - 1, 0.95, method="higher")

        def bar(of: Array) -> Array:
            spread = np.sqrt((np.tensordot(optima - best, of, (1, 0)) ** 2).mean(axis=0))
            whole = self._quantile * spread + np.abs(np.tensordot(of, K - best, 1))
            return posterior.main.units.inverse.gain(whole[:, : posterior.known.n])

        F, F_bar, F_hat = map(bar, np.array([[1.0, 0.0], [-1.0, 1.0], [0.0, 1.0]]))
        self.uncertainty = float(np.sqrt(((optima - best) ** 2).mean()))
        if posterior.sizes == (1,):
            F = F_hat
            F_bar = 0 * F_bar
        return Accuracy(F, F_bar, F_hat, max(float(excess), 0.0))

    def _cost_draws(self, K: Array) -> tuple[float, Array]:
        if K.tobytes() not in self._costs:
            posterior = self._belief
            gains = self._gain_draws.get(K.tobytes(), K)
            nominal = float(posterior.costs(posterior.under(posterior.predictor, K), K))
            drawn = posterior.costs(posterior.under(self._predictors, K), gains, self._disturbances)
            self._costs[K.tobytes()] = nominal, drawn
        return self._costs[K.tobytes()]

    def _figure(self, nominal: float, draws: Array) -> Figure:
        if not (np.isfinite(nominal) and np.isfinite(draws).all()):
            return Figure(nominal, np.inf)
        return Figure(nominal, self._quantile * float(np.sqrt(((draws - nominal) ** 2).mean())))
