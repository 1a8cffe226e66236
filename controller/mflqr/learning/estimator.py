"""The estimator: one ARX model for each class, from every episode's data under any policy.

Its method is iterated feasible generalised least squares on x⁺ = Θ z + e, with z as in `theory.arx`.

    weigh the new samples ─▶ choose the model's terms ─▶ fit them and the noise in turn ─▶ draw their errors

Weights depend on the additive noise, which is not known at first. So samples stay *loose*, and are
weighed afresh at each update, until there are enough to fix that noise. They are then folded into
the sums and dropped, which bounds the memory.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from mflqr.learning import order
from mflqr.learning.batch import Batch
from mflqr.learning.estimate import DRAWS, Estimate
from mflqr.learning.gram import Gram
from mflqr.learning.pool import FOLD_TICKS, Pool, Sums, times
from mflqr.learning.solver import Solver
from mflqr.learning.structure import Structure
from mflqr.learning.weighting import Disturbance, Pass, by_direction, by_size, shrinkage, weighed
from mflqr.theory.model import MEAN, Array, Known, Mask, diagonal
from mflqr.theory.units import Units

NOISE_MEMORY = 2000  # ticks; older ones no longer count towards the additive noise
MAX_PASSES = 12
SETTLED = 0.1  # passes end when the noise moves by less than this share of the residuals' covariance
UNMOVED = 1e-11  # a direction with this share of the regressors' energy, or less, was not excited
SURPRISE = 1e-4  # how unlikely new data must be under the old before the old are discounted
SPELL = 10  # ticks over which scores are summed under a model with memory, which may leave some colour over
WARM_AVERAGES = 40  # ticks after a break, by which the averages have mostly forgotten how they began
WHOLE_PAST = 0.75  # ticks that lack some of their lags are left out, if this share of a batch remains
WHOLE_AGENTS = 0.6  # and likewise an agent's samples after a gap of its own
LEAST_KEPT = (
    0.5  # of old data under a model with memory, whose misfit changes with the gain although the plant does not
)


@dataclass(frozen=True, eq=False)
class Update:
    pool: Pool
    recent: Batch  # the samples that were weighed, in working units
    estimate: Estimate | None  # None while there are too few ticks
    kept: float = 1.0  # the share of old information that the new data left standing

    @property
    def folded(self) -> bool:
        """Whether the recent samples are now in the sums, and will not come again."""
        return self.pool.loose is None


@dataclass(frozen=True, eq=False)
class _Fit:
    plant: Array
    theta: Array
    own: Disturbance
    common: Disturbance
    last: Pass
    old: Sums | None  # as far as they still stand
    kept: float


def typical_units(batch: Batch) -> Units:
    """Each signal's median RMS over the ticks on which it is not zero."""
    signals = batch.regressors.signals
    n = batch.regressors.n
    first = batch.group * batch.regressors.block
    squares = (batch.masked(batch.deviation[..., :signals]) ** 2).sum(axis=1) / batch.counts[:, None]
    squares += batch.common[:, first : first + signals] ** 2
    squares[:, :n] += (batch.masked(batch.x_next) ** 2).sum(axis=1) / batch.counts[:, None]
    sizes = [np.median(column[column > 0]) if column.any() else 1.0 for column in squares.T]
    return Units.near(np.sqrt(sizes), n)


def update(pool: Pool, batch: Batch, known: Known, rng: np.random.Generator, stores: Sequence[int] = ()) -> Update:
    """Add a class's batch, in the plant's units, and estimate from everything so far.

    `known.agents` is the size of the class. The columns of `stores` are known, and stay as they start.
    """
    pool = replace(pool, last=batch.at(np.array([-1])))
    loose = batch.heard().scaled(1 / pool.units.sizes)
    loose = loose if pool.loose is None else pool.loose.followed_by(loose)
    known = pool.units.known(known)
    old = pool.sums
    batch = loose
    n = known.n
    width = known.n + known.m

    excitation = _excitation(batch) + (old.excitation if old else 0.0)
    least = order.first_order(pool.regressors, batch.group, _moving(excitation, known), stores)
    active = least.free[0, pool.regressors.present(batch.group)]
    ticks = batch.ticks + (old.ticks if old else 0.0)
    differences = float((batch.counts - 1).sum()) + (old.differences if old else 0.0)
    freedom = min(ticks - width - 1, differences - width if active[:width].any() else np.inf) - n + 1
    full = loose.ticks >= max(FOLD_TICKS, 3 * (2 * width + 1))
    if freedom < 3 or not batch.ticks:
        return Update(replace(pool, loose=None if full else loose), batch, None)

    whole = with_whole_past(batch)
    structure, gram, own, common = _structure(whole, known, least, old, stores)
    batch = whole if structure.has_memory else batch
    fit = _fit(pool.by_direction, batch, known, structure, old, own, common, MAX_PASSES)
    if fit.old is not None and old is not None:
        ticks = ticks - old.ticks + fit.old.ticks
        differences = differences - old.differences + fit.old.differences
    sums = _summed(fit, batch, pool.by_direction, gram, rng, excitation, ticks, differences)
    estimate = _estimate(pool, known, replace(structure, plant=fit.plant), sums, rng)
    estimate = replace(estimate, freedom=freedom, shared=batch.shared, unexcited=_unexcited(excitation, active))
    if not full:
        return Update(replace(pool, loose=loose), batch, estimate, fit.kept)
    remembered = min(1.0, NOISE_MEMORY / fit.common.count)
    own_noise, common_noise = (replace(part, count=remembered * part.count) for part in (fit.own, fit.common))
    sums = replace(sums, own=own_noise, common=common_noise)
    return Update(replace(pool, sums=sums, loose=None), batch, estimate, fit.kept)


def refitted(
    pool: Pool,
    estimate: Estimate,
    group: int,
    stores: Sequence[int],
    rng: np.random.Generator,
    widened: Callable[[Structure], Structure],
    with_loads: bool = True,
) -> Estimate | None:
    """The estimate with further terms, whether or not the data ask for them.

    A model without a term that the data can hardly show seems surer than it is. Only the folded samples count, and
    there may be none yet.
    """
    if (sums := pool.sums) is None:
        return None
    least = order.first_order(pool.regressors, group, _moving(sums.excitation, estimate.known), stores)
    structure = widened(order.chosen(sums.gram, least, stores, estimate.shared, with_loads))
    score = sums.score_at(structure.predictor(structure.plant))
    plant = structure.plant + Solver(sums.information, structure, pool.by_direction).step(score, structure.plant)
    found = _estimate(
        pool, estimate.known, replace(structure, plant=plant), replace(sums, theta=structure.predictor(plant)), rng
    )
    return replace(found, freedom=estimate.freedom, shared=estimate.shared)


def with_whole_past(batch: Batch) -> Batch:
    """Without the samples whose lags are guessed, after a reset or a gap, as far as that can be afforded."""
    for depth in (WARM_AVERAGES * batch.regressors.averaged, batch.regressors.lags):
        if depth and WHOLE_PAST * batch.ticks <= (whole := batch.depth >= depth).sum():
            batch = batch if whole.all() else batch.at(whole)
            break
    valid = batch.valid
    for _ in range(batch.regressors.lags * (not valid.all())):
        fewer = valid & np.vstack([valid[:1], valid[:-1]])
        if fewer.sum() < WHOLE_AGENTS * batch.valid.sum():
            break
        valid = fewer
    return batch if valid is batch.valid else replace(batch, valid=valid).heard()


def _structure(
    batch: Batch, known: Known, least: Structure, old: Sums | None, stores: Sequence[int]
) -> tuple[Structure, Gram, Array, Array]:
    """The model's terms, the batch's sums of products, and the own and common noise to begin a fit with."""

    def chosen_under(theta: Array, own: Array, common: Array) -> tuple[Structure, Gram, Array, Array]:
        gram = Gram.of(batch, weighed(batch, known, theta, own, common), theta)
        structure = order.chosen(gram + old.gram if old else gram, least, stores, batch.shared)
        return structure, gram, own, common

    if old is not None:
        structure, *rest = chosen_under(old.theta, old.own.covariance, old.common.covariance)
        if not (structure.has_memory or batch.regressors.needed_by(old.theta).has_memory):
            # The last fit is the better first guess, since it may have used the noise's direction.
            structure = replace(structure, plant=np.where(structure.free, old.theta, structure.plant))
        return structure, *rest  # type: ignore[return-value]
    rough = _fit(False, batch, known, least, None, np.eye(known.n), np.zeros((known.n, known.n)), 3)
    return chosen_under(rough.theta, rough.own.blend * (rough.own.count > 0), rough.common.blend)


def _fit(
    joint: bool,
    batch: Batch,
    known: Known,
    structure: Structure,
    old: Sums | None,
    own: Array,
    common: Array,
    passes: int,
) -> _Fit:
    """Alternate between Θ and the additive noise until both settle."""
    plant = structure.plant
    weighting = by_direction if joint else by_size
    for done in range(passes):
        theta = structure.predictor(plant)
        last = weighting(batch, known, theta, own, common)
        score = last.scores.sum(axis=0)
        information = last.information
        new_own = last.own
        new_common = last.common
        kept = 1.0
        standing = old
        if old is not None:
            kept = _share_to_keep(old, last, theta, structure, joint)
            standing = old.discounted(kept)
            score = score + standing.score_at(theta)
            information = information + standing.information
            new_own = old.own.pooled_with(new_own)
            new_common = old.common.pooled_with(new_common)
        step = Solver(information, structure, joint).step(score, plant)
        plant = plant + step
        moved = max(_movement(own, new_own), _movement(common, new_common))
        own = new_own.covariance
        common = new_common.covariance
        change = structure.predictor_errors(step)
        if done and moved < SETTLED and (change * times(change, information)).sum() < structure.free.sum():
            break
    return _Fit(plant, theta + change, new_own, new_common, last, standing, kept)


def _summed(
    fit: _Fit,
    batch: Batch,
    joint: bool,
    gram: Gram,
    rng: np.random.Generator,
    excitation: Array,
    ticks: float,
    differences: float,
) -> Sums:
    """The old sums with the batch added."""
    old = fit.old
    last = fit.last
    scores = last.scores / (np.sqrt(min(shrinkage(batch))) if old is None else 1.0)
    if joint:
        scatter = scores.reshape(batch.ticks, -1).T @ scores.reshape(batch.ticks, -1)
    else:
        scatter = np.tensordot(rng.standard_normal((DRAWS // 2, batch.ticks)), scores, 1)
    score = last.scores.sum(axis=0) + times(last.theta - fit.theta, last.information)
    information = last.information
    if old is not None:
        score = score + old.score_at(fit.theta)
        information = information + old.information
        scatter = scatter + old.scatter
        gram = gram + old.gram
    return Sums(fit.theta, score, information, scatter, gram, excitation, fit.own, fit.common, ticks, differences)


def _estimate(pool: Pool, known: Known, structure: Structure, sums: Sums, rng: np.random.Generator) -> Estimate:
    """It keeps only the regressors that it needs."""
    solver = Solver(sums.information, structure, pool.by_direction, doubts_loads=True)
    if pool.by_direction:
        errors = solver.errors_from_moments(sums.scatter, rng)
    else:
        noise = (sums.own if sums.own.count else sums.common).blend
        size = np.sqrt(diagonal(noise))
        errors = solver.errors_from_sums(sums.scatter, noise / size / size[:, None], rng)
    # A load that hardly returns leaves the fit's constant to the trend of the data. Their mean is the safer measure.
    plant = structure.plant.copy()
    has_load = structure.loads[:, MEAN] > 0
    plant[has_load, -1] += sums.gram.mean_residuals(plant[:, pool.regressors.block :])[has_load]
    needed = pool.regressors.needed_by(sums.theta)
    columns = needed.places_in(pool.regressors)
    theta, theta_errors, plant, plant_errors = (
        part[..., columns] for part in (structure.predictor(plant), structure.predictor_errors(errors), plant, errors)
    )
    forecast = sums.gram.forecast(pool.regressors, structure.group)
    ticks = round(sums.ticks)
    return Estimate(
        pool.units,
        known,
        needed,
        theta,
        theta_errors,
        plant,
        plant_errors,
        forecast,
        0,
        sums.own,
        sums.common,
        ticks,
        None,
    )


def _movement(before: Array, after: Disturbance) -> float:
    return float(np.abs(np.linalg.eigvals(np.linalg.solve(after.blend, after.covariance - before))).max())


def _share_to_keep(old: Sums, new: Pass, theta: Array, structure: Structure, joint: bool) -> float:
    """The largest share of old information that the new data do not contradict. This tracks a drifting plant.

    The misfit is the rise of the squared residuals when both must share one Θ: χ² for a steady plant.
    """
    alone = Solver(new.information, structure, joint)
    old_score = old.score_at(theta)
    score = new.scores.sum(axis=0)

    def misfit(keep: float) -> float:
        apart = alone.gain(score) + Solver(keep * old.information, structure, joint).gain(keep * old_score)
        return apart - Solver(keep * old.information + new.information, structure, joint).gain(keep * old_score + score)

    # With heavy tails, the weights are not inverse variances: the ticks' scatter gives the scale.
    unknowns = int(structure.free.sum())
    spell = SPELL if structure.has_memory else 1
    scores = np.add.reduceat(new.scores - new.scores.mean(axis=0), np.arange(0, len(new.scores), spell))
    scale = max(alone.gain(scores) / unknowns, 1.0) * (1 + structure.has_memory)
    if misfit(1.0) <= scale * chdtri(unknowns, SURPRISE):
        return 1.0
    keep = 0.5
    while keep > (LEAST_KEPT if structure.has_memory else 1e-9) and misfit(keep) > scale * unknowns:
        keep /= 2
    return keep


def _excitation(batch: Batch) -> Array:
    own, common = np.split(batch.regressors.present(batch.group), [batch.mean.shape[-1]])
    shared = np.broadcast_to(batch.common[:, None, common - batch.regressors.block], (*batch.valid.shape, len(common)))
    z = np.concatenate([batch.deviation[..., own], shared], axis=-1)[batch.valid]
    z = z / np.linalg.norm(z, axis=1, keepdims=True)
    return np.asarray(z.T @ z)


def _moving(excitation: Array, known: Known) -> Mask:
    """All but the deviations that do not exist: those of a lone agent, and of states that all agents share."""
    n = known.n
    width = known.n + known.m
    energy = diagonal(excitation)
    active = np.ones(len(excitation), dtype=bool)
    active[:n] = energy[:n] > 1e-20 * energy[width : width + n]
    active[:width] &= known.agents != 1
    return active


def _unexcited(excitation: Array, active: Mask) -> int | None:
    excitation = excitation[np.ix_(active, active)]
    size = np.sqrt(np.maximum(diagonal(excitation), UNMOVED * diagonal(excitation).max()))
    values, vectors = np.linalg.eigh(excitation / size / size[:, None])
    still = values <= 10 * UNMOVED
    if not still.any():
        return None
    # Prefer to name an input, since that is what a probe can move.
    width = len(active) // 2
    index = np.flatnonzero(active)
    involved = (vectors[:, still] ** 2).sum(axis=1) > 1e-4
    return int(max(index[involved], key=lambda i: (i % width if i < 2 * width else -1, -i)))
