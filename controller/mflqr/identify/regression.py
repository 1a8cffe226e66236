"""The one regression: Bayesian least squares, whose prior is drawn too.

Θ is Gaussian beforehand. Each block of signals has a *hypothesis* for it: a pole, a delay, a shape and a size, or that
the block is absent. The load has one too. Gibbs's sampler draws each hypothesis in turn, with Θ integrated out, by

    log p(data | hypothesis) = −(n/2) log det(I + Λ Z'W Z) − (count/2) log det(what is left of Y'W Y) + constant.

So no order, dead time or time scale is ever chosen. Where the data cannot tell two apart, both come up.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.linalg import solve_triangular

from mflqr.identify.equation import Chain, Load
from mflqr.identify.series import Series
from mflqr.theory.model import Array, diagonal

# From a load that wanders as a random walk, under ever more white noise, to ones that return within a few ticks.
LOADS = (Load(), *(Load(0.999, zero) for zero in (0.0, 0.6, 0.85, 0.96)), Load(0.97), Load(0.97, 0.7), Load(0.85))
SIZES = 10.0 ** np.arange(-0.5, 13.5, 0.5)  # of a block's effect over the whole record, against one sample's noise
NOTICEABLE = 3.0  # the least size of a block that may be absent instead
BLOCKS, OTHER_OPTIONS, OTHER_LOADS = 3, 20, 2  # that a quick sweep picks at random
HOPELESS = 30.0  # in log odds. An option that falls so far behind is not tried again on these data


Option = tuple[float, int]  # a pole and a delay
Each = TypeVar("Each")


class Shape(NamedTuple):
    terms: int
    decay: float  # of the prior's standard deviation from one term to the next


@dataclass(frozen=True)
class Block:
    """Signals that share a hypothesis."""

    signals: tuple[int, ...]
    options: tuple[Option, ...] = ((0.0, 0),)
    shapes: tuple[Shape, ...] = (Shape(1, 1.0),)
    of_changes: bool = False
    may_be_absent: bool = False
    plain_odds: float = 1.0  # beforehand: that it is absent, if it may be, and else that it is only the present sample


class Hypothesis(NamedTuple):
    pole: float
    delay: int
    shape: Shape
    size: float


class Weights(NamedTuple):
    precision: Array  # of each row's noise, against the usual
    share: Array  # of a sample that it counts for
    scatter: float = 0.0  # under uneven weights, each free term fits so much more by chance


@dataclass(frozen=True, eq=False)
class Fit:
    """The posterior under one set of hypotheses."""

    chains: tuple[Chain, ...]
    load: Load
    theta: Array  # (states, terms)
    root: Array  # of the covariance of a row of Θ, over that row's noise
    noise: Array  # the covariance of e
    count: float
    evidence: float  # log p(data | hypotheses)
    columns: Array  # (rows, agents, terms and then targets), whitened for the load and scaled by the prior
    scales: Array  # of those terms

    @property
    def innovations(self) -> Array:
        return np.asarray(self.columns @ np.vstack([-(self.theta / self.scales).T, np.eye(len(self.theta))]))

    def errors(self, count: int, rng: np.random.Generator) -> Array:
        """Draws of Θ's error, which has Student's distribution."""
        freedom = max(self.count - len(self.theta), 1.0)
        white = rng.standard_normal((count, *self.theta.shape)) / np.sqrt(
            rng.chisquare(freedom, (count, 1, 1)) / freedom
        )
        return np.asarray(np.linalg.cholesky(self.noise) @ white @ self.root.T)


class Regression:
    def __init__(self, series: Series, states: tuple[int, ...], blocks: list[Block], floor: Array) -> None:
        """`floor` is the least variance that each state's noise may have."""
        self._series = series
        self._blocks = blocks
        self._floor = np.diag(floor)
        self._lead = max(delay for block in blocks for _, delay in block.options)
        self._load = Load()
        self._loads = list(LOADS)
        self._options = [list(block.options) for block in blocks]
        self._hopeful, self._hopeful_loads = list(self._options), self._loads
        self._chosen = [None if block.may_be_absent else Hypothesis(0.0, 0, block.shapes[0], 1e8) for block in blocks]
        self._targets = cache(lambda load: load.whitened(series.changes(states)))
        self._filtered = cache(self._filter)

    def fit(self, weights: Weights, load: Load | None = None) -> Fit:
        load = self._load if load is None else load
        count = max(float(weights.share.sum()), 1.0)
        columns, scales = self._columns(load, count)
        factor, explained, left = self._solved(_products(columns, weights), count)
        root = scales[:, None] * solve_triangular(factor, np.eye(len(factor)), lower=True, check_finite=False).T
        evidence = -len(left) * np.log(diagonal(factor)).sum() - count / 2 * np.linalg.slogdet(left)[1]
        chains = tuple(
            Chain(signal, each.pole, each.delay, each.shape.terms, block.of_changes)
            for block, each in zip(self._blocks, self._chosen, strict=True)
            for signal in block.signals
            if each is not None
        )
        return Fit(chains, load, (root @ explained).T, root, left / count, count, float(evidence), columns, scales)

    def sweep(self, weights: Weights, rng: np.random.Generator | None, is_quick: bool = False) -> Fit:
        """Draw each hypothesis in turn. With no `rng`, the likeliest is taken."""
        numbers = list(range(len(self._blocks)))
        for number in _some(numbers, None, BLOCKS, rng) if is_quick else numbers:
            options, chosen = self._options[number], self._chosen[number]
            tried = _some(options, chosen and chosen[:2], OTHER_OPTIONS, rng) if is_quick else options
            best = self._draw(number, tried, weights, rng)
            self._hopeful[number] = [each for each, its in zip(tried, best, strict=True) if its > best.max() - HOPELESS]
        loads = _some(self._loads, self._load, OTHER_LOADS, rng) if is_quick else self._loads
        fits = [self.fit(weights, load) for load in loads]
        odds = np.array([fit.evidence - np.log(len(LOADS) - 1) * bool(fit.load.pole) for fit in fits])
        self._hopeful_loads = [load for load, each in zip(loads, odds, strict=True) if each > odds.max() - HOPELESS]
        fit = fits[_drawn(odds, rng)]
        self._load = fit.load
        return fit

    def prune(self) -> None:
        """Keep only the options that were not hopeless in the last sweep."""
        self._options, self._loads = list(self._hopeful), self._hopeful_loads

    def _draw(self, number: int, options: list[Option], weights: Weights, rng: np.random.Generator | None) -> Array:
        """One block's hypothesis, given the others'. Returns each option's best log odds.

        An eigendecomposition gives the evidence for all sizes at once.
        """
        block = self._blocks[number]
        count = max(float(weights.share.sum()), 1.0)
        columns, _ = self._columns(self._load, count)
        products = _products(columns, weights)
        whitener = np.linalg.inv(np.linalg.cholesky(self._solved(products, count)[2])).T
        ends = np.cumsum([0, *(len(self._scales(at, count)) for at in range(len(self._blocks)))])
        others = np.r_[: ends[number], ends[number + 1] : len(products)]
        factor, explained, left = self._solved(products[np.ix_(others, others)], count)
        whole = float(np.trace(whitener.T @ left @ whitener))

        root = np.sqrt(weights.precision * weights.share).reshape(-1, 1)
        rest = columns.reshape(len(root), -1)[:, others] * root
        tried = (self._delayed(number, self._load, *option).reshape(len(root), -1) * root for option in options)
        own, cross = (np.array(each) for each in zip(*((each.T @ each, each.T @ rest) for each in tried), strict=True))
        shared = cross[..., : len(factor)] @ np.linalg.inv(factor).T
        own, cross = own - shared @ shared.mT, (cross[..., len(factor) :] - shared @ explained) @ whitener

        n, sizes = len(left), SIZES[:, None] / count
        odds = np.zeros((len(options), len(block.shapes), len(SIZES)))
        for at, shape in enumerate(block.shapes):
            used, scales = _spread(block, shape)
            values, vectors = np.linalg.eigh(own[:, used[:, None], used] * scales * scales[:, None])
            along = ((vectors.mT @ (cross[:, used] * scales[:, None])) ** 2).sum(axis=-1)[:, None] * sizes
            values = values.clip(0)[:, None] * sizes
            remainder = (whole - (along / (1 + values)).sum(axis=-1)).clip(1e-9 * n)
            odds[:, at] = (
                -n
                / 2
                * (
                    (np.log1p(values) + weights.scatter * values / (1 + values)).sum(axis=-1)
                    + count * np.log(remainder)
                )
            )
        odds += _prior(block, options)[..., None]
        odds[..., (SIZES < NOTICEABLE) & block.may_be_absent] = -np.inf
        choice = _drawn(np.append(odds, -n / 2 * count * np.log(whole) if block.may_be_absent else -np.inf), rng)
        self._chosen[number] = None
        if choice < odds.size:
            option, form, size = map(int, np.unravel_index(choice, odds.shape))
            self._chosen[number] = Hypothesis(*options[option], block.shapes[form], SIZES[size])
        return np.asarray(odds.max(axis=(1, 2)))

    def _solved(self, products: Array, count: float) -> tuple[Array, Array, Array]:
        """The normal equations' Cholesky factor, the targets' part along it, and the products of what is left."""
        terms = len(products) - len(self._floor)
        normal = products[:terms, :terms]
        factor = np.linalg.cholesky(normal + np.diag(1 + 1e-13 * diagonal(normal)))
        explained = solve_triangular(factor, products[:terms, terms:], lower=True, check_finite=False)
        squares = products[terms:, terms:]
        return (
            factor,
            explained,
            squares - explained.T @ explained + count * self._floor + 1e-11 * squares * np.eye(len(squares)),
        )

    def _columns(self, load: Load, count: float) -> tuple[Array, Array]:
        """The terms of all blocks and then the targets; and the factor of each term on its filtered signal."""
        parts = []
        scales: list[Array] = [np.zeros(0)]
        for number, (block, chosen) in enumerate(zip(self._blocks, self._chosen, strict=True)):
            if chosen is not None:
                used, prior = _spread(block, chosen.shape)[0], self._scales(number, count)
                parts.append(self._delayed(number, load, chosen.pole, chosen.delay)[..., used] * prior)
                scales.append(prior * np.repeat(self._filtered(number, load, chosen.pole)[1], chosen.shape.terms))
        return np.concatenate([*parts, self._targets(load)], axis=-1), np.concatenate(scales)

    def _scales(self, number: int, count: float) -> Array:
        """The prior's standard deviation for each of a block's terms."""
        chosen = self._chosen[number]
        return (
            np.zeros(0)
            if chosen is None
            else _spread(self._blocks[number], chosen.shape)[1] * np.sqrt(chosen.size / count)
        )

    def _delayed(self, number: int, load: Load, pole: float, delay: int) -> Array:
        return self._filtered(number, load, pole)[0][self._lead - delay :][: len(self._series.valid)]

    def _filter(self, number: int, load: Load, pole: float) -> tuple[Array, Array]:
        """A block's terms, with rows in front for any delay; and the factors that give each first term unit RMS."""
        block, parts, factors = self._blocks[number], [], []
        terms = max(shape.terms for shape in block.shapes)
        for signal in block.signals:
            values = load.whitened(self._series.signals[signal])
            moves = np.diff(values, axis=0, prepend=values[:1]) if block.of_changes else values
            filtered = Chain(signal, pole, 0, terms).filtered(moves)
            factors.append(1 / (np.sqrt((filtered[self._series.valid, 0] ** 2).mean()) or 1.0))
            parts.append(filtered * factors[-1])
        whole = np.concatenate(parts, axis=-1)
        return np.concatenate([np.repeat(whole[:1], self._lead, axis=0), whole]), np.array(factors)


def _products(columns: Array, weights: Weights) -> Array:
    weighted = (columns * np.sqrt(weights.precision * weights.share)[..., None]).reshape(-1, columns.shape[-1])
    return np.asarray(weighted.T @ weighted)


@cache
def _spread(block: Block, shape: Shape) -> tuple[np.ndarray, Array]:
    """Which of a block's terms a shape uses, and their standard deviations against the first's."""
    terms, firsts = np.arange(shape.terms), np.arange(len(block.signals)) * max(each.terms for each in block.shapes)
    return (firsts[:, None] + terms).ravel(), np.tile(shape.decay**terms, len(block.signals))


def _prior(block: Block, options: list[Option]) -> Array:
    """Log odds for each option and shape, at any one size. Short delays are likelier."""
    whole = sum(1 / (1 + delay) for _, delay in block.options) * len(block.shapes) * block.plain_odds
    odds = np.outer([1 / (1 + delay) / whole for _, delay in options], np.ones(len(block.shapes)))
    odds[[option == (0.0, 0) and not block.may_be_absent for option in options], 0] = 1.0
    return np.asarray(np.log(odds / len(SIZES)))


def _some(options: list[Each], present: object, count: int, rng: np.random.Generator | None) -> list[Each]:
    """The present one, and so many of the others. A draw among those is as valid a step as one among all."""
    assert rng is not None
    others = [each for each in options if each != present]
    return [each for each in options if each == present] + [others[at] for at in rng.permutation(len(others))[:count]]


def _drawn(odds: Array, rng: np.random.Generator | None) -> int:
    """By Gumbel's trick."""
    return int((odds if rng is None else odds + rng.gumbel(size=odds.shape)).argmax())
