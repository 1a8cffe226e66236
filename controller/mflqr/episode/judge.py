"""From what is known to a ruling on a candidate, with its evidence."""

from dataclasses import replace
from functools import cache

import numpy as np

from mflqr.episode import planning, reasons
from mflqr.episode.jobs import Evidence, Job, Knowledge, Outcome, Task
from mflqr.episode.refuge import refuge
from mflqr.episode.rival import Rival
from mflqr.episode.wary import Wary
from mflqr.errors import AssumptionError
from mflqr.learning.batch import Batch
from mflqr.learning.noise import LearnedNoise
from mflqr.learning.paper import Moments, algorithm_3_step
from mflqr.learning.posterior import Posterior
from mflqr.safety import gate
from mflqr.safety.baseline import certificate
from mflqr.safety.evidence import Assessor
from mflqr.safety.gate import Ruling, Verdict
from mflqr.safety.noise_check import check_noise
from mflqr.theory.classes import FROM_ASIDE, blocks_of
from mflqr.theory.model import Array

OFTEN_LATE, ALWAYS_LATE = 0.2, 0.95  # shares of inputs, between which a gain must hold both late and on time
WORTH_SAYING = 0.1  # the share of the cost that a history would save


def believed(job: Job, knowledge: Knowledge) -> Posterior:
    """Of all classes that have an estimate. One of odd devices takes part once its own data can certify a gain."""
    setup = job.setup
    known = job.setup.known
    classes = job.classes
    estimates = {group: each for group, each in knowledge.estimates.items() if job.sizes[group]}
    laws = (job.K, job.start, *(each.K for each in job.refuges), *([] if job.compared is None else [job.compared]))
    setpoints = job.setpoints
    labels = classes.of_agents(setup.agents)
    posterior = Posterior(
        estimates,
        job.sizes,
        estimates[job.largest_class].units.known(known),
        setup.registers,
        setup.shared,
        laws,
        LearnedNoise.of(knowledge.noise_sums, known.n, known.n + known.m) if knowledge.noise_sums else None,
        knowledge.delay,
        setup.stores,
        None if setpoints is None else {group: setpoints[labels == group] for group in estimates},
    )
    return replace(posterior, estimates={k: each for k, each in estimates.items() if _takes_part(job, posterior, k)})


def _takes_part(job: Job, posterior: Posterior, group: int) -> bool:
    in_use, start = (blocks_of(K, job.setup.known.m)[:, group] for K in (job.K, job.start))
    is_odd = job.classes.parents[group] == FROM_ASIDE and job.classes.names[group] not in job.setup.classes.names
    if not is_odd or group == job.largest_class or not np.allclose(in_use, start):
        return True
    alone = replace(posterior, estimates={group: posterior.estimates[group]})
    if alone.main.unexcited is not None:
        return False
    current = alone.working(job.K)
    try:
        return gate.holds(alone, (current + alone.optimum(current)) / 2, job.setup.safety.risk)
    except AssumptionError:
        return False


def judge(
    job: Job, outcome: Outcome, moments: Moments | None, recent: Batch | None, rng: np.random.Generator
) -> Outcome:
    """`recent` holds the largest class's latest samples, in the plant's units."""
    setup = job.setup
    knowledge = outcome.knowledge
    posterior = believed(job, outcome.knowledge)
    assessor = Assessor(posterior, rng)
    current = posterior.working(job.K)
    start = posterior.working(job.start)
    rival = Rival(job, posterior, knowledge.incumbent, rng) if knowledge.incumbent and setup.shadow else None
    other = rival.identified() if rival else None
    if rival and rival.is_compared:
        current = rival.gain
        assessor.doubt(current, rival.draws)
    elif setup.shadow:
        current = start
    misfit = reasons.misfit(setup, knowledge, posterior, OFTEN_LATE)
    evidence = Evidence(
        posterior.main.ticks, job.agents, assessor.radius(current), assessor.cost(current), misfit, other
    )
    evidence = replace(evidence, driver=rival.driver() if rival else None)
    outcome = replace(outcome, evidence=evidence, notes=(*outcome.notes, *filter(None, [misfit])))
    if evidence.radius_before.value >= 1 and not setup.shadow:
        outcome = replace(outcome, refuge=refuge(posterior, job.K, job.refuges, setup.safety.risk))
    if (refusal := (rival and rival.lack_of_dither()) or _lack_of_data(job, posterior)) is not None:
        return replace(outcome, ruling=Ruling(Verdict.TOO_LITTLE_EXCITATION, refusal, job.K))

    # The primal and dual updates run to their fixed point on the estimate, since they cost no data.
    try:
        best = posterior.optimum(current)
    except AssumptionError as error:
        return replace(outcome, ruling=Ruling(Verdict.UNSTABLE, f"on the estimate, {error}", job.K))

    finding = standing = knowledge.noise
    if recent is not None and posterior.noise is None:
        finding = check_noise(certificate(posterior, best)[0], recent, standing)
    outcome = replace(outcome, knowledge=replace(knowledge, noise=finding))
    wary = Wary(job, knowledge, posterior, rng) if setup.shadow else None
    is_void = finding is not None and finding.understated

    @cache
    def current_holds() -> bool:
        return not is_void and gate.holds(posterior, current, setup.safety.risk, start)

    if finding and finding.understated:
        verdict = Verdict.NOISE_CONTRADICTED if finding.sure else Verdict.UNCERTAIN
        ruling = Ruling(verdict, finding.text, best)
    elif job.task is Task.CHECK and current_holds():
        return replace(outcome, baseline=certificate(posterior, current))
    else:
        ruling = _rule(
            job, knowledge, posterior, current, _candidate(posterior, current, best, moments), evidence, wary
        )
        outcome = replace(outcome, notes=(*outcome.notes, finding.text)) if finding and not standing else outcome
        if ruling.verdict is Verdict.UNCERTAIN and rival is not None:
            ruling = replace(ruling, reason=f"{ruling.reason}; {rival.advice()}")

    K = ruling.K
    passed = ruling.verdict is Verdict.CERTIFIED
    prospect = assessor.saving(current, best)
    evidence = replace(
        evidence,
        radius=assessor.radius(K),
        cost=assessor.cost(K),
        saving=assessor.saving(current, K),
        saving_on_start=None
        if current is not start and setup.shadow and not setup.start.any()
        else assessor.saving(start, K),
        saving_with_history=_saving_with_history(job, posterior, best) if passed else None,
        accuracy=assessor.accuracy(K, best),
        uncertainty=assessor.uncertainty,
        prospect=prospect.value + prospect.error,
        doubts=assessor.doubts(best),
    )
    if wary is not None and passed:
        evidence = wary.widened(evidence, current, start, K)
    if evidence.saving_with_history is not None:
        outcome = replace(outcome, notes=(*outcome.notes, reasons.history(evidence.saving_with_history)))
    compared = start if job.compared is None else posterior.working(job.compared)
    rescue = planning.is_rescue(setup, evidence, job.growing)
    plan = planning.plan(posterior, current, K, compared, evidence, rescue) if passed else None
    chance = assessor.chance_of_saving(current, K)
    saving = evidence.saving.value if evidence.saving else 0.0
    if plan and not setup.shadow and not planning.is_worth_a_trial(plan, saving, chance, bool(misfit)):
        reason = "the saving that can be certified so far is too slight or unsure to try"
        plan = None
        ruling = Ruling(Verdict.UNCERTAIN, reason, K)
    in_use = K if plan else current if current_holds() else None
    baseline = None if in_use is None else certificate(posterior, in_use)
    ruling = replace(ruling, K=posterior.for_the_plant(K, job.K))
    return replace(outcome, ruling=ruling, baseline=baseline, evidence=evidence, plan=plan)


def _lack_of_data(job: Job, posterior: Posterior) -> str | None:
    """Why these data can support no candidate at all."""
    for group, size in enumerate(job.sizes):
        if size and group not in posterior.estimates and job.classes.parents[group] != FROM_ASIDE:
            return f"too few ticks so far of the class {job.classes.names[group]}"
    for estimate in posterior.estimates.values():
        if estimate.unexcited is not None:
            return reasons.unexcited(job.setup, estimate.unexcited)
    if job.setup.learning.learn_noise and posterior.noise is None:
        return "too few ticks so far to learn the noise"
    return None


def _rule(
    job: Job,
    knowledge: Knowledge,
    posterior: Posterior,
    current: Array,
    candidate: Array,
    evidence: Evidence,
    wary: Wary | None,
) -> Ruling:
    rescue = planning.is_rescue(job.setup, evidence, job.growing)
    risk = job.setup.safety.risk
    reach = 1.0 if rescue else planning.within_reach(posterior, current, candidate, job.reach)
    ruling = gate.rule(posterior, current, candidate, risk, reach)
    if wary is not None and ruling.verdict is Verdict.CERTIFIED:
        ruling = wary.rule(current, candidate, ruling)
    if ruling.verdict is Verdict.CERTIFIED and OFTEN_LATE < knowledge.late_share < ALWAYS_LATE:
        law = posterior.for_the_plant(ruling.K, job.K)
        other = replace(posterior, late=knowledge.late - posterior.late, laws=(law,))
        if not gate.holds(other, other.working(law), risk):
            return Ruling(Verdict.UNCERTAIN, "the candidate does not hold for both late and timely inputs", ruling.K)
    return ruling


def _candidate(posterior: Posterior, current: Array, best: Array, moments: Moments | None) -> Array:
    """Algorithm 3 cannot start from an unstable gain, or allow for a misfit. The optimum then stands in for it."""
    if moments is None or not posterior.is_the_papers:
        return best
    step = algorithm_3_step(posterior.plant, posterior.feedback(current), moments)
    return best if step is None else posterior.with_feedforward(step[1])


def _saving_with_history(job: Job, posterior: Posterior, best: Array) -> float | None:
    """What a law that sees the whole model would save on the best that is allowed, if that is worth saying."""
    if not posterior.hides or job.setup.learning.history == "auto":
        return None
    registers = posterior.registers.with_history("auto")
    allowed = registers.refitted(posterior.for_the_plant(best, job.K))
    free = replace(posterior, registers=registers, laws=(allowed,))
    before = free.working(allowed)
    plants = free.predictors(gate.COST_DRAWS)
    try:
        savings = 1 - free.costs(plants, free.optimum(before)) / free.costs(free.under(plants, before), before)
    except AssumptionError:
        return None
    low, usual = np.quantile(np.nan_to_num(savings, nan=0.0, neginf=0.0), [0.25, 0.5])
    return float(usual) if low > WORTH_SAYING else None
