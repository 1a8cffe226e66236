"""What the learner found, in the user's own names and units."""

import numpy as np

from mflqr.episode.jobs import Knowledge
from mflqr.learning import probing
from mflqr.learning.estimate import Estimate
from mflqr.learning.incumbent import Law
from mflqr.learning.lagged import Lagged
from mflqr.setup import Setup
from mflqr.theory.model import diagonal


def unexcited(setup: Setup, index: int) -> str:
    names = (*setup.states.names, *setup.inputs.names)
    whose = "the agents' differences in" if index < len(names) else "the fleet's mean of"
    return f"{whose} {names[index % len(names)]} never moved on its own; it needs a probe"


def dither(setup: Setup, estimate: Estimate, law: Law) -> str:
    """The probe that a live run would choose, or twice the present dither if that is more."""
    n, inputs = setup.known.n, setup.inputs
    cost = float((diagonal(estimate.known.weights) * law.rms**2).sum())
    size = np.maximum(probing.default_size(estimate.known, cost, np.hypot(*law.rms[:, n:])), 2 * np.hypot(*law.dither))
    each = zip(size * estimate.units.sizes[n:], inputs.units, inputs.names, strict=True)
    sizes = ", ".join(f"{value:.2g}{' ' * bool(unit)}{unit} on {name}" for value, unit, name in each)
    return f"add random dither with a standard deviation of about {sizes}, half of its variance common to all agents"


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
