"""What the results of commissioning say is wrong with a rig."""

from collections import defaultdict

import numpy as np

from mflqr.operator.commissioning import Commissioning
from mflqr.operator.responses import Response
from mflqr.operator.survey import listed
from mflqr.settings.setup import Setup
from mflqr.theory.classes import blocks_of
from mflqr.theory.model import DEVIATION


def faults(test: Commissioning, setup: Setup, wait: float) -> list[str]:
    agents_by_fault: dict[str, list[int]] = defaultdict(list)
    labels = setup.classes.of_agents(setup.agents)
    votes: dict[tuple[int, int, int], float] = defaultdict(float)  # for the sign, by class, input and state
    for (agent, signal), found in test.responses.items():
        for response in found or ():
            votes[labels[agent], signal, response.state] += np.sign(response.size)

    for (agent, signal), found in test.responses.items():
        name = setup.inputs.names[signal]
        if found is None:
            agents_by_fault[f"too few ticks were heard while {name} moved"].append(agent)
            continue
        if not found:
            agents_by_fault[f"no state answers {name}; check the wiring, or try a larger --by or more --ticks"].append(
                agent
            )
            continue
        first = found[0]
        state = setup.states.names[found[0].state]
        if first.size * votes[labels[agent], signal, first.state] <= 0:
            agents_by_fault[f"{state} answers {name} with the opposite sign to other agents'"].append(agent)
        elif _feeds_back_positively(setup, agent, signal, found):
            agents_by_fault[
                f"the starting gain pushes {state} away from its setpoint; check the sign of {name}"
            ].append(agent)
        if first.delay != setup.registers.delay:
            agents_by_fault[
                f"{name} acts with a delay of {first.delay}, and fleet.delay is {setup.registers.delay}"
            ].append(agent)

    for fallback in test.fallbacks:
        if not fallback.reports:
            agents_by_fault["no state has `u`, so a fallback cannot be seen"] += fallback.agents
        elif fallback.seconds is None:
            agents_by_fault[f"NO FALLBACK: the last input was still held after {wait:g} s without a new one"] += (
                fallback.agents
            )
    found_so_far = [f"{listed(agents)}: {fault}" for fault, agents in agents_by_fault.items()]
    return (
        found_so_far
        if test.is_done and not test.abandoned
        else [f"the test ended early: {test.abandoned}", *found_so_far]
    )


def _feeds_back_positively(setup: Setup, agent: int, signal: int, found: list[Response]) -> bool:
    """Whether a move comes back through the starting gain with its own sign, by every state that it reaches first."""
    group = setup.classes.of_agents(setup.agents)[agent]
    start = blocks_of(setup.classes.spread(setup.start, setup.start), setup.known.m)[DEVIATION, group, signal, group]
    loops = [start[each.state] * each.size for each in found if each.delay == found[0].delay]
    return bool(max(loops) > 0 and min(loops) >= 0)
