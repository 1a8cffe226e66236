"""What another controller does, from watching it: its kind, its gain, its feedforward and the dither that it adds."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from scipy.special import chdtri

from mflqr.identify import series
from mflqr.identify.belief import Belief
from mflqr.identify.excitation import LEAST_DITHER
from mflqr.identify.feedback_fit import FeedbackFit, feedback_fit, inverse_root, regression
from mflqr.theory.model import DEVIATION, Array, diagonal

MOST_LAGS, MOST_COLUMNS = 8, 240  # of the sums with a past
SURE = 1e-4  # the chance at which a term is taken for real
SURE_INTEGRAL = 1e-3  # less sure, since a saving must not be claimed against a controller that was mistaken
SUSPECT = 0.05  # a doubt at this chance only widens the error bars
MATERIAL = 0.05  # the share of what is unexplained that a further term must explain
GAIN_DRAWS = 200


class Kind(Enum):
    UNKNOWN = auto()  # too few ticks follow each other
    OPEN_LOOP = auto()
    FIXED_GAIN = auto()
    INTEGRAL = auto()
    NONLINEAR = auto()
    DYNAMIC = auto()  # it acts on earlier states too


@dataclass(frozen=True, eq=False)
class Incumbent:
    """As a law for the whole fleet, in working units. It is fitted to the largest class."""

    kind: Kind
    K: Array
    feedforward: Array  # on [r; d]
    integral: Array  # on Σ e
    errors: Array  # Gaussian draws of K's error
    dither: Array  # (2, m): the RMS of what the law leaves unexplained, in the deviation and in the mean
    rms: Array  # (2, signals): that of [e; u; r; d], about their averages
    is_slow: bool  # the dither is not white

    @classmethod
    def of(cls, belief: Belief, is_linear: bool, rng: np.random.Generator) -> "Incumbent":
        layout, registers = belief.layout, belief.layout.registers
        n, m = registers.n, registers.m
        theta, errors = np.zeros((2, m, registers.signals + n - m)), np.zeros((GAIN_DRAWS, 2, m, n))
        integral, dither, rms = np.zeros((2, m, n)), np.zeros((2, m)), np.zeros((2, registers.signals + n))
        inputs = []
        for half in layout.halves:
            sums = _Sums.of(belief, half)
            rms[half] = np.sqrt(np.abs(diagonal(sums.plain)) / sums.count)
            for j in range(m):
                inputs.append(found := _Input(sums, n, m, j))
                theta[half, j], integral[half, j], dither[half, j] = found.theta, found.integral, found.dither
                errors[:, half, j] = rng.standard_normal((GAIN_DRAWS, found.root.shape[1])) @ found.root.T
        kinds = [each.kind for each in inputs] + [Kind.NONLINEAR] * (not is_linear)
        kind = max(kinds, key=lambda kind: (kind is Kind.UNKNOWN, kind.value))
        return cls(
            kind, theta[..., :n], theta[..., n:], integral, errors, dither, rms, any(each.is_slow for each in inputs)
        )

    @property
    def input_rms(self) -> Array:
        m, n = self.K.shape[-2:]
        return self.rms[:, n : n + m]


@dataclass(frozen=True, eq=False)
class _Sums:
    """Products of w = [e; u; r; d], where u is the input that answered e = x − r; and of [w; Σ e] with its past."""

    plain: Array
    count: float
    lagged: Array | None  # None if too few ticks follow each other
    centred: Array  # the same about each agent's own averages
    lagged_count: float

    @classmethod
    def of(cls, belief: Belief, half: int) -> "_Sums":
        layout, record, group = belief.layout, belief.record, belief.layout.largest
        n, m, delay = layout.registers.n, layout.registers.m, layout.registers.delay
        data = series.deviations(record, layout, group) if half == DEVIATION else series.means(record, layout)[group]
        x, u, d, r = np.split(
            np.stack([data.signals[place] for place in layout.places[group]], axis=-1), [n, n + m, -n], axis=-1
        )
        w, valid = (
            np.concatenate([x - r, np.roll(u, -delay, axis=0), r, d], axis=-1),
            data.valid & np.roll(data.valid, -delay, axis=0),
        )

        def products(rows: Array) -> Array:
            return np.asarray((rows - rows.mean(axis=0)).T @ (rows - rows.mean(axis=0)))

        plain, count = products(w[valid]), max(valid.sum() * data.worth, 2.0)
        w = np.concatenate([w, ((x - r) * valid[..., None]).cumsum(axis=0)], axis=-1)
        for depth in (int(np.clip(MOST_COLUMNS // w.shape[-1] - 1, 1, MOST_LAGS)), 1):
            whole = np.all([np.roll(valid, lag, axis=0) for lag in range(depth + 1)], axis=0)
            if whole.sum() * data.worth > max(count / 4, (depth + 1) * w.shape[-1]):
                rows = np.concatenate([np.roll(w, lag, axis=0) for lag in range(depth + 1)], axis=-1) * whole[..., None]
                own = rows - rows.sum(axis=0) / np.maximum(whole.sum(axis=0), 1)[:, None]
                return cls(plain, count, products(rows[whole]), products(own[whole]), whole.sum() * data.worth)
        return cls(plain, count, None, plain, 0.0)


class _Input:
    """The law of one input, in one half."""

    def __init__(self, sums: _Sums, n: int, m: int, j: int) -> None:
        self._sums, self._n, self._target = sums, n, n + j
        self._causes = np.r_[:n, n + m : len(sums.plain)]
        self.integral: Array = np.zeros(n)
        self.kind, self.is_slow = Kind.UNKNOWN, False
        self._take(feedback_fit(sums.plain, sums.count, len(sums.plain), self._target, self._causes))
        if (self.dither / LEAST_DITHER) ** 2 < sums.plain[n + j, n + j] / sums.count:
            self.kind = Kind.FIXED_GAIN  # with no dither at all
        elif sums.lagged is not None:
            self._classify(sums.lagged, sums.centred, sums.lagged_count)

    def _take(self, fit: FeedbackFit) -> None:
        self.theta, self.root = fit.theta[: len(self._causes)].copy(), fit.root[: self._n]
        left = np.eye(len(self._sums.plain))[self._target]
        left[self._causes] = -self.theta
        self.dither = float(np.sqrt(abs(left @ self._sums.plain @ left) / self._sums.count))

    def _classify(self, lagged: Array, centred: Array, count: float) -> None:
        n, plain = self._n, len(self._sums.plain)
        width, sums = plain + n, np.arange(plain, plain + n)

        def fitted(products: Array, *more: np.ndarray) -> FeedbackFit:
            return feedback_fit(products, count, width, self._target, np.concatenate([self._causes, *more]))

        def explains(before: float, after: float, terms: int) -> bool:
            return after < (1 - MATERIAL) * before and (count - terms) * np.log(before / after) > chdtri(terms, SURE)

        fixed, level, with_sums = fitted(lagged), fitted(centred), fitted(centred, sums)
        past = np.flatnonzero(np.arange(len(lagged)) % width < plain)[plain:]
        everything = np.r_[self._causes, past]
        theta, free = regression(lagged, self._target, everything)
        free_root = inverse_root(lagged[np.ix_(everything, everything)])[:n] * np.sqrt(free / (count - len(everything)))
        self.is_slow = fixed.order > 0
        if (
            self.is_slow
        ):  # D may not whiten the dither. The state's own innovation is independent of any, if less telling
            self._take(fixed)
            self.theta[:n], self.root = theta[:n], free_root
        has_feedback = _surprise(self.theta[:n], self.root) > chdtri(n, 10 * SURE)
        # Dither that only seems white shows as a difference between the two estimates (Hausman's test).
        if _surprise(theta[:n] - self.theta[:n], free_root) > chdtri(n, SUSPECT):
            self.root = np.column_stack([self.root, (theta[:n] - self.theta[:n]) / 2])

        # About its own averages, Σ e knows the future a little, and so seems to act. Without them it does not.
        by_sums = min(level.misfit - with_sums.misfit, fixed.misfit - fitted(lagged, sums).misfit)
        if by_sums > chdtri(n, SURE_INTEGRAL) and not explains(with_sums.squares, free, len(past)):
            self.kind, self.integral, self.is_slow = Kind.INTEGRAL, with_sums.theta[-n:], with_sums.order > 0
            self._take(with_sums)
            self.dither = float(np.sqrt(regression(centred, self._target, np.r_[self._causes, sums])[1] / count))
        elif explains(fixed.squares, free, len(past) - fixed.order):
            self.kind, self.dither = Kind.DYNAMIC, float(np.sqrt(free / count))
        else:
            self.kind = Kind.FIXED_GAIN if has_feedback else Kind.OPEN_LOOP


def _surprise(values: Array, root: Array) -> float:
    """Wald's statistic for the claim that they are zero."""
    return float(((values @ inverse_root(root @ root.T)) ** 2).sum())
