"""From the plausible plants to a ruling on a candidate, with its evidence. Gains are in working units."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np

from mflqr.design import figures, gate
from mflqr.design.form import blind_to_whole_turns
from mflqr.design.plausible import Plausible
from mflqr.design.pricing import prices
from mflqr.design.step import Design
from mflqr.episode import doubts, planning, reasons
from mflqr.episode.baseline import Certificate, certificate, lyapunov_pair
from mflqr.episode.jobs import Evidence, Job, Outcome, Task
from mflqr.episode.noise_check import check_noise
from mflqr.episode.other_controller import Watched
from mflqr.identify import grouping
from mflqr.identify.belief import resolution
from mflqr.identify.excitation import excitation
from mflqr.identify.likeness import LEAST_AGENTS
from mflqr.identify.paper import algorithm_3_step
from mflqr.supervision.life import Plan
from mflqr.supervision.verdicts import Ruling, Verdict
from mflqr.theory.classes import FROM_ASIDE
from mflqr.theory.figure import Figure
from mflqr.theory.model import Array, padded

WORTH_SAYING = 0.1  # the share of the cost that a history would save
CHECKED_TICKS = 300  # the latest, whose residuals are held against the declared noise
LATELY, LEAST_PROBED = 300, 80  # the latest ticks, and how many of them must have had probes before a new gain is tried


def judge(job: Job, outcome: Outcome, plausible: Plausible) -> Outcome:
    case = _Case(job, outcome, plausible)
    evidence = case.evidence_on_the_gain_in_use()
    if (refusal := case.lack_of_data()) is not None:
        return replace(outcome, ruling=refusal, evidence=evidence)
    outcome = _with_notes(replace(outcome, evidence=evidence), evidence.misfit, reasons.slow(job.setup, evidence))

    finding = standing = outcome.knowledge.noise
    # A coarse sensor's error comes and goes with the state, and would pass for noise that grows with it.
    is_coarse = resolution(plausible.belief.record).any() and not job.setup.known.noise.any()
    if not (job.setup.learning.learn_noise or is_coarse) and (optimum := case.design.optimum) is not None:
        record, layout = plausible.belief.record, plausible.belief.layout
        latest = plausible.belief.samples.latest(min(CHECKED_TICKS, max(record.ticks - record.changed, 1)))
        P, D = lyapunov_pair(layout, optimum.plant, optimum.on_the_state, layout.largest)
        finding = check_noise(layout.known.of_class(layout.largest), P, D, latest)
        outcome = replace(outcome, knowledge=replace(outcome.knowledge, noise=finding))
    if finding and finding.understated:  # no gain has a certificate then
        return replace(
            outcome,
            ruling=Ruling(Verdict.NOISE_CONTRADICTED if finding.sure else Verdict.UNCERTAIN, finding.text, job.K),
        )
    outcome = _with_notes(outcome, finding.text if finding and not standing else None)

    # A loop can grow although its model is stable, as when inputs are lost on the way. A better gain is then sought.
    if job.task is Task.CHECK and not job.growing and case.certificate_in_use is not None:
        return replace(outcome, baseline=case.certificate_in_use)
    return case.ruled_on(outcome)


class _Case:
    def __init__(self, job: Job, outcome: Outcome, plausible: Plausible) -> None:
        self._job, self._setup, self._plausible, self._likeness = job, job.setup, plausible, outcome.likeness
        self._layout = plausible.belief.layout
        self._excitation = excitation(plausible.belief.record, job.setup.registers, job.setup.learning.probe)
        self._watched = Watched(job, plausible, self._excitation) if job.setup.shadow else None
        self._current = plausible.start if job.setup.shadow else self._layout.working(job.K)
        if self._watched and self._watched.is_compared:
            self._current = self._watched.gain
        self.design = Design(
            plausible,
            plausible.start if job.setup.shadow and plausible.start.any() else self._current,
            job.setup.learning.structure == "pid",
        )

    @cached_property
    def certificate_in_use(self) -> Certificate | None:
        is_held = self._plausible.fresh.under(self._current).holds.all() or self._layout.stores
        return (
            certificate(self._plausible, self._current) if is_held and self._plausible.proved(self._current) else None
        )

    def evidence_on_the_gain_in_use(self) -> Evidence:
        plausible, watched = self._plausible, self._watched
        cost = figures.cost(plausible, self._current)
        return Evidence(
            plausible.belief.record.ticks,
            self._job.agents,
            figures.radius(plausible, self._current),
            watched.with_its_doubt(cost) if watched else cost,
            reasons.misfit(self._setup, self._job.knowledge, plausible),
            watched.identified() if watched else None,
            watched.driver() if watched else None,
            time_constant=figures.time_constant(plausible),
            dead_time=reasons.dead_time(plausible) or None,
        )

    def lack_of_data(self) -> Ruling | None:
        """Why these data can support no candidate at all."""
        job, plausible, reason = self._job, self._plausible, None
        missing = [
            k
            for k, size in enumerate(job.sizes)
            if size and not self._layout.sizes[k] and job.classes.parents[k] != FROM_ASIDE
        ]
        if (still := self._excitation.still) is not None:
            reason = reasons.pure_feedback(self._setup, still, self._excitation.moves)
        elif missing:
            reason = f"too few ticks so far of the class {job.classes.names[missing[0]]}"
        elif self._setup.learning.learn_noise and plausible.belief.noise is None:
            reason = "too few ticks so far to learn the noise"
        if reason is not None:
            return Ruling(Verdict.TOO_LITTLE_EXCITATION, self._with_advice(reason), job.K)
        if not plausible.shows_an_effect:
            reason = "the inputs' effect does not yet stand out from the noise"
        elif self._contradicts_the_start:
            reason = "the start would not hold the plants that fit the data so far, and yet it holds this one"
        return None if reason is None else Ruling(Verdict.UNCERTAIN, self._with_advice(reason), job.K)

    def ruled_on(self, outcome: Outcome) -> Outcome:
        """Put the candidates to the gate, and plan the trial of the first that passes."""
        assert outcome.evidence is not None
        plausible, job, current = self._plausible, self._job, self._current
        is_learned = not (self._setup.shadow or np.array_equal(current, plausible.start))
        lacks_margins = is_learned and plausible.lacks_margins(current)
        ruling, aim = self._first_to_pass(plausible.start if lacks_margins else current)
        K, plan = ruling.K, None
        evidence = self._with_candidate(outcome.evidence, K)
        if ruling.verdict is Verdict.CERTIFIED:
            compared = plausible.start if job.compared is None else self._layout.working(job.compared)
            plan = planning.plan(
                plausible, current, K, compared, evidence, planning.is_rescue(self._setup, evidence, job.growing)
            )
            if lacks_margins and not plan.refines and gate.is_dearer(plausible, K, current):
                plan, outcome = None, replace(outcome, lacks_margins=True)
                ruling = Ruling(Verdict.POSTPONED, "a law with the margins can be tried only against the start", K)
            elif self._is_stale and not (plan.rescue or plan.refines):
                plan, outcome = None, replace(outcome, lacks_margins=lacks_margins)
                ruling = Ruling(Verdict.POSTPONED, "little was probed lately, and the plant may have changed since", K)
            elif not (self._setup.shadow or lacks_margins) and (reason := self._why_not_to_try(plan, K, evidence)):
                plan, ruling = None, Ruling(Verdict.UNCERTAIN, reason, K)
            else:
                evidence = self._of_a_certified_gain(evidence, K)
        elif lacks_margins:
            outcome = replace(outcome, lacks_margins=True)
        if ruling.verdict is Verdict.UNCERTAIN:
            ruling = replace(ruling, reason=self._with_advice(ruling.reason))
        ruling = replace(ruling, K=self._layout.for_the_plant(K, job.K))
        if self._setup.shadow:
            return replace(outcome, ruling=ruling, evidence=evidence, plan=plan)
        evidence = replace(evidence, prospect=self._prospect(K if plan else current, aim, evidence))
        baseline = certificate(plausible, K) if plan else self.certificate_in_use
        return replace(
            outcome,
            ruling=ruling,
            baseline=baseline,
            evidence=evidence,
            plan=plan,
            next_prices=prices(plausible, K) if plan and self._setup.learning.probe is None else None,
        )

    def _first_to_pass(self, to_beat: Array) -> tuple[Ruling, Array | None]:
        """The gate's ruling on that one, or else on the best; and the best, at which learning aims."""
        plausible, room = self._plausible, doubts.room(self._setup)
        rulings: list[Ruling] = []
        turns = self._setup.states.turns
        for designed in chain(
            self._as_in_the_paper(),
            self.design.candidates(self._job.failed_trials, self._setup.safety.rate is not None),
        ):
            candidate = designed if turns is None else blind_to_whole_turns(self._layout, designed, turns > 0)
            if (ruling := gate.rule(plausible, candidate, room)).verdict is Verdict.CERTIFIED:
                if gate.is_dearer(plausible, candidate, to_beat):
                    ruling = Ruling(
                        Verdict.COSTLIER, "the candidate is expected to cost more than the gain in use", candidate
                    )
                return ruling, self.design.robust.gain if rulings and self.design.robust else candidate
            rulings.append(ruling)
        if not rulings:
            return Ruling(Verdict.UNSTABLE, "no gain was found that holds the estimated plant", self._current), None
        return rulings[0], self.design.robust.gain if self.design.robust else None

    def _as_in_the_paper(self) -> Iterator[Array]:
        """One step of Algorithm 3. It cannot start from an unstable gain, allow for a misfit, or keep margins."""
        moments, known = self._job.knowledge.moments, replace(self._setup.known, agents=self._job.agents)
        is_plain = self._plausible.belief.is_of_first_order and not (
            self._plausible.centre.late or self._setup.registers.held
        )
        applies = is_plain and self._setup.safety.margins is None
        if moments and applies and (found := algorithm_3_step(known, self._job.K[..., : known.n], moments)):
            yield self.design.completed(self._layout.working(padded(found[1], self._setup.registers.width)))

    def _with_advice(self, reason: str) -> str:
        return reason if self._watched is None else f"{reason}; {self._watched.advice()}"

    def _with_candidate(self, evidence: Evidence, K: Array) -> Evidence:
        plausible, optimum = self._plausible, self.design.optimum
        has_no_start = self._current is not plausible.start and self._setup.shadow and not self._setup.start.any()
        saving = figures.saving(plausible, self._current, K)
        is_free = optimum is not None and self._setup.learning.structure != "pid"
        return replace(
            evidence,
            radius=figures.radius(plausible, K),
            cost=figures.cost(plausible, K),
            saving=self._watched.with_its_doubt(saving, 1 - saving.value) if self._watched else saving,
            saving_on_start=None if has_no_start else figures.saving(plausible, plausible.start, K),
            accuracy=figures.accuracy(plausible, K, optimum) if is_free and optimum else None,
            uncertainty=float(plausible.fresh.under(K).T.std(axis=0).max()),
        )

    def _prospect(self, gain: Array, aim: Array | None, evidence: Evidence) -> float:
        """What ample data would save on this gain. No model shows what a further class would save."""
        if aim is None or self._may_need_a_class or self._setup.learning.probe is not None:
            return np.inf
        known = figures.saving(self._plausible, gain, aim).value
        if not np.isfinite(known):
            return np.inf
        accuracy = evidence.accuracy if aim is self.design.the_papers and self._plausible.belief.is_large else None
        # A descent on a large plant is slow. Its excess cost is a bound at 95%, about twice what is to be expected.
        return max(known, 0.0) + (accuracy.excess_cost / 2 if accuracy else self.design.left_to_learn(aim))

    def _of_a_certified_gain(self, evidence: Evidence, K: Array) -> Evidence:
        plausible = self._plausible
        margins, of_start = (figures.loop_figures(plausible, gain) for gain in (K, plausible.start))
        return replace(
            evidence, margins=margins, margins_of_start=of_start, saving_with_history=self._saving_with_history(K)
        )

    def _saving_with_history(self, K: Array) -> float | None:
        """What a law with all of the history would save on the best that is allowed. Of a PID it is always said."""
        learning, belief = self._setup.learning, self._plausible.belief
        is_pid = learning.structure == "pid"
        if not is_pid and (learning.history == "auto" or (belief.is_of_first_order and not self._job.knowledge.delay)):
            return None
        registers = self._setup.registers.with_history("auto")
        layout = replace(self._layout, registers=registers)
        K, start = (
            layout.working(registers.refitted(self._layout.for_the_plant(each, self._job.K)))
            for each in (K, self._plausible.start)
        )
        free = Design(replace(self._plausible, belief=replace(belief, layout=layout), start=start), K, False)
        saving = 1 - free.best_known(K) / self.design.best_known(
            self._layout.working(
                self._setup.registers.refitted(layout.for_the_plant(K, registers.refitted(self._job.K)))
            )
        )
        return max(saving, 0.0) if np.isfinite(saving) and (is_pid or saving > WORTH_SAYING) else None

    @property
    def _contradicts_the_start(self) -> bool:
        """Only growth under the start can discredit it. So a gain that seems unstable too gives way to it first."""
        plausible = self._plausible
        if self._setup.shadow or not plausible.trusts_the_start or plausible.agrees_with_the_start:
            return False
        if np.array_equal(self._current, plausible.start):
            return not self._job.growing
        return not plausible.likeliest.under(self._current).holds_the_drift[0]

    @property
    def _is_stale(self) -> bool:
        """As after a long trial. Feedback alone would not have shown a change. Given probes go on in a trial."""
        probed, learning = self._plausible.belief.record.probed, self._setup.learning
        is_priced = learning.probe is None and learning.method != "paper"
        is_a_check = self._job.task is not Task.EPISODE
        if is_a_check and self._job.failed_trials:  # it has no newer probes than the gain that has failed
            return is_priced
        can_wait = self._job.is_probing or is_a_check
        return is_priced and can_wait and probed[-LATELY:].sum() < min(LEAST_PROBED, probed.sum() / 2)

    @property
    def _may_need_a_class(self) -> bool:
        odd = np.isin(np.arange(self._setup.agents), self._job.odd)
        may_regroup = not self._setup.declares_classes and self._setup.learning.method != "paper"
        return may_regroup and grouping.may_need_a_class(self._job.knowledge.responses, odd, self._job.classes)

    @property
    def _may_hide_an_odd_agent(self) -> bool:
        """A model needs fewer ticks than it takes to tell each agent's own response from the rest's."""
        if self._likeness is None:
            return self._job.agents >= LEAST_AGENTS
        is_known = (self._likeness.homes >= 0) | self._likeness.odd
        return not np.delete(is_known, self._job.odd).all()

    def _why_not_to_try(self, plan: Plan, K: Array, evidence: Evidence) -> str | None:
        may_hide = evidence.ticks < self._setup.learning.episode_ticks and self._may_hide_an_odd_agent
        is_early = self._setup.learning.grows and evidence.ticks < planning.EARLY_TICKS
        if is_early and not plan.rescue and (may_hide or self._may_need_a_class):
            return "the probes have yet to show whether the agents are alike"  # the start's higher cost pays for those
        olds, news = (self._plausible.fresh.under(gain).costs for gain in (self._current, K))
        if planning.is_worth_a_trial(
            plan, evidence.saving or Figure(0.0, np.inf), float(np.mean(news < olds)), is_early
        ):
            return None
        return "the saving that can be certified so far is too slight or unsure to try"


def _with_notes(outcome: Outcome, *notes: str | None) -> Outcome:
    return replace(outcome, notes=(*outcome.notes, *filter(None, notes)))
