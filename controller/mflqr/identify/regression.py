"""The one regression: Bayesian least squares, whose prior is drawn too.

Θ is Gaussian beforehand. Each block of signals has a *hypothesis* for it: a pole, a delay, a shape and a size, or that
the block is absent. The load has one too. Gibbs's sampler draws each hypothesis in turn, with Θ integrated out, by

    log p(data | hypothesis) = −(n/2) log det(I + Λ Z'W Z) − (count/2) log det(what is left of Y'W Y) + constant.

So no order, dead time or time scale is ever chosen. Where the data cannot tell two apart, both come up.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from mflqr.identify.equation import Chain, Load
from mflqr.identify.series import Series
from mflqr.theory.model import Array, Numbers, diagonal

# From a load that wanders as a random walk, under ever more white noise, to ones that return within a few ticks.
CONSTANT = Load(0.9999, 0.99)  # all but white, about a level of its own
LASTING = (*(Load(0.999, zero) for zero in (0.0, 0.6, 0.85, 0.96)), CONSTANT)
LOADS = (Load(), *LASTING, Load(0.97), Load(0.97, 0.7), Load(0.85))
SIZES = 10.0 ** np.arange(-0.5, 13.5, 0.5)  # of a block's effect over the whole record, against one sample's noise
NOTICEABLE = 3.0  # the least size of a block that may be absent instead
BLOCKS, OTHER_OPTIONS, OTHER_LOADS = 3, 20, 2  # that a quick sweep picks at random
HOPELESS = 30.0  # in log odds. An option that falls so far behind is not tried again on these data


Option = tuple[float, int]  # a pole and a delay
Each = TypeVar("Each")


class Shape(NamedTuple):
    terms: int
    decay: float  # of the prior's standard deviation from one term to the next


@dataclass(frozen=True, eq=False)
class Block:
    """Signals that share a hypothesis."""

    signals: tuple[int, ...]
    options: tuple[Option, ...] = ((0.0, 0),)
    shapes: tuple[Shape, ...] = (Shape(1, 1.0),)
    of_changes: bool = False
    may_be_absent: bool = False
    plain_odds: float = 1.0  # beforehand: that it is absent, if it may be, and else that it is only the present sample

    @property
    def terms(self) -> int:
        return max(shape.terms for shape in self.shapes)

    @cached_property
    def spreads(self) -> dict[Shape, tuple[Numbers, Array]]:
        """Which of the terms each shape uses, and their standard deviations against the first's."""
        signals = len(self.signals)
        ranks = np.tile(np.arange(self.terms), signals)
        return {
            each: (np.flatnonzero(ranks < each.terms), each.decay ** ranks[ranks < each.terms]) for each in self.shapes
        }


class Hypothesis(NamedTuple):
    pole: float
    delay: int
    shape: Shape
    size: float


@dataclass(frozen=True, eq=False)
class Weights:
    precision: Array  # of each row's noise, against the usual
    share: Array  # of a sample that it counts for
    scatter: float = 0.0  # under uneven weights, each free term fits so much more by chance

    @cached_property
    def count(self) -> float:
        return max(float(self.share.sum()), 1.0)

    @cached_property
    def root(self) -> Array:
        return np.sqrt(self.precision * self.share).ravel()


@dataclass(frozen=True, eq=False)
class Fit:
    """The posterior under one set of hypotheses."""

    chains: tuple[Chain, ...]
    load: Load
    theta: Array  # (states, terms)
    root: Array  # of the covariance of a row of Θ, over that row's noise
    noise: Array  # the covariance of e
    count: float
    columns: Array  # (rows, agents, terms and then targets), whitened for the load and scaled by the prior
    scales: Array  # of those terms

    @cached_property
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
    """Terms and targets are kept as rows, with one entry for each tick of each agent. A delay is then a slice."""

    def __init__(
        self, series: Series, states: tuple[int, ...], blocks: list[Block], floor: Array, trust: float
    ) -> None:
        """`floor` is the least variance of each state's noise. `trust` multiplies the odds of each plain hypothesis."""
        self._trust = trust
        self._series = series
        self._blocks = blocks
        self._floor = floor
        self._lead = max(delay for block in blocks for _, delay in block.options)
        self._load = Load()
        self._loads = list(LOADS)
        self._options = [list(block.options) for block in blocks]
        self._hopeful, self._hopeful_loads = list(self._options), self._loads
        self._chosen = [None if block.may_be_absent else Hypothesis(0.0, 0, block.shapes[0], 1e8) for block in blocks]
        self._whitener: Array = np.eye(len(states))  # of the last fit's residuals
        self._targets = cache(lambda load: _as_rows(load.whitened(series.changes(states))))
        self._chains, self._filtered = cache(self._chain), cache(self._filter)

    def fit(self, weights: Weights) -> Fit:
        """Under the hypotheses that were drawn last."""
        rows, n = self._rows(self._load, weights.count), len(self._floor)
        factor = self._factor(rows * weights.root, weights.count)
        chosen = [(number, each) for number, each in enumerate(self._chosen) if each is not None]
        scales = np.zeros(0)
        chains: list[Chain] = []
        for number, each in chosen:
            block, to_unit_rms = self._blocks[number], self._filtered(number, self._load, each.pole)[1]
            scales = np.append(scales, _scales(block, each, weights.count) * np.repeat(to_unit_rms, each.shape.terms))
            chains += [Chain(at, each.pole, each.delay, each.shape.terms, block.of_changes) for at in block.signals]
        inverse, left = np.linalg.inv(factor), factor[-n:, -n:]
        root, self._whitener = scales[:, None] * inverse[:-n, :-n].T, inverse[-n:, -n:]
        theta, noise = factor[-n:, :-n] @ root.T, left @ left.T / weights.count
        columns = rows.T.reshape(*self._series.valid.shape, -1)
        return Fit(tuple(chains), self._load, theta, root, noise, weights.count, columns, scales)

    def under_a_lasting_load(self, weights: Weights) -> Fit:
        """If one is likelier than white noise, with the other hypotheses as they are."""
        self._load = max((Load(), *LASTING), key=lambda load: self._evidence(load, weights))
        return self.fit(weights)

    def suppose(self, load: Load) -> None:
        self._load = load

    def sweep(self, weights: Weights, rng: np.random.Generator | None, is_quick: bool = False) -> Fit:
        """Draw each hypothesis in turn. With no `rng`, the likeliest is taken."""
        numbers = list(range(len(self._blocks)))
        for number in _some(numbers, None, BLOCKS, rng) if is_quick else numbers:
            options, chosen = self._options[number], self._chosen[number]
            tried = _some(options, chosen and chosen[:2], OTHER_OPTIONS, rng) if is_quick else options
            self._hopeful[number] = _hopeful(tried, self._draw(number, tried, weights, rng))
        loads = _some(self._loads, self._load, OTHER_LOADS, rng) if is_quick else self._loads
        odds = np.array(
            [self._evidence(load, weights) - np.log((len(LOADS) - 1) * self._trust) * bool(load.pole) for load in loads]
        )
        self._load, self._hopeful_loads = loads[_drawn(odds, rng)], _hopeful(loads, odds)
        return self.fit(weights)

    def prune(self) -> None:
        """Keep only the options that were not hopeless in the last sweep."""
        self._options, self._loads = list(self._hopeful), self._hopeful_loads

    def _evidence(self, load: Load, weights: Weights) -> float:
        """log p(data | hypotheses), with this load."""
        n = len(self._floor)
        logarithms = np.log(diagonal(self._factor(self._rows(load, weights.count) * weights.root, weights.count)))
        return float(-n * logarithms[:-n].sum() - weights.count * logarithms[-n:].sum())

    def _draw(self, number: int, options: list[Option], weights: Weights, rng: np.random.Generator | None) -> Array:
        """One block's hypothesis, given the others'. Returns each option's best log odds."""
        block, n, count = self._blocks[number], len(self._floor), weights.count
        self._chosen[number] = None
        rest = self._rows(self._load, count) * weights.root
        factor = self._factor(rest, count)
        unexplained = float(((self._whitener @ factor[-n:, -n:]) ** 2).sum())

        # Each option's products with itself and with the targets, once the other blocks are taken out of both.
        tried = (self._delayed(number, self._load, *option) * weights.root for option in options)
        own, cross = map(np.array, zip(*((each @ each.T, each @ rest.T) for each in tried), strict=True))
        shared = cross[..., :-n] @ np.linalg.inv(factor[:-n, :-n]).T
        own, cross = own - shared @ shared.mT, (cross[..., -n:] - shared @ factor[-n:, :-n].T) @ self._whitener.T

        freedom, explained = _for_all_sizes(block, own, cross, weights)
        odds = -n / 2 * (freedom + count * np.log(np.maximum(unexplained - explained, 1e-9 * n)))
        odds += _prior(block, options, self._trust)[..., None]
        odds[..., (SIZES < NOTICEABLE) & block.may_be_absent] = -np.inf
        choice = _drawn(np.append(odds, -n / 2 * count * np.log(unexplained) if block.may_be_absent else -np.inf), rng)
        if choice < odds.size:
            option, form, size = map(int, np.unravel_index(choice, odds.shape))
            self._chosen[number] = Hypothesis(*options[option], block.shapes[form], SIZES[size])
        return np.asarray(odds.max(axis=(1, 2)))

    def _factor(self, weighted: Array, count: float) -> Array:
        """Cholesky's, of the normal equations with the targets. Its last block is a root of what is left of those."""
        products, n = weighted @ weighted.T, len(self._floor)
        squares = diagonal(products)
        added = np.concatenate([1 + 1e-13 * squares[:-n], count * self._floor + 1e-11 * squares[-n:]])
        return np.linalg.cholesky(products + np.diag(added))

    def _rows(self, load: Load, count: float) -> Array:
        """The terms of all blocks, each scaled by its prior, and then the targets."""
        terms = [
            self._delayed(number, load, each.pole, each.delay)[block.spreads[each.shape][0]]
            * _scales(block, each, count)[:, None]
            for number, (block, each) in enumerate(zip(self._blocks, self._chosen, strict=True))
            if each is not None
        ]
        return np.concatenate([*terms, self._targets(load)])

    def _delayed(self, number: int, load: Load, pole: float, delay: int) -> Array:
        valid = self._series.valid
        return self._filtered(number, load, pole)[0][:, (self._lead - delay) * valid.shape[1] :][:, : valid.size]

    def _filter(self, number: int, load: Load, pole: float) -> tuple[Array, Array]:
        """A block's terms, with ticks in front for any delay; and the factors that give each first term unit RMS."""
        terms = load.whitened(self._chains(number, pole))
        rms = np.sqrt((terms[self._series.valid, :, 0] ** 2).mean(axis=0))
        factors = 1 / np.where(rms > 0, rms, 1.0)
        terms = terms * factors[:, None]
        return _as_rows(np.concatenate([np.repeat(terms[:1], self._lead, axis=0), terms])), factors

    def _chain(self, number: int, pole: float) -> Array:
        """As (ticks, agents, signals, terms)."""
        block = self._blocks[number]
        chains = (Chain(signal, pole, 0, block.terms, block.of_changes) for signal in block.signals)
        return np.stack([chain.filtered(self._series.signals[chain.signal]) for chain in chains], axis=2)


def _as_rows(values: Array) -> Array:
    return np.ascontiguousarray(values.reshape(values.shape[0] * values.shape[1], -1).T)


def _for_all_sizes(block: Block, own: Array, cross: Array, weights: Weights) -> tuple[Array, Array]:
    """log det(I + Λ Z'W Z), and what the block explains, as (options, shapes, sizes).

    One eigendecomposition of each option and shape serves for all sizes.
    """
    values, along = [], []
    for shape in block.shapes:
        used, scales = block.spreads[shape]
        its_values, vectors = np.linalg.eigh(own[:, used[:, None], used] * (scales * scales[:, None]))
        values.append(its_values)
        along.append(((vectors.mT @ (cross[:, used] * scales[:, None])) ** 2).sum(axis=-1))
    of_shape = np.repeat(np.eye(len(values)), [each.shape[1] for each in values], axis=1)
    sizes = SIZES / weights.count
    left = 1 / (1 + np.maximum(np.hstack(values), 0.0)[..., None] * sizes)
    freedom = of_shape @ (weights.scatter * (1 - left) - np.log(left))
    return freedom, (of_shape * np.hstack(along)[:, None]) @ left * sizes


def _scales(block: Block, hypothesis: Hypothesis, count: float) -> Array:
    """The prior's standard deviation for each term."""
    return np.asarray(block.spreads[hypothesis.shape][1] * (hypothesis.size / count) ** 0.5)


def _prior(block: Block, options: list[Option], trust: float) -> Array:
    """Log odds for each option and shape, at any one size. Short delays are likelier."""
    whole = sum(1 / (1 + delay) for _, delay in block.options) * len(block.shapes) * block.plain_odds
    whole *= trust if len(block.options) > 1 else 1.0
    odds = np.outer([1 / (1 + delay) / whole for _, delay in options], np.ones(len(block.shapes)))
    odds[[option == (0.0, 0) and not block.may_be_absent for option in options], 0] = 1.0
    return np.asarray(np.log(odds / len(SIZES)))


def _hopeful(options: list[Each], odds: Array) -> list[Each]:
    return [each for each, is_near in zip(options, odds > odds.max() - HOPELESS, strict=True) if is_near]


def _some(options: list[Each], present: object, count: int, rng: np.random.Generator | None) -> list[Each]:
    """The present one, and so many of the others. A draw among those is as valid a step as one among all."""
    assert rng is not None
    others = [each for each in options if each != present]
    return [each for each in options if each == present] + [others[at] for at in rng.permutation(len(others))[:count]]


def _drawn(odds: Array, rng: np.random.Generator | None) -> int:
    """By Gumbel's trick."""
    return int((odds if rng is None else odds + rng.gumbel(size=odds.shape)).argmax())
