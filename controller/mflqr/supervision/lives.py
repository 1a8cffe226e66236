"""Each gain's life, read back from the journal. Every reader of a run, and a run that carries on, learns it here."""

from collections.abc import Iterable
from dataclasses import replace

from mflqr.supervision import journal
from mflqr.supervision.journal import Line
from mflqr.supervision.life import KEPT_GAINS, PENDING, TRUSTED, Stage
from mflqr.supervision.state import State
from mflqr.supervision.verdicts import Verdict

USERS_GAINS = 4  # the latest starts and fallbacks that are kept in mind, beside the first
LEARNED = (*PENDING, Stage.PROVEN)  # stages of a learned gain that may drive, or soon
INTRODUCING = (Verdict.START, Verdict.CERTIFIED)  # the verdicts of lines on which a gain first appears


class Lives:
    def __init__(self, lines: Iterable[Line] = ()) -> None:
        # By number: the line that last applied it, with its trials, its `stage`, and its first verdict as `origin`.
        self.gains: dict[int, Line] = {}
        self.used: set[int] = set()  # the gains that have been in use
        self.first: Line | None = None
        self.last: Line | None = None
        self.last_judged: Line | None = None  # the last on which the gate has ruled
        self.grouping: Line | None = None  # the last that gives the classes
        self.orders: Line = {}  # those that stand: `paused`, `held` and `released`, as far as the lines tell
        self._accepted: int | None = None
        self._sources: dict[int, dict[str, int]] = {}  # by gain: the lines that introduced, applied and judged it
        self._applied: list[int] = []  # the gain in use, and the one before it
        self._of_line: dict[int, int] = {}  # the gain that each line is about
        for line in lines:
            self.add(line)

    @property
    def in_use(self) -> Line:
        return self.gains[self._applied[-1] if self._applied else min(self.gains)]

    @property
    def accepted(self) -> Line | None:
        """The gain that drives outside a trial. None if the journal does not have it yet."""
        in_use = self.in_use
        if in_use["stage"] in (*TRUSTED, Stage.DISTRUSTED):
            return in_use
        against = self.on_line(in_use.get("against", -1)) if self._accepted is None else self.gains.get(self._accepted)
        given = (life for life in self.gains.values() if life["stage"] in (Stage.GIVEN, Stage.DISTRUSTED))
        return against if against and against["stage"] in TRUSTED else next(given, None)

    @property
    def rests_on(self) -> list[int]:
        """The numbers of the lines from which the latest gains, and all that may yet drive, can be read again."""
        numbers = {line for number in self._kept(KEPT_GAINS) for line in self._sources.get(number, {}).values()}
        return sorted(numbers | {line["policy"] for line in (self.first, self.last_judged, self.grouping) if line})

    def standing(self, shadow: bool) -> Line:
        """The gain in use. For a shadow run it is the last line if that is certified, which rests on all the data."""
        assert self.last is not None
        if not shadow:
            return self.in_use
        return self.gains[self.last["gain"] if self.last["verdict"] == Verdict.CERTIFIED else min(self.gains)]

    def on_line(self, number: int) -> Line | None:
        """The gain that this line introduces, applies or gives a verdict on."""
        return self.gains.get(self._of_line.get(number, -1))

    def carried_on(self, state: State, shadow: bool, lines: int) -> State:
        """The journal decides which gains there are, and their stages. A checkpoint's `state` adds only detail.

        `lines` is the number of the next line.
        """
        in_use = self.standing(shadow)
        accepted = in_use if shadow else self.accepted or {}
        numbers = {*sorted(self.gains)[-KEPT_GAINS:], in_use["gain"], accepted.get("gain")}
        gains = {}
        for number, life in self.gains.items():
            if number in numbers or life["stage"] in (Stage.GIVEN, Stage.DISTRUSTED):
                gain = gains[number] = journal.gain_with_its_life(life)
                if (kept := state.gains.get(number)) is not None and kept.stage is gain.stage:
                    gains[number] = replace(gain, plan=kept.plan, evidence=kept.evidence or gain.evidence)
        state = replace(state, **self.orders)
        return replace(state, gains=gains, accepted=accepted.get("gain", lines), start=min(gains), lines=lines)

    def add(self, line: Line) -> None:
        if "gain" not in line:
            line = line | self._as_the_releases_meant(line)
        self.first = self.first or line
        self.last = line
        self.last_judged = line if "episode" in line else self.last_judged
        self.grouping = line if "grouping" in line else self.grouping
        if (number := line["gain"]) is not None:
            self._add_to_a_life(number, line)
        self._set_stages(line.get("stages", {}))
        if "standing" in line:
            self.settle(line["standing"])

    def settle(self, standing: Line) -> None:
        """Take how things stood, whatever lines have been lost. A gain whose own line is lost cannot drive."""
        self._set_stages(standing["stages"])
        self._accepted = standing["accepted"]
        self.orders = {key: standing[key] for key in ("paused", "held")} | {"released": tuple(standing["released"])}
        if not self._applied:  # as in a shadow run
            return
        tried = [number for number, life in self.gains.items() if life["stage"] == Stage.ON_TRIAL]
        given = [number for number, life in self.gains.items() if life["stage"] == Stage.GIVEN]
        accepted = [number for number in self.gains if number == self._accepted]
        in_use = next(iter([*tried[-1:], *accepted, *given]), self._applied[-1])
        if in_use != self._applied[-1]:
            self._applied = [self._applied[-1], in_use]

    def retreat(self) -> None:
        """It is not known what became of the learned gains that could drive. So each needs an order and a trial."""
        doubted = {str(n): Stage.WITHDRAWN.value for n, life in self.gains.items() if life["stage"] in LEARNED}
        self._set_stages(doubted)
        self._applied = [n for n, life in self.gains.items() if life["stage"] in (Stage.GIVEN, Stage.DISTRUSTED)][:1]
        self._accepted = None
        self.orders |= {"held": True} if doubted else {}

    def forget_all_but(self, count: int) -> None:
        """Of the learned gains, so that a run of months takes bounded memory."""
        if len(self.gains) > 2 * count + USERS_GAINS:
            kept = self._kept(count)
            self.gains = {number: life for number, life in self.gains.items() if number in kept}
            self._sources = {number: self._sources[number] for number in self.gains}
            self._of_line = {line: number for line, number in self._of_line.items() if number in kept}
            self.used &= kept

    def _kept(self, count: int) -> set[int]:
        users = [number for number, life in self.gains.items() if life["origin"] in (Verdict.START, Verdict.FALLBACK)]
        proven = [number for number, life in self.gains.items() if life["stage"] == Stage.PROVEN]
        in_use = [*self._applied, *filter(None, [self._accepted])]
        return {*sorted(self.gains)[-count:], *users[:1], *users[-USERS_GAINS:], *proven[-2:], *in_use}

    def _add_to_a_life(self, number: int, line: Line) -> None:
        sources = self._sources.setdefault(number, {"introduced": line["policy"]})
        if number not in self.gains or line["applied"]:
            is_its_own = line["applied"] or line["verdict"] in INTRODUCING or "standing" not in line
            stage = Stage.GIVEN if is_its_own else Stage.WITHDRAWN  # until a standing says otherwise
            earlier = self.gains.get(number, {"stage": stage.value, "origin": line["verdict"]})
            self.gains[number] = {"stage": earlier["stage"], "origin": earlier["origin"]} | line
        elif "about" in line:
            self.gains[number] = self.gains[number] | journal.trial_part(line)
            sources[line["verdict"]] = line["policy"]
        if line["applied"] or "about" in line or line["verdict"] in INTRODUCING:
            self._of_line[line["policy"]] = number
        if line["applied"]:
            self._applied = [*self._applied[-1:], number]
            self.used.add(number)
            sources["applied"] = line["policy"]
        if "withdraws" in line and self._applied[-1:] == [number] and len(self._applied) > 1:
            self.used.discard(self._applied.pop())
            sources["withdrawn"] = line["policy"]

    def _set_stages(self, stages: Line) -> None:
        for each, stage in stages.items():
            if (life := self.gains.get(int(each))) is not None and life["stage"] != stage:
                self.gains[int(each)] = life | {"stage": stage}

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
