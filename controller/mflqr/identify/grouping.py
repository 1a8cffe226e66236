"""Sort the agents by how strongly they answer their probes: into classes, or out of the fleet as odd.

`likeness` measures each agent's strength. An agent is odd if it is surely outside the range that the gain of its class
can bear. A class whose agents fall into two groups is split. Odd agents whose strength is well known get a new class.
"""

from statistics import median_high, median_low
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from mflqr.identify.likeness import Responses
from mflqr.theory.classes import FROM_ASIDE, Classes
from mflqr.theory.model import Array, Mask

FALSE_NAMING = 1e-4  # the chance that some agent of a like fleet is named in one test
WEAKEST, STRONGEST = 0.5, 1.6  # an optimal gain has the margins ½ and, when it is nearly deadbeat, 2
CLEAR = 2.0  # standard errors by which an agent must be within those, to count as alike again
MOST_FOUND = 5  # classes; each one's model has terms for the means of all
APART = 5.0  # standard errors between two groups, at which under 1% of their agents are put in the wrong one
LEAST_SHARE = 1 / 6  # of a class, for a group that is split off; a smaller one is set aside first
ALIVE, PRECISE = 0.25, 0.15  # the least strength that is worth a gain, and the share of it that its error may be


class Finding(NamedTuple):
    odd: Mask  # (N,)
    homes: NDArray[np.intp]  # (N,): a class that the agent is surely like, its own if it can be; −1 for none
    strengths: Array  # (N,): against the median agent of its class, for the input on which each differs most
    is_reversed: Mask  # (N,): a strength is surely below 0
    seems_weak: Mask  # (N,): a strength was measured below the range that a gain can bear, however unsurely


def finding(responses: Responses, peers: Mask, classes: Classes) -> Finding:
    """`peers` are the agents that are taken to be like their class so far. They stay a majority in it."""
    labels = classes.of_agents(len(peers))
    everyone = np.arange(len(peers))
    odd = np.zeros(len(peers), dtype=bool)
    homes = np.full(len(peers), -1)
    shown, is_reversed, seems_weak = np.ones(len(peers)), odd.copy(), odd.copy()
    sure = -ndtri(FALSE_NAMING / 2 / responses.energy.size)
    for group in range(classes.count):
        members = labels == group
        if (against := _against(responses, peers & members)) is None:
            continue
        strengths, errors, answers = against
        beyond = np.maximum(WEAKEST - strengths, strengths - STRONGEST)
        apart = np.abs(strengths - 1) - _spread(strengths[peers & members], errors[peers & members])
        unlike = members & (answers & (apart > sure * errors) & (beyond > errors)).any(axis=1)
        if 2 * (unlike | members & ~peers).sum() <= members.sum():
            odd |= unlike
        alike = (~answers | (beyond < -CLEAR * errors)).all(axis=1) & answers.any()
        homes[alike & (members | (homes < 0))] = group
        shown[members] = strengths[everyone, (beyond * answers).argmax(axis=1)][members]
        is_reversed |= members & (answers & (strengths < -sure * errors)).any(axis=1)
        seems_weak |= members & (answers & (strengths < WEAKEST) & np.isfinite(errors)).any(axis=1)
    return Finding(odd, homes, shown, is_reversed, seems_weak)


def split(responses: Responses, odd: Mask, classes: Classes) -> Classes:
    """The classes, with each one split for as long as it has two clear groups. Agents that are set aside form none."""
    strengths, errors = responses.strengths
    tested = np.isfinite(errors).all(axis=1) & ~odd
    group = 0
    while group < classes.count < MOST_FOUND:
        members = np.flatnonzero((classes.of_agents(len(tested)) == group) & tested)
        found = (_smaller_group(strengths[members, j], errors[members, j]) for j in range(strengths.shape[1]))
        if (smaller := next((each for each in found if each is not None), None)) is None:
            group += 1
        else:
            classes = classes.with_class(np.isin(np.arange(len(tested)), members[smaller]), group)
    return classes


def with_class_for_the_odd(responses: Responses, odd: Mask, classes: Classes) -> Classes:
    """The odd agent that is best known gets a class, with those that are like it."""
    found = finding(responses, ~odd, classes)
    strengths, errors = responses.strengths
    doubt = (errors / (np.abs(strengths) + 1e-300)).max(axis=1)
    ready = (
        odd
        & found.odd
        & (found.homes < 0)
        & (doubt < PRECISE)
        & (np.abs(found.strengths) * (1 - CLEAR * doubt) > ALIVE)
    )
    if classes.count >= MOST_FOUND or not ready.any():
        return classes
    ratios = strengths / strengths[np.where(ready, doubt, np.inf).argmin()]
    return classes.with_class(ready & ((ratios > 1 / STRONGEST) & (ratios < STRONGEST)).all(axis=1), FROM_ASIDE)


def extremes(responses: Responses, members: Mask) -> Array:
    """The strengths of the weakest and the strongest of these agents, against their mean, as (2, inputs).

    Only the scatter beyond the errors of measurement counts, so like agents have 1 and 1. Each measured strength is
    drawn towards the mean by its share of error, and then given room for what error remains (empirical Bayes).
    """
    tested = members & np.isfinite(responses.strengths[1]).all(axis=1)
    strengths, errors = (each[tested] for each in responses.strengths)
    if len(strengths) < 2:
        return np.ones((2, strengths.shape[1]))
    usual = strengths.mean(axis=0)
    spread = np.maximum(strengths.var(axis=0, ddof=1) - (errors**2).mean(axis=0), 0.0)
    trusted = spread / (spread + errors**2 + 1e-300)
    apart, room = trusted * (strengths - usual), CLEAR * np.sqrt(trusted) * errors
    ends = np.array([(apart - room).min(axis=0), (apart + room).max(axis=0)])
    return np.asarray(np.clip(1 + ends / (np.abs(usual) + 1e-300), WEAKEST, STRONGEST))  # any beyond those are odd


def may_need_a_class(responses: Responses | None, odd: Mask, classes: Classes) -> bool:
    """Whether more probes could yet give some agents a gain of their own.

    That is so of a class that is measurably wider than one gain can bear, and of a live agent that is set aside.
    """
    if responses is None or classes.count >= MOST_FOUND:
        return False
    labels = classes.of_agents(len(odd))
    ends = np.array([extremes(responses, ~odd & (labels == group)) for group in range(classes.count)])
    is_wide = (ends[:, 0] <= WEAKEST) & (ends[:, 1] >= STRONGEST)
    return bool(is_wide.any() or (np.abs(finding(responses, ~odd, classes).strengths[odd]) > WEAKEST).any())


def _against(responses: Responses, peers: Mask) -> tuple[Array, Array, Mask] | None:
    """Every agent's strengths and their errors, as shares of these agents' median; and the inputs that move those."""
    strengths, errors = responses.strengths
    known = peers & np.isfinite(errors).all(axis=1)
    if not known.any():
        return None
    usual = np.median(strengths[known], axis=0)
    usual_error = 1.25 * np.median(errors[known], axis=0) / np.sqrt(known.sum())  # of a median
    answers = np.abs(usual) > CLEAR * usual_error  # an input that moves nobody shows no differences
    usual = np.where(answers, usual, 1.0)
    return strengths / usual, np.hypot(errors, usual_error) / np.abs(usual), answers


def _spread(strengths: Array, errors: Array) -> Array:
    """By how much these agents truly differ: their scatter beyond their errors, which a few odd ones do not sway."""
    variance = (np.median(np.abs(strengths - 1), axis=0) / ndtri(0.75)) ** 2 - np.median(errors, axis=0) ** 2
    return np.asarray(np.sqrt(variance.clip(0.0, (1 - WEAKEST) ** 2)))


def _smaller_group(strengths: Array, errors: Array) -> Mask | None:
    """Cut where the variance between the two sides is largest (Otsu's method), if they are surely unlike."""
    count = len(strengths)
    ordered = np.sort(strengths)
    least = max(int(np.ceil(LEAST_SHARE * count)), 2)
    below = np.arange(least, count - least + 1)
    if not len(below):
        return None
    # A few wild agents must not draw the cut towards them.
    sums = np.cumsum(np.clip(ordered, ordered[least - 1], ordered[-least]))
    gaps = (sums[-1] - sums[below - 1]) / (count - below) - sums[below - 1] / below
    low = strengths < ordered[below[(below * (count - below) * gaps**2).argmax()]]
    if min(low.sum(), count - low.sum()) < least:
        return None
    # Of two middle agents the inner one counts, so that one odd agent cannot take a sound one into a class with it.
    centres = np.array([median_high(strengths[low]), median_low(strengths[~low])])
    doubts = np.array([np.median(errors[low]), np.median(errors[~low])])
    weaker, stronger = np.sort(np.abs(centres))
    is_unlike = centres[0] * centres[1] < 0 or stronger > STRONGEST * weaker
    is_sure = centres[1] - centres[0] > APART * doubts.mean() and (np.abs(centres) > CLEAR * doubts).all()
    return (low if 2 * low.sum() <= count else ~low) if is_unlike and is_sure else None
