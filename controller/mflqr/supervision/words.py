"""What is said of the fleet and its devices."""

from collections.abc import Sequence

from mflqr.kernel.health import Change, Condition
from mflqr.settings.setup import Setup
from mflqr.supervision.verdicts import Verdict
from mflqr.theory.model import Array

MOST_NAMED = 8  # agents in one message
SAYINGS = {
    Condition.SOUND: "{agents}: no longer shows that fault, and is taken back",
    Condition.ODD: "{agents}: no longer shows that fault, and is still kept on the starting gain",
    Condition.FAR: "{agents}: its error, its setpoint or its disturbance is far from all others'; "
    "left out of the mean, and kept on the starting gain",
    Condition.STUCK: "{agents}: inputs are not acting, since the reported {input} does not follow the command; "
    "kept on the starting gain",
    Condition.OUTSIDE: "{state} of {agents} is outside its envelope; kept on the starting gain",
    Condition.FROZEN: "{agents}: the reading of {state} is frozen; let go until it moves",
    Condition.LOST: "{state} of {agents} stays outside its envelope; let go until it is back",
}


def named(agents: Sequence[int]) -> str:
    more = f" and {len(agents) - MOST_NAMED} more" if len(agents) > MOST_NAMED else ""
    return ", ".join(f"agent {agent}" for agent in agents[:MOST_NAMED]) + more


def too_few(agents: int, quorum: int) -> str:
    return f"only {agents} agents are present, and the quorum is {quorum}"


def present(agents: int) -> str:
    return "1 agent is present" if agents == 1 else f"{agents} agents are present"


def too_many_lost(agents: Sequence[int]) -> str:
    return f"too few agents are left within their envelope, since {named(agents)} did not come back into it"


def still_driven(agents: Sequence[int]) -> str:
    return f"{named(agents)}: not let go, since the sender cannot do that; kept on the starting gain"


def of_the_envelope(setup: Setup, low: Array, high: Array) -> str:
    ends = zip(setup.states.names, low, high, setup.states.units, strict=True)
    return ", ".join(f"{name} {least:.4g} to {most:.4g} {unit}".rstrip() for name, least, most, unit in ends)


def costly(agents: Sequence[int]) -> str:
    return f"{named(agents)}: the cost is far higher here than elsewhere; kept on the starting gain"


def of_health(change: Change, setup: Setup) -> tuple[Verdict, str]:
    agents, condition, signal = change
    is_input = condition is Condition.STUCK
    names = {"input": setup.inputs.names[signal]} if is_input else {"state": setup.states.names[signal]}
    verdict = Verdict.TAKEN_BACK if condition is Condition.SOUND else Verdict.SET_ASIDE
    return verdict, SAYINGS[condition].format(agents=named(agents), **names)
