"""What the learner found, in the user's own names and units."""

import re

import numpy as np

from mflqr.episode.jobs import Evidence, Knowledge
from mflqr.learning import probing
from mflqr.learning.belief import Belief
from mflqr.learning.incumbent import Law
from mflqr.learning.lagged import Lagged
from mflqr.setup import Setup
from mflqr.theory.model import Array, diagonal

LONGER_LOG = 4  # times the ticks so far, which halves the error bars
MOST_NAMED = 8  # agents in one message


def topic(text: str) -> str:
    """What two findings share that differ only in their figures or details, and so need saying only once."""
    return " ".join(re.sub(r"[\d.]+", "", text).split()[:3])


def present(agents: int) -> str:
    return "1 agent is present" if agents == 1 else f"{agents} agents are present"


def named(agents: list[int]) -> str:
    more = f" and {len(agents) - MOST_NAMED} more" if len(agents) > MOST_NAMED else ""
    return ", ".join(f"agent {agent}" for agent in agents[:MOST_NAMED]) + more


def unlike(agents: list[int], strengths: Array) -> str:
    def how(strength: float) -> str:
        if strength < -0.25:
            return "answers its input the wrong way round"
        return (
            "hardly answers its input"
            if strength < 0.25
            else f"answers its input {strength:.1f} times as strongly as the rest"
        )

    more = f"; {len(agents) - MOST_NAMED} more differ too" if len(agents) > MOST_NAMED else ""
    return "; ".join(f"agent {agent} {how(strengths[agent])}" for agent in agents[:MOST_NAMED]) + more


def unstable(policy: int | None, evidence: Evidence) -> str:
    """Of the gain with this number, or of the start."""
    subject = "the starting gain" if policy is None else f"the gain numbered {policy}"
    radius, how = evidence.radius_before, "" if evidence.shows_instability else "probably "
    figure = (
        f": its mean-square radius is {radius.value:.3f} ± {radius.error:.3f}" if radius.error < radius.value else ""
    )
    return f"{subject} is {how}unstable for this fleet of {evidence.agents}{figure}"


def no_budget(setup: Setup) -> str:
    cause = "learning.budget is 0" if not setup.learning.budget else "the plant is at rest and costs nothing"
    return f"no probe fits the budget, since {cause}; to learn all the same, set learning.probe"


def short_budget(setup: Setup, at_ceiling: bool) -> str:
    found = (
        f"probes that add {100 * setup.learning.budget:.3g}% to the cost have not been enough to certify a better gain"
    )
    remedy = "they are as large as the input's limits allow, so set" if at_ceiling else "raise learning.budget, or set"
    return f"{found}, and now wind down; {remedy} learning.episodes to go on for longer"


def unexcited(setup: Setup, index: int) -> str:
    names = (*setup.states.names, *setup.inputs.names)
    whose = "the agents' differences in" if index < len(names) else "the fleet's mean of"
    return f"{whose} {names[index % len(names)]} never moved on its own; it needs a probe"


def dither(setup: Setup, belief: Belief, law: Law) -> str:
    """A dither that costs about as much as a tick does, or twice the present one, within the input's limits."""
    estimate, n, inputs = belief.estimate, setup.known.n, setup.inputs
    cost, units = float((diagonal(estimate.known.weights) * law.rms**2).sum()), estimate.units.sizes[n:]
    present = np.hypot(*law.dither) * units
    size = np.maximum(probing.default_size(estimate.known, cost, np.hypot(*law.rms[:, n:])) * units, 2 * present)
    if (limits := setup.safety.inputs) is not None:
        room = np.minimum(np.abs(limits.high), np.abs(limits.low)).min(axis=0)
        size = np.minimum(
            size, np.maximum(room, probing.RANGE_SHARE * (limits.high - limits.low).min(axis=0)) / probing.PEAK
        )
    each = zip(size, inputs.units, inputs.names, strict=True)
    sizes = ", ".join(f"{value:.2g}{' ' * bool(unit)}{unit} on {name}" for value, unit, name in each)
    common = ", half of its variance common to all agents" * (setup.agents > 1)
    advice = f"add random dither with a standard deviation of about {sizes}{common}"
    if (size >= 1.9 * present).all():
        return advice
    return f"log at least {LONGER_LOG * belief.ticks:,} ticks, and {advice}, with a new value every few ticks"


def misfit(setup: Setup, knowledge: Knowledge, often: float) -> str:
    """How the plant differs from the assumed model; empty if it does not."""
    found = [] if knowledge.lagged is None else _terms(setup, knowledge.lagged)
    if knowledge.late_share > often:
        found.insert(0, _delay(setup, knowledge.late, "inputs" if knowledge.late_share > 0.5 else "some inputs"))
    return "; ".join(found)


def _delay(setup: Setup, ticks: int, subject: str) -> str:
    total = setup.registers.delay + ticks
    return f"{subject} act with a delay of {total} tick{'s' * (total > 1)}, and fleet.delay is {setup.registers.delay}"


def _terms(setup: Setup, lagged: Lagged) -> list[str]:
    names, found, width = np.array(setup.states.names), [], setup.known.n + setup.known.m
    effects = (lagged.theta[..., len(names) : width] ** 2).sum(axis=(0, 1, 3))
    at_once, errors = (
        lagged.theta[..., 0, len(names) : width],
        lagged.theta_errors[..., 0, len(names) : width].std(axis=0),
    )
    if effects[0] < 0.1 * effects.max() and (np.abs(at_once) <= 10 * errors).all():
        found.append(_delay(setup, int((effects > 0.1 * effects.max()).argmax()), "inputs seem to"))
    elif (rows := lagged.theta[:, :, 1:].any(axis=(0, 2, 3)) | lagged.theta[..., width:].any(axis=(0, 2, 3))).any():
        found.append(f"past samples act on {', '.join(names[rows])}, as a hidden state would")
    if (rows := lagged.colour.any(axis=(0, 2, 3))).any():
        found.append(f"the noise on {', '.join(names[rows])} is coloured, as by a slow load or a noisy sensor")
    if lagged.widening > 1:
        found.append("some of that could not be corrected for, so the uncertainty is widened")
    return found
