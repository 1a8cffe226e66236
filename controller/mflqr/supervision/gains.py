"""Every way in which the gain in use changes.

| Way | The gain that drives next is |
|---|---|
| `begin_trial` | a candidate whose line is on the disk, or a gain that an operator has recalled |
| `give_turn` | the gain on trial, the one that it is compared with, or the start |
| `go_back` | a gain that is given or proven |

A new gain waits for its line in the journal. Going back never waits.
"""

from dataclasses import replace
from typing import Any

from mflqr.supervision import journal
from mflqr.supervision.books import Books
from mflqr.supervision.life import Gain, Stage, Step
from mflqr.supervision.state import fallbacks
from mflqr.supervision.verdicts import Ruling, Verdict


def begin_trial(books: Books, gain: Gain) -> None:
    books.set(turn=gain.number, strikes=0, has_surged=False)


def give_turn(books: Books, number: int) -> None:
    state = books.state
    if state.on_trial is not None and number in (state.on_trial.number, state.accepted, state.start):
        books.set(turn=number)


def go_back(books: Books, gain: Gain, verdict: Verdict, reason: str, **facts: Any) -> None:
    """Whatever was pending is withdrawn, since it was meant to replace another gain."""
    before = books.state.driving.K
    pending = books.state.pending
    if gain.number not in books.state.gains:  # it has the number of the next line
        books.enter(gain)
    if pending is not None and pending.stage is not Stage.CANDIDATE:
        books.move(pending.number, Step.WITHDRAW)
    if gain.number != books.state.accepted:
        books.set(compared=gain.K)
    books.set(accepted=gain.number, turn=None, strikes=0)
    books.apply(gain.number, verdict, reason, before, **journal.evidence_fields(gain, books.setup), **facts)
    withdraw(books, "another gain took over first")


# What leads to those


def propose(books: Books, gain: Gain, **facts: Any) -> None:
    """Write the line of a candidate that is to go on trial."""
    state = books.state
    gain = replace(gain, plan=replace(gain.plan, rescue=is_a_rescue(books, gain)))
    books.state = state.with_gain(gain)
    accepted = state.gains[state.accepted]
    books.apply(
        gain.number, Verdict.CERTIFIED, gain.reason, accepted.K, **journal.trial_fields(gain, accepted), **facts
    )


def is_a_rescue(books: Books, gain: Gain) -> bool:
    """The learner's word that the accepted gain is unstable is not enough. The state must have grown."""
    return books.state.is_growing and (gain.figures.get("radius_before") or 0) >= 1


def withdraw(books: Books, why: str) -> None:
    """A gain that has not driven yet, if one is pending."""
    gain = books.state.pending
    if gain is not None and gain.stage is not Stage.ON_TRIAL:
        books.move(gain.number, Step.WITHDRAW)
        ruling = Ruling(Verdict.WITHDRAWN, f"gain {gain.number} was never used: {why}", gain.K)
        books.write(ruling, gain.number, withdraws=gain.line)


def doubt(books: Books, why: str) -> None:
    """The proven gain in use is tried again, against the start, which drives first."""
    withdraw(books, "the gain that it was to replace is in doubt")
    state = books.state
    gain = state.gains[state.accepted]
    gain = books.move(gain.number, Step.DOUBT, plan=replace(gain.plan, refines=False, rescue=False))
    books.set(accepted=state.start, compared=None, strikes=0, has_surged=False)
    give_turn(books, state.start)
    trial = journal.trial_fields(gain, state.gains[state.start])
    books.note(Verdict.IN_DOUBT, f"gain {gain.number} is on trial again: {why}", about=gain.line, **trial)


def fail_the_trial(books: Books, why: str) -> None:
    state = books.state
    assert state.on_trial is not None
    books.move(state.on_trial.number, Step.FAIL)
    books.set(failures=state.failures + 1)
    reason = f"back to gain {state.accepted}, since gain {state.on_trial.number} failed its trial: {why}"
    go_back(books, state.gains[state.accepted], Verdict.REVERTED, reason, trial=journal.FAILED)


def fall_back(books: Books, leaving: tuple[int, ...], spared: tuple[int, ...] = ()) -> bool:
    """These gains do not hold the plant. Returns whether another was left to take over."""
    if not (left := fallbacks(books.state, books.setup, leaving + spared)):
        return False
    for number in {*leaving, *([books.state.on_trial.number] if books.state.on_trial else [])}:
        if books.state.gains[number].stage is not Stage.DISTRUSTED:
            books.move(number, Step.FAIL)
    gain = left[0]
    if gain.evidence is not None:  # its certificate and its measured saving were for the plant as it was
        gain = replace(gain, figures={}, evidence=replace(gain.evidence, ratio=None))
        books.state = books.state.with_gain(gain)
    is_the_start = gain.number == books.state.start
    users = "the starting gain" if is_the_start else "the fallback of the problem file"
    go_back(books, gain, Verdict.FALLBACK, "a gain that was proven earlier" if gain.evidence else users)
    return True


def trust_the_users_gains(books: Books) -> None:
    for gain in books.state.gains.values():
        if gain.stage is Stage.DISTRUSTED:
            books.move(gain.number, Step.RECALL)
