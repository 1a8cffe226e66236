"""The design step: from the set of plausible plants, one law that holds them all at the least cost.

    1. Begin with the optimum of the likeliest plant.
    2. If margins are asked for, minimise the cost over some draws and over the plants at those margins.
    3. Test the law on the whole set. Add the members that it misses most to the cost, and minimise again.

While a large kick would cost more than under the start, steps 2 and 3 are done again, with a rising price on departing
from the start.

With ample data, like devices and no margins, the first law passes. It is the paper's optimum.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mflqr.design.descent import Term, cost_of_doubt, least_cost
from mflqr.design.plausible import PlausibleSet, batch_of_one
from mflqr.errors import AssumptionError
from mflqr.learning.posterior import Posterior
from mflqr.theory import riccati
from mflqr.theory.iteration import dual, value
from mflqr.theory.model import Array
from mflqr.theory.plants import Plants

PRICED_DRAWS = 8
AT_A_MARGIN = (0.01, 0.04, 0.15)  # weights for each plant at a margin, against 1 for the cost itself
SLACK_MAY_COST = 1.06  # times the law with the least of those. Both are set by benchmarks.margins
MISSED = 0.01  # the weight of each member that had to be added
ROUNDS, FEWER_ROUNDS = 5, 2  # of step 3; the second for a large model
ADDED = 3  # members of each kind, in one round
PRICES = 4.0 ** np.arange(-2, 5)  # on departing. At 1 a law goes half of a greedy step, and at 256 all but stays
AFTER_A_FAILURE = 1 / 4  # the price after one failed trial. Each further one makes it four times as much
TOWARDS_THE_ANCHOR = (0.2, 0.5, 1.0)  # shares of the way back, at which a gain that holds the plants is looked for


def optimum(posterior: Posterior, in_use: Array) -> Array:
    """Of the likeliest plant. Where a law cannot see its whole state, that is a local one."""
    if posterior.hides:
        guesses = [in_use, in_use / 2, 0 * in_use]
    else:
        guesses = [posterior.with_feedforward(riccati.optimum(posterior.predictor, in_use)[0])]
        if not posterior.setpoints:
            return guesses[0]
    gain, held = least_cost([_likeliest(posterior)], guesses, posterior.form)
    if not held:
        raise AssumptionError("no gain on the measured states was found that stabilises the plant")
    return posterior.with_feedforward(gain)


class Design(NamedTuple):
    law: Array  # it may still miss some of the set, and it is for the gate to say so
    aim: Array  # what the law would be with ample data, and so what further probes may bring


def designed(plausible: PlausibleSet, best: Array, failed_trials: int = 0) -> Design:
    """`best` is the optimum.

    A trial that has failed shows the model to be wrong somewhere beyond the gain in use. So each failure raises the
    price on departing from that gain.
    """
    posterior = plausible.posterior
    aim, terms = _with_margins(plausible, best)
    held = terms
    if failed_trials:
        terms = _restrained(posterior, terms, plausible.in_use, AFTER_A_FAILURE * 4.0 ** min(failed_trials - 1, 4))
        aim, held = _minimised(plausible, terms, aim)
    for price in PRICES:
        if plausible.bears_kicks(aim):
            law = _holding_all(plausible, held, aim)
            if plausible.refusal(law) or plausible.bears_kicks(law):
                return Design(law, aim)
        aim, held = _minimised(plausible, _restrained(posterior, terms, plausible.start, price), aim)
    return Design(_holding_all(plausible, held, aim), aim)


def left_to_learn(posterior: Posterior, gain: Array) -> float:
    """The share of this gain's cost that is put down to the estimate's errors."""
    draws = Term(posterior.driven(replace(posterior, noise=None).predictors(PRICED_DRAWS)), 1.0)
    return cost_of_doubt(_likeliest(posterior), draws, gain, posterior.form)


def _likeliest(posterior: Posterior) -> Term:
    return Term(posterior.driven(batch_of_one(posterior.predictor)), 1.0)


def _with_margins(plausible: PlausibleSet, best: Array) -> tuple[Array, list[Term]]:
    """Step 2: the gain, and the terms of its cost.

    With little weight on them, the plants at the margins are only just held, and would ring for a long time. So they
    get the most weight that costs little more.
    """
    posterior = plausible.posterior
    if not plausible.at_the_margins:
        return best, [_likeliest(posterior)]
    cost = _on_some_draws(plausible, best)
    gain, found = best, list[tuple[float, Array, list[Term]]]()
    terms = [cost, *(Term((each,), 0.0) for each in plausible.at_the_margins)]
    for weight in AT_A_MARGIN:  # a plant that could not be held is not tried again
        gain, terms = _minimised(plausible, [*terms[:1], *(replace(each, weight=weight) for each in terms[1:])], gain)
        price = float(np.mean(sum(part.costs(gain) for part in cost.parts)))
        if found and not price <= SLACK_MAY_COST * found[0][0]:
            break
        found.append((price, gain, terms))
        if len(terms) < 2:
            break
    return found[-1][1], found[-1][2] or [cost]


def _on_some_draws(plausible: PlausibleSet, best: Array) -> Term:
    """Draws that neither the gain in use nor the optimum holds would swamp the cost, and are left to step 3."""
    posterior = plausible.posterior
    if plausible.is_large:
        return _likeliest(posterior)
    predictors = replace(posterior, noise=None).predictors(PRICED_DRAWS)  # draws of learned noise lean to the high side
    draws = Term(posterior.driven(predictors), 1.0)
    held = max((draws.are_held_by(gain) for gain in (plausible.in_use, best)), key=np.count_nonzero)
    return replace(draws.at(held), weight=1 / held.sum()) if held.any() else _likeliest(posterior)


def _holding_all(plausible: PlausibleSet, terms: list[Term], gain: Array) -> Array:
    """Step 3, from the gain that has the least cost on these terms."""
    for _ in range(FEWER_ROUNDS if plausible.is_large else ROUNDS):
        missed = [(each.plants, lost) for each in plausible.members if (lost := each.missed_by(gain)).any()]
        if not (missed and terms):
            break
        wanted = [*terms, *(Term((_worst(plants.at(lost), gain),), MISSED) for plants, lost in missed)]
        gain, terms = _minimised(plausible, wanted, gain)
        if _count(terms) < _count(wanted):
            break
    return gain


def _minimised(plausible: PlausibleSet, terms: Sequence[Term], gain: Array) -> tuple[Array, list[Term]]:
    posterior = plausible.posterior
    anchors = {anchor.tobytes(): anchor for anchor in (plausible.in_use, plausible.start)}.values()
    guesses = [
        gain,
        plausible.in_use,
        *(gain + share * (anchor - gain) for anchor in anchors for share in TOWARDS_THE_ANCHOR),
    ]
    found, held = least_cost(terms, guesses, posterior.form)
    if not _likeliest(posterior).are_held_by(found).all():
        return gain, []
    return posterior.with_feedforward(found), held


def _worst(plants: Plants, gain: Array) -> Plants:
    """By the radius of the drift alone, which is quickly found."""
    radii = np.abs(np.linalg.eigvals(plants.loop(gain).a)).max(axis=(-2, -1))
    return plants.at(np.argsort(-radii)[:ADDED])


def _count(terms: Sequence[Term]) -> int:
    return sum(len(term.parts[0]) for term in terms)


def _restrained(posterior: Posterior, terms: list[Term], anchor: Array, price: float) -> list[Term]:
    """The cost also weighs u − u₀, with u₀ the anchor's input, by the price times what that would cost the anchor."""
    if not posterior.loop(anchor).is_stable():
        return terms
    plant = posterior.under(posterior.plant, anchor)
    curvature = dual(plant, value(plant, anchor, 1e-6))[:, plant.n :, plant.n :]

    def restrained(part: Plants) -> Plants:
        departure = np.concatenate([-anchor @ part.sees, np.stack([np.eye(plant.m)] * 2)], axis=-1)
        weights = part.model.weights + price * departure.mT @ curvature @ departure
        return replace(part, model=replace(part.model, weights=weights))

    return [replace(term, parts=tuple(map(restrained, term.parts))) for term in terms]
