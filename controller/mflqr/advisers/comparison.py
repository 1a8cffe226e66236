"""What one gain costs against another, from the measured cost of their ticks. No model of the plant enters.

    ratio = mean cost under the candidate / mean cost under the reference

Every tick counts for what it costs. The error comes from a jackknife over blocks of ticks, with Student's t.

Where the setpoints move, much of the cost depends on which moves a gain happened to meet. Each gain's cost is then
regressed on that motion, and both are priced on the motion that the two met between them.
"""

from math import log

import numpy as np
from scipy.optimize import nnls

from mflqr.theory.figure import quantile
from mflqr.theory.model import Array
from mflqr.theory.ratio import Ratio

# A tick is a row. MOTION holds 1, the cost that the setpoints' level has as an error, and echoes of their moves.
COST, MOVED, MOTION = 0, 1, slice(2, None)
ECHOES = (3.0, 15.0, 60.0)  # ticks in which a move dies away; between them they fit any loop that a trial allows for
LEAST_MOVES = 2  # that a gain must have met, so that the jackknife can leave one out

# A trial looks at its interval after each pair of blocks. Over twenty looks, an interval that misses one time in a
# hundred at each misses at any of them about one time in twenty (Pocock, 1977). tests/advisers checks the rate.
MISS_AT_A_LOOK = 0.01
RECORD_BLOCKS, FIRST_BLOCKS = 8, 4
MOST_CORRELATED = 0.8  # eight blocks cannot show more
TINY = 1e-300


def against_the_record(candidate: Array, record: Array, doubt: float, quicker: float = 1.0) -> Ratio:
    """From the reference's ticks before the trial, and the candidate's first. `doubt` is a further relative error.

    The two have met different disturbances. So the candidate's ticks are taken to scatter at least as much as a stretch
    of the record does, but for the factor by which its loop is `quicker`. That caution also pays for up to three looks.
    """
    ours = np.array_split(candidate, FIRST_BLOCKS)
    theirs = np.array_split(record, RECORD_BLOCKS)
    estimates = [_logarithm(ours, _without(theirs, block)) for block in range(RECORD_BLOCKS)]
    if_independent = _jackknife(estimates)
    of_record = if_independent * _for_wandering(estimates)
    of_candidate = _jackknife([_logarithm(_without(ours, block), theirs) for block in range(FIRST_BLOCKS)])
    of_a_stretch = of_record + if_independent * (len(record) / len(candidate) / quicker - 1)
    variance = of_record + max(of_candidate, of_a_stretch)
    return Ratio(_logarithm(ours, theirs), variance, RECORD_BLOCKS - 1) * Ratio(0.0, doubt**2)


def in_pairs(candidate: list[Array], reference: list[Array]) -> Ratio:
    """The two blocks of a pair follow each other, so that a slow disturbance drops out. It needs two pairs."""
    pairs = range(len(candidate))
    variance = _jackknife([_logarithm(_without(candidate, pair), _without(reference, pair)) for pair in pairs])
    return _valid_at_any_look(Ratio(_logarithm(candidate, reference), variance, len(pairs) - 1))


def typical_pair(candidate: list[Array], reference: list[Array], ratio: Ratio) -> tuple[float, float, bool]:
    """The mean logarithm of the pairs' ratios, its standard error, and whether all pairs favour one gain.

    Where the setpoints move no pair is typical, and the `ratio` of all of them stands.
    """
    costs = np.array([[block[:, COST].mean() + TINY for block in blocks] for blocks in (candidate, reference)])
    logarithms = np.log(costs[0]) - np.log(costs[1])
    is_unanimous = bool((logarithms > 0).all() or (logarithms < 0).all())
    if moves(*candidate, *reference):
        return ratio.logarithm, ratio.margin / quantile(MISS_AT_A_LOOK / 2, ratio.freedom), is_unanimous
    return float(logarithms.mean()), float(logarithms.std(ddof=1) / np.sqrt(len(logarithms))), is_unanimous


def moves(*blocks: Array) -> int:
    return int(sum(block[:, MOVED].sum() for block in blocks))


def _logarithm(candidate: list[Array], reference: list[Array]) -> float:
    ours = np.concatenate(candidate)
    theirs = np.concatenate(reference)
    motion = np.concatenate([ours, theirs])[:, MOTION].mean(axis=0) if moves(ours) and moves(theirs) else None
    return log(_mean_cost(ours, motion)) - log(_mean_cost(theirs, motion))


def _mean_cost(ticks: Array, motion: Array | None) -> float:
    """Under this mean motion of the setpoints. A little ridge keeps a term that these ticks hardly show at zero."""
    cost = max(float(ticks[:, COST].mean()), TINY)
    if motion is None:
        return cost
    terms = ticks[:, MOTION] / (motion + TINY)
    count = terms.shape[1]
    weights = nnls(np.vstack([terms, np.eye(count)]), np.append(ticks[:, COST] / cost, np.zeros(count)), maxiter=200)[0]
    return cost * float(weights.sum() + TINY) / float((terms @ weights).mean() + TINY)


def _without(blocks: list[Array], place: int) -> list[Array]:
    return blocks[:place] + blocks[place + 1 :]


def _jackknife(estimates: list[float]) -> float:
    return float((len(estimates) - 1) * np.var(estimates))


def _for_wandering(estimates: list[float]) -> float:
    """The factor on a mean's variance, if neighbouring blocks are alike: (1 + ρ) / (1 − ρ).

    The sample correlation of k blocks is low by about 1/k on independent ones, and by more on others. So 2/k is added.
    """
    centred = np.array(estimates) - np.mean(estimates)
    correlation = centred[1:] @ centred[:-1] / (centred @ centred + TINY) + 2 / len(centred)
    correlation = float(np.clip(correlation, 0.0, MOST_CORRELATED))
    return (1 + correlation) / (1 - correlation)


def _valid_at_any_look(ratio: Ratio) -> Ratio:
    """Its 95% interval then holds whenever the trial stops."""
    freedom = ratio.freedom
    widening = quantile(MISS_AT_A_LOOK / 2, freedom) / quantile(0.025, freedom)
    return Ratio(ratio.logarithm, ratio.variance * widening**2, freedom)
