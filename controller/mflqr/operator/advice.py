"""A run's state in plain words, and what an operator can do about it."""

from typing import Any

MODES = {
    "waiting": "Waiting for the devices",
    "learning": "Controlling, and learning with small probes",
    "holding": "Controlling with a fixed gain",
    "fallback": "Falling back to a safer gain after an alarm",
    "relearning": "Learning the plant again after an alarm",
    "stopped": "Stopped: the devices are on their own fallback",
    "shadowing": "Only listening, while another controller drives",
}
REMEDIES = {
    "fallback": "Look for a change in the plant, such as a failed actuator or new wiring. "
    "It relearns by itself; stop it if in doubt.",
    "stopped": "Find the cause on the rig, and then clear the stop.",
    "waiting": "Check the devices' power and the link. Control goes on by itself once enough are heard.",
    "set aside": "Inspect that device. It is taken back when it is sound again, or when you take it back.",
    "reverted": "Nothing is needed: the gain before is back, and the next step will be shorter.",
    "in doubt": "Nothing is needed yet. If the cost stays high under both gains, look for a disturbance.",
    "noise contradicted": "Correct [[noise]] in the problem file, or set learning.learn_noise.",
}


def in_plain_words(state: dict[str, Any]) -> str:
    if state["mode"] in ("learning", "holding", "relearning"):
        if state["on_trial"]:
            return "Trying a new gain against the one before"
        if state["candidate"]:
            return "Controlling; a better gain waits for your approval"
        if state["paused"]:
            return "Controlling, with the probes paused"
    return MODES[state["mode"]]


def next_step(state: dict[str, Any]) -> str:
    if state["mode"] in ("stopped", "waiting"):
        return REMEDIES[state["mode"]]
    if state["candidate"]:
        return f"Approve or reject candidate {state['candidate']['number']}."
    if state["held"]:
        return "No new gain is applied until you resume or approve."
    return "Resume, for it to learn again." if state["paused"] else ""


def remedy(trouble: str) -> str:
    return REMEDIES[trouble]
