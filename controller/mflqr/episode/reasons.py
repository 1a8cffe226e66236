"""What the learner found, in the user's own names and units."""

import re

import numpy as np

from mflqr.design.plausible import Plausible
from mflqr.episode.jobs import OFTEN_LATE, Evidence, Knowledge
from mflqr.identify.equation import Load
from mflqr.identify.grouping import Finding
from mflqr.identify.regression import CONSTANT
from mflqr.settings.setup import Setup
from mflqr.supervision.words import MOST_NAMED, named
from mflqr.theory.classes import FROM_ASIDE, Classes

SLOW = 100, 2000  # ticks: a time constant that is worth telling of, and one that no run can tell from an integrator
MOST = 0.9  # of the sweeps, that must have a hypothesis for it to be told
ONSET = 0.1  # of the largest effect that an input has on one tick: the effect with which its response has begun
NO_BUDGET = "no probe fits the budget, since learning.budget is 0; to learn all the same, set learning.probe"


def topic(text: str) -> str:
    """What two findings share that differ only in their figures or details, and so need saying only once."""
    return " ".join(re.sub(r"[\d.]+", "", text).split()[:3])


def unlike(agents: list[int], found: Finding) -> str:
    def how(agent: int) -> str:
        if found.is_reversed[agent]:
            return "answers its input the wrong way round"
        strength = found.strengths[agent]
        if strength < -0.25:
            return "does not answer its input as the rest do; check its sign"
        return (
            "hardly answers its input"
            if strength < 0.25
            else f"answers its input {strength:.1f} times as strongly as the rest"
        )

    more = f"; {len(agents) - MOST_NAMED} more differ too" if len(agents) > MOST_NAMED else ""
    return "; ".join(f"agent {agent} {how(agent)}" for agent in agents[:MOST_NAMED]) + more


def unstable(policy: int | None, evidence: Evidence) -> str:
    """Of the gain with this number, or of the start."""
    subject = "the starting gain" if policy is None else f"the gain numbered {policy}"
    radius = evidence.radius_before
    figure = f"its mean-square radius is {radius.value:.3f} ± {radius.error:.3f}"
    verb = "is" if evidence.shows_instability else "may be"
    return f"{subject} {verb} unstable for this fleet of {evidence.agents}: {figure}"


def short_budget(setup: Setup, at_ceiling: bool) -> str:
    found = f"probes that add {100 * setup.learning.budget:.3g}% to the cost have not been enough to find a better gain"
    remedy = "they are as large as the input's limits allow, so set" if at_ceiling else "raise learning.budget, or set"
    return f"{found}, and now stop: {remedy} learning.episodes to go on for longer"


def nothing_left(least: float) -> str:
    return f"the probes stop: for the disturbances so far, more data could save under {least:.0%} of the cost"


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


def pure_feedback(setup: Setup, still: int, moves: bool) -> str:
    measured = "what is measured" if setup.registers.disturbances else "the state"
    how = f"follows from {measured} alone" if moves else "never moves"
    remedy = "" if setup.shadow else "; it needs a probe"
    return f"{setup.inputs.names[still]} {how}, so the data cannot reveal a better gain{remedy}"


def misfit(setup: Setup, knowledge: Knowledge, plausible: Plausible) -> str:
    """How the plant differs from the paper's model, as far as the sweeps agree on it; empty if it does not."""
    sweeps, found = [each.equations for each in plausible.belief.sweeps], []
    if knowledge.late_share > OFTEN_LATE:
        found.append(_delay(setup, knowledge.late, "inputs" if knowledge.late_share > 0.5 else "some inputs"))
    if ticks := dead_time(plausible):
        found.append(_delay(setup, ticks, "inputs seem to"))
    elif np.mean([not all(chain.is_the_present for one in each for chain in one.chains) for each in sweeps]) > MOST:
        found.append("past samples act on the state, as a hidden state or a noisy sensor would")
    if np.mean([any(one.load not in (Load(), CONSTANT) for one in each) for each in sweeps]) > MOST:
        found.append("the noise is coloured, as by a slow load")
    return "; ".join(found) * bool(plausible.shown_inputs.any())


def dead_time(plausible: Plausible) -> int:
    """The ticks before an input's first effect, beyond those that were declared or reported.

    It is the median over the sweeps, and 0 unless they agree on it.
    """
    layout, onsets = plausible.belief.layout, []
    impulse = np.eye(len(plausible.belief.grid))[1]
    for sweep in plausible.belief.sweeps:
        own = next(each for each in sweep.equations if (each.group, each.half) == (layout.largest, layout.halves[0]))
        parts = (part for part in own.parts() if layout.n <= part[0].signal < layout.inputs.stop)
        effects = np.sqrt(sum(((chain.filtered(impulse) @ theta[0].T) ** 2).sum(axis=1) for chain, theta in parts))[1:]
        onsets.append((effects > ONSET * effects.max()).argmax())
    ticks = int(np.median(onsets))
    agree = (np.array(onsets) > 0) & (np.abs(np.array(onsets) - ticks) <= 1 + ticks // 10)
    has_had_time = plausible.belief.record.ticks > 4 * ticks  # a longer one may be no hypothesis yet
    return ticks * bool(has_had_time and agree.mean() > MOST and plausible.shown_inputs.any())


def _delay(setup: Setup, ticks: int, subject: str) -> str:
    total = setup.registers.delay + ticks
    return f"{subject} act with a delay of {total} tick{'s' * (total > 1)}, and fleet.delay is {setup.registers.delay}"
