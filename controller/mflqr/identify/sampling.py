"""Draw the equation of one class in one half: which hypotheses are open, and the sweeps over them."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from mflqr.identify import weights
from mflqr.identify.equation import Equation
from mflqr.identify.layout import Layout
from mflqr.identify.put_in import inputs_that_show
from mflqr.identify.regression import Block, Fit, Regression, Shape, Weights
from mflqr.identify.series import Series
from mflqr.theory.model import MEAN, Array
from mflqr.theory.registers import MOST_DEAD_TIME

POLES = (0.0, 0.5, 0.75, 0.88)
SHAPES = (Shape(1, 1.0), Shape(3, 0.5), Shape(6, 0.6), Shape(10, 0.8))
DELAYS = (*range(12), *range(12, 30, 2), *range(30, MOST_DEAD_TIME + 2, 3))
FEW_SIGNALS = 8  # of a class. With more, all states share a hypothesis, and so do all inputs, among fewer options
FEWER_POLES, FEWER_SHAPES, FEWER_DELAYS = (0.0, 0.75), (Shape(1, 1.0), Shape(3, 0.5)), (0, 1, 2, 3)
DECLARED = 1e8  # the odds on the paper's model where its noise is declared. That noise's bursts would pass for memory
BURN_IN = 2  # sweeps that are not used
DOUBTING = 0.25  # of the sweeps: enough to keep a gain from the gate, and too few to give up the one in use
MOST_ROWS, LEAST_AGENTS = 4000, 3  # of a class's deviations
ROUNDING = 1e-9  # of the variance of a state's change: the least noise that it is taken to have


@dataclass(frozen=True, eq=False)
class Sweep:
    """The first draw of the equation is the posterior's mean under its hypotheses."""

    equation: Equation
    innovations: Array  # of the additive noise on each row, with the root of the row's weight in this sweep
    shares: Array  # those weights


@dataclass(frozen=True, eq=False)
class Sampled:
    series: Series
    likeliest: Sweep
    sweeps: list[Sweep]
    kept: Array  # for each row: less than 1 before a change of the plant
    shown: list[int]  # the places of the inputs whose effect shows on what was put in


def thinned(series: Series) -> Series:
    """A few agents give more samples of the deviation than there are of the mean."""
    return series.of_agents(max(MOST_ROWS // len(series.valid), LEAST_AGENTS))


def sampled(
    series: Series,
    layout: Layout,
    where: tuple[int, int],
    draws: tuple[int, int],
    declared: Array | None,
    floor: Array,
    suspected: int,
    rng: np.random.Generator,
) -> Sampled:
    """For the class and the half `where`: so many sweeps, with so many `draws` in each.

    `declared` is each row's multiplicative noise, and `floor` each state's least noise. The plant is `suspected` to be
    another from that row on.
    """
    group, half = where
    own = layout.states_of(group, half)
    states = tuple(layout.places[group][own].tolist())
    changes = series.changes(states)[series.valid]
    floor = floor[own] + ROUNDING * ((changes**2).mean(axis=0) + ROUNDING)
    regression = Regression(
        series, states, _blocks(layout, series, group, half), floor, 1.0 if declared is None else DECLARED
    )
    share = series.valid * series.worth

    def noise_of(fit: Fit) -> tuple[Array, Array | float]:
        return weights.precisions(fit.innovations, series.valid, floor, declared)

    def drawn(fit: Fit, shares: Array, additive: Array | float, count: int) -> Sweep:
        theta = fit.theta + np.concatenate([0 * fit.theta[None], fit.errors(count, rng)])
        shares = shares * series.settled
        innovations = fit.innovations * np.sqrt(shares * additive)[..., None]
        return Sweep(Equation(group, half, states, fit.chains, theta, fit.load), innovations, shares)

    def shown_by(fit: Fit, precision: Array) -> list[int]:
        equation = Equation(group, half, states, fit.chains, fit.theta[None], fit.load)
        return inputs_that_show(series, equation, fit.innovations, precision, layout.inputs_of(group).tolist())

    def burnt_in(fit: Fit, shares: Array) -> Fit:
        """From white noise, the plant's memory would take up a step of the load first, as a mode that no law can move.

        So the load has the first turn, unless the inputs then show no effect: a slow plant would pass for a load.
        """
        precision = noise_of(fit)[0]
        if not shown_by(regression.under_a_lasting_load(weights.weighed(fit, precision, shares)), precision):
            regression.suppose(fit.load)
        for _ in range(BURN_IN):
            fit = regression.sweep(weights.weighed(fit, noise_of(fit)[0], shares), rng)
        return fit

    fit = burnt_in(regression.fit(Weights(series.valid * 1.0, share)), share)
    kept, doubted = weights.kept(fit, Weights(noise_of(fit)[0], share), suspected)
    if kept.min() < 1:
        fit = burnt_in(regression.fit(Weights(series.valid * 1.0, share * kept)), share * kept)
    if np.array_equal(kept, doubted):  # or else the later rows may need a dead time that the earlier ones rule out
        regression.prune()

    sweeps = []
    for sweep in range(draws[0]):
        counted = doubted if sweep < DOUBTING * draws[0] else kept
        (precision, additive), shares = noise_of(fit), counted * weights.bootstrap(len(kept), rng)[:, None]
        fit = regression.sweep(weights.weighed(fit, precision, share * shares), rng, is_quick=True)
        sweeps.append(drawn(fit, shares, additive, draws[1]))
    precision, additive = noise_of(fit)
    fit = regression.sweep(weights.weighed(fit, precision, share * kept), None)
    return Sampled(series, drawn(fit, kept, additive, draws[1]), sweeps, kept, shown_by(fit, precision * kept))


def _blocks(layout: Layout, series: Series, group: int, half: int) -> list[Block]:
    registers = layout.registers
    n, m = registers.n, registers.m

    def moving(places: np.ndarray) -> tuple[int, ...]:
        return tuple(place for place in places.tolist() if series.signals[place].any())

    places = layout.places[group]
    x, u, d = moving(places[:n]), tuple(layout.inputs_of(group).tolist()), moving(places[n + m : -n])
    is_small = registers.signals <= FEW_SIGNALS
    poles, shapes, delays = (POLES, SHAPES, DELAYS) if is_small else (FEWER_POLES, FEWER_SHAPES, FEWER_DELAYS)
    delays = tuple(delay for delay in delays if delay <= series.ages.max() / 2)

    def apart(signals: tuple[int, ...]) -> list[tuple[int, ...]]:
        return [(each,) for each in signals] if is_small else [signals]

    stores = places[list(layout.stores)]  # their level acts on nothing
    blocks = [Block(tuple(place for place in x if place not in stores))]
    blocks += [
        Block(each, tuple(product(poles, delays)), shapes, plain_odds=len(apart(u)) ** 2 / 3) for each in apart(u)
    ]
    blocks += [Block(each, tuple(product(poles, [0])), shapes, True, True, len(apart(x)) ** 2) for each in apart(x)]
    blocks += [Block(each, tuple(product(poles, [0])), shapes[:2], may_be_absent=True) for each in apart(d)]
    if half == MEAN:
        blocks.append(Block((layout.one,), may_be_absent=True))
        for other in (layout.places[each] for each in layout.groups if each != group):
            theirs = np.setdiff1d(other[: n + m], [*places, *other[list(layout.stores)]])
            blocks.append(Block(moving(theirs), shapes=shapes[:2], may_be_absent=True))
    return [block for block in blocks if block.signals]
