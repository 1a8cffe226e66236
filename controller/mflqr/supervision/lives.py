"""Each gain's life, read back from the journal. Every reader of a run, and a run that carries on, learns it here."""

from collections.abc import Iterable
from dataclasses import replace

from mflqr.safety.gate import Verdict
from mflqr.supervision import journal
from mflqr.supervision.journal import Line
from mflqr.supervision.life import KEPT_GAINS, PENDING, TRUSTED, Stage
from mflqr.supervision.state import State

INTRODUCING = (Verdict.START, Verdict.CERTIFIED)  # the verdicts of lines on which a gain first appears


class Lives:
    def __init__(self, lines: Iterable[Line] = ()) -> None:
        # By number: the line that last applied it, with its trials, its `stage`, and its first verdict as `origin`.
        self.gains: dict[int, Line] = {}
        self.used: set[int] = set()  # the gains that have been in use
        self.first: Line | None = None
        self.last: Line | None = None
        self._applied: list[int] = []  # the gain in use, and the one before it
        self._of_line: dict[int, int] = {}  # the gain that each line is about
        for line in lines:
            self.add(line)

    @property
    def in_use(self) -> Line:
        return self.gains[self._applied[-1] if self._applied else min(self.gains)]

    def standing(self, shadow: bool) -> Line:
        """The gain in use. For a shadow run it is the last line if that is certified, which rests on all the data."""
        assert self.first is not None
        assert self.last is not None
        if not shadow:
            return self.in_use
        return self.gains[self.last["gain"] if self.last["verdict"] == Verdict.CERTIFIED else self.first["gain"]]

    def on_line(self, number: int) -> Line | None:
        """The gain that this line introduces, applies or gives a verdict on."""
        return self.gains.get(self._of_line.get(number, -1))

    def carried_on(self, state: State, shadow: bool) -> State:
        """The journal decides which gains there are, and their stages. A checkpoint's `state` adds only detail."""
        assert self.last is not None
        in_use = self.standing(shadow)
        accepted = in_use
        if in_use["stage"] == Stage.ON_TRIAL:
            against = self.on_line(in_use.get("against", -1))
            given = (life for life in self.gains.values() if life["stage"] in (*TRUSTED, Stage.DISTRUSTED))
            accepted = against if against and against["stage"] in TRUSTED else next(given, {})
        numbers = {*sorted(self.gains)[-KEPT_GAINS:], in_use["gain"], accepted.get("gain")}
        gains = {}
        for number, life in self.gains.items():
            if number in numbers or life["stage"] in (Stage.GIVEN, Stage.DISTRUSTED):
                gain = gains[number] = journal.gain_with_its_life(life)
                if (kept := state.gains.get(number)) is not None and kept.stage is gain.stage:
                    gains[number] = replace(gain, plan=kept.plan, evidence=kept.evidence or gain.evidence)
        lines = self.last["policy"] + 1
        return replace(state, gains=gains, accepted=accepted.get("gain", lines), start=min(gains), lines=lines)

    def add(self, line: Line) -> None:
        if "gain" not in line:
            line = line | self._as_the_releases_meant(line)
        self.first = self.first or line
        self.last = line
        number = line["gain"]
        if number is not None and (number not in self.gains or line["applied"]):
            earlier = self.gains.get(number, {"stage": Stage.GIVEN.value, "origin": line["verdict"]})
            self.gains[number] = {"stage": earlier["stage"], "origin": earlier["origin"]} | line
        elif "about" in line and number is not None:
            self.gains[number] = self.gains[number] | journal.trial_part(line)
        if number is not None and (line["applied"] or "about" in line or line["verdict"] in INTRODUCING):
            self._of_line[line["policy"]] = number
        if line["applied"]:
            self._applied = [*self._applied[-1:], number]
            self.used.add(number)
        if "withdraws" in line and self._applied[-1:] == [number] and len(self._applied) > 1:
            self.used.discard(self._applied.pop())
        for each, stage in line.get("stages", {}).items():
            if int(each) in self.gains:
                self.gains[int(each)] = self.gains[int(each)] | {"stage": stage}

    def forget_all_but(self, count: int) -> None:
        """Of the learned gains, so that a run of months takes bounded memory."""
        if len(self.gains) > 2 * count:
            kept = {*sorted(self.gains)[-count:], *self._applied}
            self.gains = {n: life for n, life in self.gains.items() if n in kept or life["origin"] != Verdict.CERTIFIED}
            self._of_line = {line: number for line, number in self._of_line.items() if number in self.gains}
            self.used &= self.gains.keys()

    def _as_the_releases_meant(self, line: Line) -> Line:
        """The `gain` and the `stages` of a line from before those fields. Going back gave a law a new number then."""
        verdict = line["verdict"]
        pending = next((number for number, gain in self.gains.items() if gain["stage"] in PENDING), None)
        if (about := line.get("about", line.get("withdraws"))) is not None:
            known = self._of_line.get(about)
            stage = {Verdict.PROVEN: Stage.PROVEN, Verdict.IN_DOUBT: Stage.ON_TRIAL}.get(verdict, Stage.WITHDRAWN)
            return {"gain": known, "stages": {} if known is None else {known: stage.value}}
        if line.get("action") == "reject" and pending is not None:
            return {"gain": None, "stages": {pending: Stage.WITHDRAWN.value}}
        if not (line["applied"] or verdict in INTRODUCING):
            return {"gain": None}

        same = (number for number in reversed(self.gains) if _law(self.gains[number]) == _law(line))
        own = int(line.get("approved") or line["policy"])
        number = own if verdict == Verdict.CERTIFIED else next(same, own)
        stage = Stage(self.gains.get(number, {}).get("stage", Stage.GIVEN))  # the first release had no trials
        if line.get("trial") == journal.BEGUN or (line["applied"] and stage not in TRUSTED):
            stage = Stage.ON_TRIAL
        elif verdict == Verdict.CERTIFIED and not line["applied"]:
            stage = Stage.WAITING if line.get("waiting") else Stage.CANDIDATE
        stages = {number: stage.value}
        if pending not in (None, number) and (line["applied"] or verdict == Verdict.CERTIFIED):
            stages[pending] = (Stage.FAILED if line.get("trial") == journal.FAILED else Stage.WITHDRAWN).value
        return {"gain": number, "stages": stages}


def standing(lines: list[Line], shadow: bool) -> Line:
    return Lives(lines).standing(shadow)


def _law(line: Line) -> tuple[object, ...]:
    return tuple(line.get(part) for part in ("F", "F_bar", "G", "G_bar"))
