"""What the learner found, in the user's own names and units."""

import re

import numpy as np

from mflqr.episode.jobs import Evidence, Knowledge
from mflqr.learning import probing
from mflqr.learning.estimate import Estimate
from mflqr.learning.incumbent import Law
from mflqr.learning.posterior import Posterior
from mflqr.settings.setup import Setup
from mflqr.supervision.words import MOST_NAMED, named
from mflqr.theory.classes import FROM_ASIDE, Classes
from mflqr.theory.model import Array, diagonal

LONGER_LOG = 4  # times the ticks so far, which halves the error bars
CLEAR = 3.0  # standard errors
SLOW = 100, 2000  # ticks: a time constant that is worth telling of, and one that no run can tell from an integrator


def topic(text: str) -> str:
    """What two findings share that differ only in their figures or details, and so need saying only once."""
    return " ".join(re.sub(r"[\d.]+", "", text).split()[:3])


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
    radius = evidence.radius_before
    how = "" if evidence.shows_instability else "probably "
    figure = (
        f": its mean-square radius is {radius.value:.3f} ± {radius.error:.3f}" if radius.error < radius.value else ""
    )
    return f"{subject} is {how}unstable for this fleet of {evidence.agents}{figure}"


def no_budget(setup: Setup) -> str:
    cause = "learning.budget is 0" if not setup.learning.budget else "the plant is at rest and costs nothing"
    return f"no probe fits the budget, since {cause}; to learn all the same, set learning.probe"


def short_budget(setup: Setup, at_ceiling: bool) -> str:
    found = f"probes that add {100 * setup.learning.budget:.3g}% to the cost have not been enough to find a better gain"
    remedy = "they are as large as the input's limits allow, so set" if at_ceiling else "raise learning.budget, or set"
    return f"{found}, and now stop: {remedy} learning.episodes to go on for longer"


def nothing_left(prospect: float) -> str:
    return f"the probes stop, since more data could save only about {prospect:.1%} of the cost"


def slow(setup: Setup, evidence: Evidence) -> str | None:
    ticks = evidence.time_constant
    if ticks is None or not SLOW[0] < ticks < SLOW[1] or evidence.ticks < 2 * ticks:
        return None
    return f"the plant is slow against the period: its time constant is about {_duration(setup, ticks)}"


def _duration(setup: Setup, ticks: float) -> str:
    rounded = float(f"{ticks:.2g}")
    return f"{rounded:g} ticks" + f", or {rounded * setup.timing.period:.3g} s" * bool(setup.timing.period)


def regrouped(classes: Classes) -> str:
    if classes.parents[-1] == FROM_ASIDE:
        newcomers = named(classes.members[-1].tolist())
        return f"{newcomers}: now {classes.names[-1]}, which gets a gain of its own once its data can certify one"
    groups = zip(classes.names, classes.members, strict=True)
    members = "; ".join(f"{name} has {named(agents.tolist())}" for name, agents in groups if len(agents))
    return f"the agents answer their inputs in {classes.count} ways, and each class gets a gain of its own: {members}"


def unexcited(setup: Setup, index: int) -> str:
    names = (*setup.states.names, *setup.inputs.names)
    whose = "the agents' differences in" if index < len(names) else "the fleet's mean of"
    return f"{whose} {names[index % len(names)]} never moved on its own; it needs a probe"


def dither(setup: Setup, estimate: Estimate, law: Law) -> str:
    """A dither that costs about as much as a tick does, or twice the present one, within the input's limits."""
    n = setup.known.n
    inputs = setup.inputs
    cost = float((diagonal(estimate.known.weights) * law.rms[:, : n + setup.known.m] ** 2).sum())
    units = estimate.units.sizes[n:][: setup.known.m]
    present = np.hypot(*law.dither) * units
    size = np.maximum(probing.default_size(estimate.known, cost, np.hypot(*law.input_rms)) * units, 2 * present)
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
    return f"log at least {LONGER_LOG * estimate.ticks:,} ticks, and {advice}, with a new value every few ticks"


def misfit(setup: Setup, knowledge: Knowledge, posterior: Posterior, often: float) -> str:
    """How the plant differs from the assumed model; empty if it does not."""
    found = _terms(setup, posterior.main, dead_time(knowledge, posterior.main))
    if knowledge.late_share > often:
        found.insert(0, _delay(setup, knowledge.late, "inputs" if knowledge.late_share > 0.5 else "some inputs"))
    return "; ".join(found)


def dead_time(knowledge: Knowledge, estimate: Estimate) -> int:
    """The ticks before an input's first effect, beyond those that were declared or reported."""
    regressors = estimate.regressors
    inputs = slice(regressors.n, regressors.n + regressors.m)
    terms = regressors.blocks(estimate.plant)[..., : 1 + regressors.lags, inputs]
    errors = regressors.blocks(estimate.plant_errors)[..., 0, inputs].std(axis=0)
    effects = (terms**2).sum(axis=(0, 1, 3))
    is_at_once = (np.abs(terms[..., 0, :]) > 10 * errors).any()
    return knowledge.dead_time + (0 if is_at_once else int((effects > 0.1 * effects.max()).argmax()))


def _delay(setup: Setup, ticks: int, subject: str) -> str:
    total = setup.registers.delay + ticks
    return f"{subject} act with a delay of {total} tick{'s' * (total > 1)}, and fleet.delay is {setup.registers.delay}"


def _terms(setup: Setup, estimate: Estimate, dead_time: int) -> list[str]:
    """Only terms that stand well out of their errors are named."""
    names = np.array(setup.states.names)
    regressors = estimate.regressors
    found = []
    terms = regressors.blocks(estimate.plant)
    errors = regressors.blocks(estimate.plant_errors).std(axis=0)
    clear = np.abs(terms) > CLEAR * errors
    if dead_time:
        found.append(_delay(setup, dead_time, "inputs seem to"))
    elif (rows := clear[:, :, 1:].any(axis=(1, 2, 3))).any():
        found.append(f"past samples act on {', '.join(names[rows])}, as a hidden state or a noisy sensor would")
    if estimate.coloured.any():
        found.append(f"the noise on {', '.join(names[estimate.coloured])} is coloured, as by a slow load")
    if regressors.has_memory and not found:
        found.append("past samples explain a little of the residuals")
    return found
