"""A second opinion on data that another controller made.

Our own probes are white, and show a short delay or lag if there is one. Another's dither may be slow or faint. So a
proposal must also hold on a model that allows for those, and its error bars reach as far as that model's do.

A fast plant under a slow load moves as a slow plant does, and only the input's effect tells them apart. So a proposal
must hold on both readings.

In a log with little feedback, inputs that are a row off look like a tick more or less of delay. Unless the user says
which it is, the proposal must bear both.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mflqr.episode.jobs import Evidence, Job, Knowledge
from mflqr.learning import estimator
from mflqr.learning.estimate import Estimate
from mflqr.learning.posterior import Posterior
from mflqr.safety import gate
from mflqr.safety.evidence import Assessor, Figure
from mflqr.safety.gate import Ruling, Verdict
from mflqr.theory.model import Array

NO_EFFECT_YET = 0.1  # the input's squared effect after one tick, against its largest, below which it seems delayed


class Wary:
    """The gains that it is given are for the usual posterior."""

    def __init__(self, job: Job, knowledge: Knowledge, usual: Posterior, rng: np.random.Generator) -> None:
        self._job = job
        self._knowledge = knowledge
        self._usual = usual
        self._rng = rng
        self._belief = self._refitted(with_loads=True)

    def _refitted(self, with_loads: bool) -> Posterior:
        pools = self._knowledge.pools
        stores = self._job.setup.stores
        estimates = {
            group: estimator.wary(pools[group], each, group, stores, self._rng, with_loads) or each
            for group, each in self._usual.estimates.items()
        }
        return replace(self._usual, estimates=estimates)

    def rule(self, current: Array, candidate: Array, ruling: Ruling) -> Ruling:
        """The gate's ruling, or one for a shorter step."""
        risk = self._job.setup.safety.risk
        why = ""
        while ruling.verdict is Verdict.CERTIFIED and (doubt := self._doubt(ruling.K, current)):
            if ruling.step is None or ruling.step <= gate.STEPS[-1]:
                return Ruling(Verdict.UNCERTAIN, doubt, candidate)
            ruling = gate.rule(self._usual, current, candidate, risk, ruling.step / 2)
            why = doubt
        return replace(ruling, reason=f"{ruling.reason}, since {why}") if why and ruling.step else ruling

    def _doubt(self, gain: Array, current: Array) -> str | None:
        posterior, (K, before) = self._translated(self._belief, gain, current)
        if not gate.holds(posterior, K, self._job.setup.safety.risk, before):
            return "the data cannot rule out a short delay that the best gain would not bear"
        if self._without_loads is not None:
            posterior, (K, before) = self._translated(self._without_loads, gain, current)
            if posterior.loop(before).is_stable() and not gate.holds(posterior, K, self._job.setup.safety.risk, before):
                return "the data cannot tell a slow load from a slow plant, which the best gain would not hold"
        later = [replace(self._usual, late=self._usual.late + 1)] * self._job.setup.learning.doubts_rows
        for other in (*later, *self._sooner):
            posterior, (K,) = self._translated(other, gain)
            if not posterior.loop(K).is_stable():
                return "the best gain is unstable if the log's inputs are a row off, which --input-shift 0 rules out"
        return None

    @cached_property
    def _without_loads(self) -> Posterior | None:
        """The model that puts all slow motion down to the plant, if the usual one has a slow load."""
        has_load = any(not np.array_equal(each.theta, each.plant) for each in self._usual.estimates.values())
        return self._refitted(with_loads=False) if has_load else None

    @cached_property
    def _sooner(self) -> list[Posterior]:
        """The model with a tick less of delay, if it has a delay that the log's rows may have made."""
        usual = self._usual
        regressors = self._usual.main.regressors
        on_inputs = regressors.blocks(usual.main.plant)[..., regressors.n : regressors.n + regressors.m]
        effects = (on_inputs**2).sum(axis=(0, 1, 3))
        if not (
            self._job.setup.learning.doubts_rows and regressors.lags and effects[0] < NO_EFFECT_YET * effects.max()
        ):
            return []
        return [replace(usual, estimates={group: _a_tick_sooner(each) for group, each in usual.estimates.items()})]

    def widened(self, evidence: Evidence, current: Array, start: Array, K: Array) -> Evidence:
        for other in (self._belief, *self._sooner):
            posterior, (before, at_first, after) = self._translated(other, current, start, K)
            assessor = Assessor(posterior, self._rng)
            evidence = replace(
                evidence,
                saving=_reaching(evidence.saving, assessor.saving(before, after)),
                saving_on_start=_reaching(evidence.saving_on_start, assessor.saving(at_first, after)),
            )
        return evidence

    def _translated(self, posterior: Posterior, *gains: Array) -> tuple[Posterior, list[Array]]:
        laws = tuple(self._usual.for_the_plant(gain, self._job.K) for gain in gains)
        posterior = replace(posterior, laws=laws)
        return posterior, [posterior.working(law) for law in laws]


def _reaching(usual: Figure | None, other: Figure) -> Figure | None:
    if usual is None or not np.isfinite(usual.error):
        return usual
    return Figure(usual.value, abs(other.value - usual.value) + max(usual.error, other.error))


def _a_tick_sooner(estimate: Estimate) -> Estimate:
    regressors = estimate.regressors
    inputs = slice(regressors.n, regressors.n + regressors.m)
    lags = regressors.lags
    shift = np.eye(1 + lags, k=1)
    shift[0, 0] = 1.0

    def moved(rows: Array) -> Array:
        blocks = regressors.blocks(rows).copy()
        blocks[..., : 1 + lags, inputs] = shift @ blocks[..., : 1 + lags, inputs]
        return np.concatenate([blocks.reshape(*rows.shape[:-1], -1), rows[..., -1:]], axis=-1)

    theta, errors, plant, plant_errors = map(
        moved, (estimate.theta, estimate.errors, estimate.plant, estimate.plant_errors)
    )
    return replace(estimate, theta=theta, errors=errors, plant=plant, plant_errors=plant_errors)
