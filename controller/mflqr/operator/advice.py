"""A run's state in plain words, and what an operator can do about it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

TONES = ("good", "attention", "bad")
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
    "reverted": "Nothing is needed: the gain before is back, and the next candidate will be nearer to it.",
    "in doubt": "Nothing is needed yet. If the cost stays high under both gains, look for a disturbance.",
    "noise contradicted": "Correct [[noise]] in the problem file, or set learning.learn_noise.",
    "out of reach": "Give a setpoint that the inputs can hold, or look for a load that they cannot meet.",
}


class Concern(NamedTuple):
    tone: str
    words: str
    next: str  # what to do


def concerns(status: dict[str, Any]) -> list[Concern]:
    """All that is true now, the worst first. That one is the headline."""
    return sorted(_concerns(status), key=lambda each: -TONES.index(each.tone))


def _concerns(status: dict[str, Any]) -> Iterator[Concern]:
    mode, agents = status["mode"], status["agents"]
    if mode in ("stopped", "waiting", "fallback", "relearning"):
        tone = "attention" if mode == "waiting" and status["tick"] is None else "bad"
        remedy = REMEDIES["fallback" if mode == "relearning" else mode]
        yield Concern(tone, MODES[mode], f"Cause: {status['reason']}. {remedy}")
    if mode in ("stopped", "waiting"):
        yield from _of_the_disk(status)
        return
    if status["silent_for"]:
        yield Concern("bad", f"No state has come for {status['silent_for']:,.0f} s", REMEDIES["waiting"])
    yield from _of_the_limits(status["limits"])
    for kind, words, remedy in (
        ("silent", "not heard", "Check their power and the link."),
        ("let go", "let go, and on their own fallback", "Take them back when they are ready."),
        ("set aside", "set aside, on the start", REMEDIES["set aside"]),
        ("out of reach", "at an input's limit, and not reaching the setpoint", REMEDIES["out of reach"]),
    ):
        if (count := status["tally"][kind]) and not status["silent_for"]:
            tone = "bad" if 2 * count > agents else "attention"
            yield Concern(tone, f"{count:,} of {agents:,} devices {'is' if count == 1 else 'are'} {words}", remedy)
    yield from _of_the_disk(status)
    if mode not in ("fallback", "relearning") or status["trial"] or status["candidate"]:
        yield _of_the_gains(status)


def _of_the_disk(status: dict[str, Any]) -> Iterator[Concern]:
    for what, failure in list(status["disk"].items())[:1]:
        remedy = "Make room on the disk. Until then no new gain is used, and a restart would forget orders."
        yield Concern("bad", f"The {what} cannot be written: {failure}", remedy)


def _of_the_limits(limits: dict[str, Any] | None) -> Iterator[Concern]:
    if limits and limits["shortfall"]:
        words = f"The fleet's total misses its limit by {limits['shortfall']:.3g}"
        yield Concern("bad", words, "The inputs can do no more. Look at the plan, and at devices that are let go.")
    if limits and limits["outside"] > limits["risk"] and limits["outside_so_far"] > limits["risk"]:
        words = f"{limits['outside']:.0%} of the devices are outside their band"
        yield Concern("attention", words, "The total's limits come first, so look at those, and at the load.")


def _of_the_gains(status: dict[str, Any]) -> Concern:
    if trial := status["trial"]:
        return Concern("good", f"Trying gain {trial['gain']} against {trial['against']}", "")
    if candidate := status["candidate"]:
        words = "Controlling; a better gain waits for your approval"
        return Concern("attention", words, f"Approve or reject gain {candidate['number']}.")
    held = "No new gain is applied until you resume or approve." * status["held"]
    if status["paused"]:
        return Concern("attention", "Controlling, with the probes paused", held or "Resume, for it to learn again.")
    words = MODES[status["mode"]]
    if status["mode"] == "learning" and not status["probing"]:
        words = "Controlling, with no probes for now"
    return Concern("attention" if held else "good", words, held)
