"""What another controller does, from watching it: its kind, its gain, its feedforward and the dither that it adds."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from itertools import zip_longest
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from mflqr.learning.estimate import DRAWS
from mflqr.learning.feedback_fit import FeedbackFit, feedback_fit, inverse_root, regression
from mflqr.learning.transition import Transition
from mflqr.theory.model import DEVIATION, MEAN, Array, Mask, diagonal
from mflqr.theory.registers import Registers
from mflqr.theory.units import Units

LEAST_DITHER = 0.01  # against the input's RMS; less may be only the rounding of a log
MOST_LAGS, MOST_COLUMNS, MOST_AGENTS = 8, 240, 32  # of the sums with a past
SURE = 1e-4  # the chance at which a term is taken for real
SURE_INTEGRAL = 1e-3  # less sure, since a saving must not be claimed against a controller that was mistaken
SUSPECT = 0.05  # a doubt at this chance only widens the error bars
MATERIAL = 0.05  # the share of what is unexplained that a further term must explain


class Kind(Enum):
    UNKNOWN = auto()  # too few ticks follow each other
    OPEN_LOOP = auto()
    FIXED_GAIN = auto()
    INTEGRAL = auto()
    NONLINEAR = auto()
    DYNAMIC = auto()  # it acts on earlier states too


@dataclass(frozen=True, eq=False)
class Incumbent:
    """Sums of products, each as a pair, in working units. u is the input that answered x, and e = x − r.

    `moments` are over [1; e; u; r; d]. The others are over w = [e; u; r; d; Σ e; e |e|] and its past, with one lag and
    with several. Each of those is there twice: with a last column of ones, and about each agent's own averages.
    """

    moments: Array
    counts: Array  # (2,): independent samples
    lagged: tuple[Array, ...] = ()
    lagged_counts: tuple[Array, ...] = ()

    @classmethod
    def of(cls, transitions: list[Transition], units: Units, registers: Registers) -> "Incumbent":
        n = registers.n
        plain = registers.signals + registers.n
        sizes = np.concatenate([units.sizes[: n + registers.m], units.sizes[:n], units.sizes[n + registers.m :]])
        depths = 1, int(np.clip(MOST_COLUMNS // (plain + 2 * n) - 1, 1, MOST_LAGS))
        total = cls(np.zeros((2, plain + 1, plain + 1)), np.zeros(2))
        for samples, means, valid in _spells(transitions, registers):
            samples = samples / sizes
            means = means / sizes
            products, counts = _products(samples, means, valid, 0)
            ones_first = np.roll(products[0], 1, axis=(1, 2))
            w, mean = (_with_integral_and_square(part, n) for part in (samples[:, :MOST_AGENTS], means))
            mean[:, -n:] = w[..., -n:].sum(axis=1) / np.maximum(valid[:, :MOST_AGENTS].sum(axis=1, keepdims=True), 1)
            lagged = [_products(w, mean, valid[:, :MOST_AGENTS], depth) for depth in depths]
            total += cls(ones_first, counts, *zip(*lagged, strict=True))
        return total

    def __add__(self, other: "Incumbent") -> "Incumbent":
        def added(mine: tuple[Array, ...], theirs: tuple[Array, ...]) -> tuple[Array, ...]:
            return tuple(np.add(*pair) for pair in zip_longest(mine, theirs, fillvalue=0.0))

        lagged = added(self.lagged, other.lagged), added(self.lagged_counts, other.lagged_counts)
        return Incumbent(self.moments + other.moments, self.counts + other.counts, *lagged)

    def fit(self, n: int, m: int, agents: int, rng: np.random.Generator) -> "Law":
        halves = [MEAN] if agents == 1 else [DEVIATION, MEAN]
        plain = _about_the_mean(np.roll(self.moments, -1, axis=(1, 2)))
        rms = np.sqrt(np.abs(diagonal(plain)) / np.maximum(self.counts, 1)[:, None])
        theta = np.zeros((2, m, len(plain[0]) - m))
        errors = np.zeros((DRAWS // 2, 2, m, n))
        integral = np.zeros((2, m, n))
        dither = np.zeros((2, m))
        free = np.zeros((2, m))
        kinds = []
        is_slow = False
        for half, j in ((half, j) for half in halves for j in range(m)):
            found = _Input(self, plain[half], half, n, m, j)
            theta[half, j], integral[half, j], dither[half, j], free[half, j] = found.summary()
            errors[:, half, j] = rng.standard_normal((DRAWS // 2, found.root.shape[1])) @ found.root.T
            kinds.append(found.kind)
            is_slow |= found.is_slow
        kind = max(kinds, key=lambda kind: (kind is Kind.UNKNOWN, kind.value))
        return Law(kind, theta[..., :n], theta[..., n:], integral, errors, dither, free, rms, is_slow)


class _Input:
    """The law of one input, in one half."""

    def __init__(self, sums: Incumbent, plain: Array, half: int, n: int, m: int, j: int) -> None:
        self._n = n
        self._m = m
        self._target = n + j
        self._plain = plain
        self._count = max(float(sums.counts[half]), 2.0)
        self._causes = np.r_[:n, n + m : len(plain)]
        self._width = len(plain) + 2 * n
        self._integral: Array = np.zeros(n)
        self._left: float | None = None  # the dither's variance, under a law with more terms
        self._take(feedback_fit(plain, self._count, len(plain), self._target, self._causes))
        self.kind = Kind.UNKNOWN
        self.is_slow = False
        counts = [float(each[half]) for each in sums.lagged_counts]
        usable = [at for at, count in enumerate(counts) if count > max(counts[0] / 4, len(sums.lagged[at][0, 0]))]
        if (self.summary()[2] / LEAST_DITHER) ** 2 < plain[n + j, n + j] / self._count:
            self.kind = Kind.FIXED_GAIN  # with no dither at all
        elif usable:
            lagged, centred = _about_the_mean(sums.lagged[usable[-1]][:, half])
            self._classify(lagged, centred, counts[usable[-1]])

    def _take(self, fit: FeedbackFit) -> None:
        self._theta, self.gain, self.root = fit.theta[: len(self._causes)], fit.theta[: self._n], fit.root[: self._n]

    def _classify(self, lagged: Array, centred: Array, count: float) -> None:
        n = self._n
        sums = np.arange(self._width - 2 * self._n, self._width - self._n)

        def fitted(products: Array, *more: np.ndarray) -> FeedbackFit:
            return feedback_fit(products, count, self._width, self._target, np.concatenate([self._causes, *more]))

        def explains(before: float, after: float, terms: int) -> bool:
            return after < (1 - MATERIAL) * before and (count - terms) * np.log(before / after) > chdtri(terms, SURE)

        fixed = fitted(lagged)
        level = fitted(centred)
        with_sums = fitted(centred, sums)
        past = np.flatnonzero(np.arange(len(lagged)) % self._width < len(self._plain))[len(self._plain) :]
        everything = np.r_[self._causes, past]
        theta, free = regression(lagged, self._target, everything)
        self.is_slow = fixed.order > 0
        free_root = inverse_root(lagged[np.ix_(everything, everything)])[:n] * np.sqrt(free / (count - len(everything)))
        if (
            self.is_slow
        ):  # D may not whiten the dither. The state's own innovation is independent of any, if less telling
            self._take(fixed)
            self.gain = theta[:n]
            self.root = free_root
        has_feedback = _surprise(self.gain, self.root) > chdtri(n, 10 * SURE)
        # Dither that only seems white shows as a difference between the two estimates (Hausman's test).
        if _surprise(theta[:n] - self.gain, free_root) > chdtri(n, SUSPECT):
            self.root = np.column_stack([self.root, (theta[:n] - self.gain) / 2])
        # About its own averages, Σ e knows the future a little, and so seems to act. Without them it does not.
        by_sums = min(level.misfit - with_sums.misfit, fixed.misfit - fitted(lagged, sums).misfit)
        if by_sums > chdtri(n, SURE_INTEGRAL) and not explains(with_sums.squares, free, len(past)):
            self.kind, self._integral, self.is_slow = Kind.INTEGRAL, with_sums.theta[-n:], with_sums.order > 0
            self._take(with_sums)
            self._left = regression(centred, self._target, np.r_[self._causes, sums])[1] / count
        elif explains(fixed.squares, free, len(past) - fixed.order):
            self.kind = Kind.DYNAMIC
            self._left = free / count
        elif explains(level.squares, fitted(centred, sums + n).squares, n):
            self.kind = Kind.NONLINEAR
        else:
            self.kind = Kind.FIXED_GAIN if has_feedback else Kind.OPEN_LOOP

    def summary(self) -> tuple[Array, Array, float, float]:
        """θ, the gain on Σ e, and the RMS of the dither; and of the dither together with what the setpoints add."""
        n = self._n
        dither = np.eye(len(self._plain))[self._target]
        by_setpoints = np.zeros(len(self._plain))
        dither[self._causes] = -self._theta
        by_setpoints[n + self._m : 2 * n + self._m] = self._theta[n : 2 * n] - self._theta[:n]
        left = abs(dither @ self._plain @ dither) / self._count if self._left is None else self._left
        moved = abs(by_setpoints @ self._plain @ by_setpoints) / self._count
        return np.r_[self.gain, self._theta[n:]], self._integral, float(np.sqrt(left)), float(np.sqrt(left + moved))


def _surprise(values: Array, root: Array) -> float:
    """Wald's statistic for the claim that they are zero."""
    return float(((values @ inverse_root(root @ root.T)) ** 2).sum())


def _spells(transitions: list[Transition], registers: Registers) -> Iterator[tuple[Array, Array, Mask]]:
    """For ticks that follow each other: [e; u; r; d] of each agent and of the fleet's mean, and who is valid."""
    n = registers.n
    delay = registers.delay
    rows = list[tuple[Array, Array, Mask]]()
    last = None
    for seen, answer in zip(transitions, transitions[delay:], strict=False):
        valid = seen.valid & answer.valid if answer.first == seen.first else seen.valid & False
        if answer.tick - seen.tick != delay or not valid.any():
            continue
        if rows and last != (seen.tick - 1, seen.first, len(valid)):
            yield tuple(map(np.array, zip(*rows, strict=True)))  # type: ignore[misc]
            rows = []
        given = np.hstack([0 * seen.x if seen.r is None else seen.r, seen.x[:, :0] if seen.d is None else seen.d])
        of_all = given[valid].mean(axis=0)
        mean = np.concatenate([seen.x_mean - of_all[:n], answer.u_mean, of_all])
        own = np.hstack([seen.errors(seen.x), answer.u, given]) * valid[:, None]
        if seen.guessed is not None or answer.unsure is not None:  # guesses in the mean would bias the gain on it
            mean = own[valid].mean(axis=0)
        rows.append((own, mean, valid))
        last = seen.tick, seen.first, len(valid)
    if rows:
        yield tuple(map(np.array, zip(*rows, strict=True)))  # type: ignore[misc]


def _with_integral_and_square(samples: Array, n: int) -> Array:
    e = samples[..., :n]
    return np.concatenate([samples, e.cumsum(axis=0), e * np.abs(e)], axis=-1)


def _products(samples: Array, means: Array, valid: Mask, depth: int) -> tuple[Array, Array]:
    """As (2, halves, columns, columns), on the samples whose last `depth` ticks are all there; and their counts."""
    ticks = max(len(valid) - depth, 0)

    def stacked(series: NDArray[Any]) -> NDArray[Any]:
        return np.concatenate([series[depth - lag :][:ticks] for lag in range(depth + 1)], axis=-1)

    whole = np.asarray(stacked(valid[..., None]).all(axis=-1, keepdims=True))
    own = stacked(samples) * whole
    counts = whole.sum(axis=1, keepdims=True)
    own = (own - own.sum(axis=1, keepdims=True) / np.maximum(counts, 1)) * whole
    halves = (own, whole, 0.0), (stacked(means)[:, None] * (counts > 0), counts > 0, 1.0)
    products = np.zeros((2, 2, own.shape[-1] + 1, own.shape[-1] + 1))
    for half, (rows, used, constant) in enumerate(halves):
        centred = (rows - rows.sum(axis=0) / np.maximum(used.sum(axis=0), 1)) * used
        for way, each in enumerate(
            (np.concatenate([rows, constant * used], axis=-1), np.pad(centred, [(0, 0), (0, 0), (0, 1)]))
        ):
            flat = each.reshape(-1, each.shape[-1])
            products[way, half] = flat.T @ flat
    return products, np.array([np.maximum(counts - 1, 0).sum(), (counts > 0).sum()], dtype=float)


def _about_the_mean(products: Array) -> Array:
    """Without the last column, which is of ones."""
    sums = products[..., :-1, -1:]
    count = np.maximum(products[..., -1:, -1:], 1.0)
    return np.asarray(products[..., :-1, :-1] - sums * sums.mT / count)


@dataclass(frozen=True, eq=False)
class Law:
    """In working units."""

    kind: Kind
    K: Array
    feedforward: Array  # on [r; d]
    integral: Array  # on Σ e
    errors: Array  # Gaussian draws of K's error
    dither: Array  # (2, m): the RMS of what the law leaves unexplained, in the deviation and in the mean
    excitation: Array  # the same, with what moving setpoints add
    rms: Array  # (2, signals): that of [e; u; r; d], about their averages
    is_slow: bool  # the dither is not white

    def draws(self, count: int) -> Array:
        """They are paired with an estimate's draws, and independent of them."""
        errors = self.errors[: count // 2]
        return np.asarray(self.K + np.concatenate([errors, -errors]))

    @property
    def input_rms(self) -> Array:
        m, n = self.K.shape[-2:]
        return self.rms[:, n : n + m]

    def undithered(self, agents: int) -> int | None:
        """An input that follows from what is measured alone, if there is one."""
        still = (self.excitation <= LEAST_DITHER * self.input_rms)[int(agents == 1) :].any(axis=0)
        return int(still.argmax()) if still.any() else None
