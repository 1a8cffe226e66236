"""Choose the ARX model's order, its couplings and its load, by the evidence of the data.

The terms on a class's own present sample are always there. Each other signal gets a Gaussian prior on its terms, whose
variance falls with the lag. The variances are those that make the data most likely (automatic relevance determination,
by MacKay's updates), so a signal that explains nothing drops out, and one that explains little is shrunk. Orders and
loads are then compared by −2 log(marginal likelihood), here called the misfit.

Sensor noise, a hidden state and a short delay all show as lags. A plant that is slow against the period would need
hundreds of those, so a lone agent gets terms on the moving averages instead. The first-order model stands unless it is
clearly beaten.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mflqr.learning.gram import MOST_PERSISTENT, Gram
from mflqr.learning.structure import Structure, averaged_target, averaging
from mflqr.theory.arx import Regressors
from mflqr.theory.model import DEVIATION, MEAN, Array, Mask, diagonal
from mflqr.theory.registers import AVERAGE_POLES

CLEARLY_BEATEN = 11.0  # of misfit, in some one row. On small first-order plants, chance gives this in 1 look of 300
SMALL_PLANT = 48  # rows times signals. A larger one has more chances, and needs a lead that grows with their logarithm
FIRST_ROWS = 8  # in which memory is looked for first
PRICE = 2.0  # of misfit, for each variance or load that is fitted (Akaike's)
LAST_LAG_SHARE = 0.1  # the prior variance at the longest lag, against that at the first
RELEVANT = 0.6  # terms that the data must determine, or the signal is dropped; for one term that is 1.6 standard errors
LEAST_SAMPLES = 30  # beyond three for each term; with fewer, the misfit is far from its χ² distribution
SLOW_ORDER = 3  # the lags beside the averages, the quicker of which remembers four ticks
UPDATES = 8
FIRST_LOAD = 0.8  # κ starts high, since from zero a slow load can be taken for a slow plant
LATE_SHARE = 0.3  # of an input's effect, that may come a tick late without the data showing it
FADING = 0.8  # of that share, with each further tick
IMMATERIAL = 1e-4  # a residual's variance, against that of the state's change in a tick


@dataclass(frozen=True, eq=False)
class _Fit:
    misfit: float
    plant: Array
    free: Mask
    ridge: Array
    noise: float
    pole: float | None
    load: float


def first_order(regressors: Regressors, group: int, active: Mask, stores: Sequence[int]) -> Structure:
    """The paper's terms and no others. `active` says which of [v − v̄; v̄; 1] move at all."""
    n = regressors.n
    present = regressors.present(group)
    plant = np.zeros((n, regressors.size))
    free = np.zeros((n, regressors.size), dtype=bool)
    free[:, present] = active
    for state in stores:  # it keeps its value, and acts on nothing
        own = [state, n + regressors.m + state]
        plant[state, present[own]] = active[own]
        free[:, present[own]] = False
    return Structure(regressors, group, plant, free, 0 * plant, np.ones((n, 2)), np.zeros((n, 2)), np.zeros((n, 2)))


def chosen(
    gram: Gram, least: Structure, stores: Sequence[int], shared: Sequence[int], with_loads: bool = True
) -> Structure:
    """The structure with the most evidence. It has at least the terms of `least`.

    Nothing depends on the `stores`. Of a signal that all classes have `shared`, one copy is enough.
    """
    n = least.regressors.n
    rows = [
        _Row(gram, least, stores, shared, state, half, with_loads) for state in range(n) for half in (DEVIATION, MEAN)
    ]
    fits = [row.first_order for row in rows]
    longest = least.regressors.lags

    def lead(some: list[_Row], orders: set[int]) -> float:
        return max(row.first_order.misfit - row.best(orders, loads=2).misfit for row in some)

    # A few models of a few rows show whether any memory helps. Only then are the other orders tried.
    needed = CLEARLY_BEATEN + 2 * np.log(max(len(rows) * least.regressors.signals / SMALL_PLANT, 1))
    likeliest = rows if len(rows) <= FIRST_ROWS else sorted(rows, key=_Row.promise)[-FIRST_ROWS:]
    for row in likeliest:
        row.best({0})
    if lead(likeliest, {4}) > needed - CLEARLY_BEATEN * 2 / 3:
        for row in rows:
            row.best({0})
            row.best({4}, loads=2)
            row.best({2})
        if lead(rows, {1, 4, longest}) > needed:
            fits = [row.best_or_slow() for row in rows]

    def by_term(name: str) -> Array:
        halves = zip(fits[::2], fits[1::2], strict=True)
        return np.array([np.append(getattr(own, name)[:-1], getattr(mean, name)) for own, mean in halves])

    noise, poles, loads = np.reshape([(fit.noise, fit.pole or 0.0, fit.load) for fit in fits], (n, 2, 3)).T
    plant = by_term("plant")
    free = by_term("free").astype(bool)
    ridge = by_term("ridge")
    return Structure(least.regressors, least.group, plant, free, ridge, noise.T, poles.T, loads.T)


def with_input_lags(structure: Structure, lags: int, floor: float = 0.0) -> Structure:
    """With so many of the class's own earlier inputs as further terms, whether or not the data ask for them.

    Their prior is a share of each input's whole effect, which fades with the lag. That effect is taken to be at least
    `floor` times the largest term of its row.
    """
    regressors = structure.regressors
    samples = regressors.blocks(np.arange(regressors.size))[[0, 1 + structure.group], : 1 + regressors.lags]
    inputs = samples[..., regressors.n : regressors.n + regressors.m]
    now, earlier = inputs[:, :1], inputs[:, 1 : 1 + lags]
    largest = np.abs(structure.plant[:, samples]).max(axis=(2, 3), keepdims=True)
    effects = np.maximum(np.abs(structure.plant[:, inputs].sum(axis=2, keepdims=True)), floor * largest)
    prior = LATE_SHARE * effects * FADING ** np.arange(earlier.shape[1])[:, None]
    doubted = structure.noise[..., None, None] / np.maximum(prior, 1e-6) ** 2
    free = structure.free.copy()
    ridge = structure.ridge.copy()
    ridge[:, earlier] = np.where(free[:, earlier], np.minimum(ridge[:, earlier], doubted), doubted * free[:, now])
    free[:, earlier] |= free[:, now]
    return replace(structure, free=free, ridge=ridge)


class _Row:
    """The regression of one state in one half, on [that half's blocks; 1]."""

    def __init__(
        self,
        gram: Gram,
        least: Structure,
        stores: Sequence[int],
        shared: Sequence[int],
        state: int,
        half: int,
        with_loads: bool,
    ) -> None:
        self._regressors = regressors = least.regressors
        self._poles = [None, 0.0, *regressors.lasting_poles] if with_loads else [None]
        sums = gram.half(half)
        n = regressors.n
        self.products = sums[n:, n:]
        self.cross = sums[n:, state]
        self.square = float(sums[state, state])
        self._count = float(gram.counts[half])
        self._is_alone = not gram.counts[DEVIATION]
        self._state = state
        self._blocks, self._own = (1, 0) if half == DEVIATION else (regressors.classes, least.group)

        if half == DEVIATION:  # it has no constant
            self._always = np.append(least.free[state, : regressors.block], False)
            self.given = np.append(least.plant[state, : regressors.block], 0.0)
        else:
            self._always = least.free[state, regressors.block :]
            self.given = least.plant[state, regressors.block :]
        self.given = self.given * ~self._always
        block, tap, signal = np.indices((self._blocks, regressors.taps, regressors.signals)).reshape(3, -1)
        self._lag = np.append(tap, 0)
        self._signal = np.append(block * regressors.signals + signal, 0)

        energy = diagonal(self.products)
        moves = energy[:-1] > 1e-16 * diagonal(gram.between)[n:-1].reshape(-1, regressors.signals).max(axis=0)[signal]
        copy = (block != self._own) & np.isin(signal, shared)
        self._optional = np.append(moves & ~copy & ~np.isin(signal, stores), False) & ~self._always

        now = self._own * regressors.block + state
        change = self.square + energy[now] - 2 * self.cross[now]
        self._floor = IMMATERIAL * abs(change) + 1e-12 * self.square + 1e-200
        self._is_searched = (
            self._count > LEAST_SAMPLES + 3 * self._always.sum() and self.square > 1e-16 * gram.between[state, state]
        )
        self.first_order = self._fit(0, None)
        self._fits: dict[tuple[int, float | None], _Fit] = {(0, None): self.first_order}

    def promise(self) -> float:
        """How far further terms lower the squared residuals, against their variance: the best one, or all together."""
        always, optional = self._always, self._optional
        explained = np.linalg.lstsq(self.products[np.ix_(always, always)], self.products[np.ix_(always, optional)])[0]
        products = self.products[np.ix_(optional, optional)] - self.products[np.ix_(optional, always)] @ explained
        scores = (self.cross - self.products @ self.first_order.plant)[optional]
        alone = scores**2 / np.maximum(diagonal(products), 1e-300) / self.first_order.noise
        together = scores @ np.linalg.lstsq(products, scores)[0] / self.first_order.noise - len(scores)
        return float(max(alone.max(initial=0.0), together)) if self._is_searched else 0.0

    def best(self, orders: set[int], loads: int | None = None) -> _Fit:
        """Of all that were fitted, and these orders with each kind of load or with the `loads` best so far."""
        poles = self._poles
        lags = self._regressors.lags
        if loads is not None:
            poles = list(dict.fromkeys(key[1] for key in sorted(self._fits, key=lambda key: self._fits[key].misfit)))
        for pole in poles[:loads] if self._is_searched and lags else []:
            for order in sorted(min(order, lags - (pole == 0)) for order in orders):
                if (order, pole) not in self._fits:
                    self._fits[order, pole] = self._fit(order, pole)
        return min(self._fits.values(), key=lambda fit: fit.misfit)

    def best_or_slow(self) -> _Fit:
        """Terms on the averages can mimic a load, and would put it inside the loop. So they must be clearly better.

        A fleet has the data for a slow plant without them, and has loads of its own for them to mimic.
        """
        best = self.best(set())
        if not (self._is_searched and self._is_alone and self._regressors.lasting_poles):
            return best
        slow = self._fit(min(SLOW_ORDER, self._regressors.lags), None, self._regressors.lasting_poles)
        return slow if slow.misfit < best.misfit - CLEARLY_BEATEN / 2 else best

    def _fit(self, order: int, pole: float | None, averages: Sequence[float] = ()) -> _Fit:
        """Alternate between the terms, their prior variances and, by a step of Gauss-Newton, κ."""
        is_average = np.isin(self._lag, [1 + self._regressors.lags + AVERAGE_POLES.index(each) for each in averages])
        free = self._always | (self._optional & ((self._lag <= order) | is_average) & self._is_searched)
        falling = np.where(is_average, 1.0, LAST_LAG_SHARE ** (np.maximum(self._lag - 1, 0) / max(order - 1, 1)))
        widest = self.square / (diagonal(self.products) + 1e-300)  # one term alone would explain all of x⁺
        variance = widest * falling
        noise = self._floor / max(self._count, 1)
        highest_load = 0.0 if pole is None else (MOST_PERSISTENT - pole) / (1 - pole)
        load = FIRST_LOAD * highest_load

        for update in range(UPDATES + 1):
            ridge = np.where(free & ~self._always, noise / (variance + 1e-300), 0.0)
            solved = _Solution(self, free, ridge, pole, load)
            noise = (solved.squares + self._floor) / max(self._count - solved.determined.sum(), 1)
            step = 0.0 if pole is None else float(np.clip(load + solved.load_step(), 0, highest_load)) - load
            if update == UPDATES or not (ridge.any() or abs(step) > 1e-4):
                break
            load += step
            if ridge.any():
                signals = self._signal
                doubted = ridge > 0
                determined = np.bincount(signals, solved.determined * doubted)[signals]
                size = np.bincount(signals, solved.plant**2 / falling * doubted)[signals]
                variance = np.minimum(size / (determined + 1e-12), widest) * falling
                free = self._always | (free & (determined > RELEVANT * min(update / (UPDATES - 2), 1)))

        fitted = len(np.unique(self._signal[ridge > 0])) + (pole is not None)
        penalised = solved.squares + ridge @ solved.plant**2 + self._floor
        misfit = (self._count - self._always.sum()) * np.log(penalised) + solved.complexity() + PRICE * fitted
        return _Fit(float(misfit), solved.plant, free, ridge, noise, pole if load else None, load)

    def load_terms(self, pole: float) -> tuple[Array, Array]:
        matrix = averaging(self._regressors, self._blocks, pole)
        return matrix, averaged_target(self._regressors, self._blocks, self._own, self._state, pole)


class _Solution:
    """The most probable Π for one choice of terms, priors and κ."""

    def __init__(self, row: _Row, free: Mask, ridge: Array, pole: float | None, load: float) -> None:
        self._row = row
        self._ridge = ridge[free]
        products = row.products
        given = row.given
        if pole is None:
            self._weighted = products[free]
            offset = given
            normal = self._weighted[:, free]
            target = (row.cross - products @ offset)[free]
        else:
            self._averaging, self._target = row.load_terms(pole)
            basis = -load * self._averaging[free]
            basis[:, free] += np.eye(len(basis))
            self._weighted, offset = basis @ products, given + load * (self._target - given @ self._averaging)
            normal = self._weighted @ basis.T
            target = basis @ (row.cross - products @ offset)
        size = np.sqrt(np.abs(diagonal(normal)) + self._ridge + 1e-24 * diagonal(normal).max(initial=0.0) + 1e-200)
        self._size, self._normal = size, normal / size / size[:, None] + np.diag(self._ridge / size**2 + 1e-12)
        self._inverse = np.linalg.inv(self._normal) / size / size[:, None]
        terms = self._inverse @ target

        self.plant = given.copy()
        self.determined = np.zeros(len(free))
        self.plant[free], self.determined[free] = terms, 1 - self._ridge * diagonal(self._inverse)
        theta = self.plant if pole is None else offset + terms @ basis
        self._score = row.cross - products @ theta
        self.squares = max(row.square - theta @ (row.cross + self._score), 0.0)

    def load_step(self) -> float:
        """For κ, with the terms following it."""
        slope = self._target - self.plant @ self._averaging
        shared = self._weighted @ slope
        curvature = slope @ self._row.products @ slope - shared @ self._inverse @ shared
        return float(slope @ self._score / curvature) if curvature > 0 else 0.0

    def complexity(self) -> float:
        """log det(prior / posterior covariance) of the terms that have a prior: Occam's factor."""
        doubted = self._ridge > 0
        if not doubted.any():
            return 0.0
        whole, others = (np.linalg.slogdet(part)[1] for part in (self._normal, self._normal[~doubted][:, ~doubted]))
        return float(whole - others + np.log(self._size[doubted] ** 2 / self._ridge[doubted]).sum())
