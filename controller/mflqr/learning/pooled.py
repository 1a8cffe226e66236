"""The pooled estimator: every episode's data, under any policy, kept as sums.

Weights depend on the additive noise, which is not known at first. So samples stay *loose*, and are
weighed afresh at each update, until there are enough to fix that noise. They are then folded into
the sums and dropped, which bounds the memory.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from mflqr.learning.batch import Batch
from mflqr.learning.estimate import DRAWS, Estimate
from mflqr.learning.weighting import Disturbance, Pass, by_direction, by_size, shrinkage
from mflqr.theory.model import Array, Known, Mask, diagonal, symmetric
from mflqr.theory.units import Units

MAX_UNKNOWNS = 400  # entries of Θ, past which samples are weighed by size and not by direction
FOLD_TICKS = 100  # loose ticks are folded at this many, or at 3 for each regressor if that is more
NOISE_MEMORY = 2000  # ticks; older ones no longer count towards the additive noise
MAX_PASSES = 12
SETTLED = 0.1  # passes end when the noise moves by less than this share of the residuals' covariance
UNMOVED = 1e-11  # a direction with this share of the regressors' energy, or less, was not excited
SURPRISE = 1e-4  # how unlikely new data must be under the old before the old are discounted

Weighting = Callable[[Batch, Known, Array, Array, Array], Pass]


@dataclass(frozen=True, eq=False)
class Sums:
    """All that is kept of folded samples."""

    theta: Array
    information: Array
    scatter: Array  # of the ticks' scores: by direction their second moment, by size random signed sums
    gram: Array  # Σ z z' / |z|², which shows what was excited
    own: Disturbance
    common: Disturbance
    ticks: float
    differences: float  # independent ones, between agents on the same tick

    def discounted(self, keep: float) -> "Sums":
        # Scatter shrinks as information does, so that the doubt about old data grows.
        scatter = self.scatter * (keep if self.scatter.ndim == 2 else np.sqrt(keep))
        least = min(1.0, FOLD_TICKS / self.ticks)  # the scale of the noise is still known
        return replace(
            self,
            information=keep * self.information,
            scatter=scatter,
            ticks=max(keep, least) * self.ticks,
            differences=max(keep, least) * self.differences,
        )


@dataclass(frozen=True, eq=False)
class Pool:
    """What has been learned, in working units that the first batch chose."""

    units: Units
    sums: Sums | None = None
    loose: Batch | None = None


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


def update(
    pool: Pool | None,
    batch: Batch,
    known: Known,
    rng: np.random.Generator,
    exact: bool = True,
    stores: Sequence[int] = (),
) -> Update:
    """Add a batch, in the plant's units, and estimate from everything so far.

    The noise's direction is used only if its matrices are `exact`.
    The columns of `stores` are known, and stay as they start.
    """
    pool = pool or Pool(_typical_units(batch, known.n))
    batch = batch.in_units(pool.units)
    if pool.loose is not None:
        batch = pool.loose.followed_by(batch)
    known, old = pool.units.known(known), pool.sums
    n, width, p = known.n, known.n + known.m, batch.z.shape[-1]

    unit_rows = (batch.z / np.sqrt((batch.z**2).sum(axis=-1, keepdims=True) + 1e-300)).reshape(-1, p)
    gram = unit_rows.T @ unit_rows + (old.gram if old else 0.0)
    active = _active_regressors(gram, known)
    given = np.zeros((n, p))
    for state in stores:
        given[state, [state, width + state]], active[[state, width + state]] = (active[state], 1.0), False
    ticks = batch.ticks + (old.ticks if old else 0.0)
    differences = float((batch.counts - 1).sum()) + (old.differences if old else 0.0)
    freedom = min(ticks - width - 1, differences - width if active[:width].any() else np.inf) - n + 1
    full = batch.ticks >= max(FOLD_TICKS, 3 * p)
    if freedom < 3:
        return Update(replace(pool, loose=None if full else batch), batch, None)

    weighting = by_direction if exact and n * p <= MAX_UNKNOWNS else by_size
    if old is None:
        start = _fit(by_size, batch, known, active, None, given, np.eye(n), np.zeros((n, n)), 3)
        guess = start.theta, start.own.blend * (start.own.count > 0), start.common.blend
    else:
        guess = old.theta, old.own.covariance, old.common.covariance
    fit = _fit(weighting, batch, known, active, old, *guess, MAX_PASSES)

    scores = fit.last.scores / (np.sqrt(min(shrinkage(batch))) if old is None else 1.0)
    previous = fit.old.scatter if fit.old else 0.0
    if weighting is by_direction:
        flat = scores.reshape(batch.ticks, -1)
        scatter = previous + flat.T @ flat
        errors = _errors_by_direction(fit.solver, scatter, rng).reshape(-1, n, p)
    else:
        scatter = previous + np.tensordot(rng.standard_normal((DRAWS // 2, batch.ticks)), scores, 1)
        errors = fit.solver.solve(scatter)

    estimate = Estimate(
        pool.units,
        known,
        fit.theta,
        errors,
        freedom,
        fit.own,
        fit.common,
        round(ticks),
        _unexcited(gram, active),
    )
    if not full:
        return Update(replace(pool, loose=batch), batch, estimate, fit.kept)
    if fit.old is not None and old is not None:
        ticks, differences = (
            ticks - old.ticks + fit.old.ticks,
            differences - old.differences + fit.old.differences,
        )
    remembered = min(1.0, NOISE_MEMORY / fit.common.count)
    own, common = (replace(part, count=remembered * part.count) for part in (fit.own, fit.common))
    sums = Sums(fit.theta, fit.solver.information, scatter, gram, own, common, ticks, differences)
    return Update(Pool(pool.units, sums), batch, estimate, fit.kept)


def _typical_units(batch: Batch, n: int) -> Units:
    """Each state's and input's median RMS over the ticks on which it is not zero."""
    squares = (batch.deviation**2).sum(axis=1) / batch.counts[:, None] + batch.mean**2
    squares[:, :n] += (batch.x_next**2).sum(axis=1) / batch.counts[:, None]
    sizes = [np.median(column[column > 0]) if column.any() else 1.0 for column in squares.T]
    return Units.near(np.sqrt(sizes), n)


def _active_regressors(gram: Array, known: Known) -> Mask:
    """All but the deviations that do not exist: those of a lone agent, and of states that all agents share."""
    n, width, energy = known.n, known.n + known.m, diagonal(gram)
    active = np.ones(len(gram), dtype=bool)
    active[:n] = energy[:n] > 1e-20 * energy[width : width + n]
    active[:width] &= known.agents != 1
    return active


def _unexcited(gram: Array, active: Mask) -> int | None:
    gram = gram[np.ix_(active, active)]
    size = np.sqrt(np.maximum(diagonal(gram), UNMOVED * diagonal(gram).max()))
    values, vectors = np.linalg.eigh(gram / size / size[:, None])
    still = values <= 10 * UNMOVED
    if not still.any():
        return None
    # Prefer to name an input, since that is what a probe can move.
    width, index = len(active) // 2, np.flatnonzero(active)
    involved = (vectors[:, still] ** 2).sum(axis=1) > 1e-4
    return int(max(index[involved], key=lambda i: (i % width if i < 2 * width else -1, -i)))


class _Solver:
    """The inverse of an information matrix, on the active regressors. Unexcited directions get a huge variance."""

    def __init__(self, information: Array, active: Mask) -> None:
        self.information = information
        used = np.tile(active, len(information) // len(active))
        part = information[np.ix_(used, used)]
        size = np.sqrt(np.maximum(diagonal(part), 1e-24 * diagonal(part).max()))
        values, vectors = np.linalg.eigh(part / size / size[:, None])
        self.root = np.zeros((len(information), len(values)))
        self.root[used] = vectors / np.sqrt(np.maximum(values, 1e-13)) / size[:, None]

    def solve(self, score: Array) -> Array:
        return _times(_times(score, self.root), self.root.T).reshape(score.shape)


def _times(rows: Array, M: Array) -> Array:
    """Θ-shaped `rows` times a matrix that acts on each row, or on all of Θ at once."""
    return rows.reshape(-1, len(M)) @ M


@dataclass(frozen=True, eq=False)
class _Fit:
    theta: Array
    own: Disturbance
    common: Disturbance
    last: Pass
    solver: _Solver
    old: Sums | None
    kept: float


def _fit(
    weighting: Weighting,
    batch: Batch,
    known: Known,
    active: Mask,
    old: Sums | None,
    theta: Array,
    own: Array,
    common: Array,
    passes: int,
) -> _Fit:
    """Alternate between Θ and the additive noise until both settle."""
    for done in range(passes):
        last = weighting(batch, known, theta, own, common)
        score, information = last.scores.sum(axis=0), last.information
        new_own, new_common, kept, standing = last.own, last.common, 1.0, old
        if old is not None:
            at_old = score + _times(theta - old.theta, information).reshape(theta.shape)
            kept = _share_to_keep(old.information, last, at_old, active)
            standing = old.discounted(kept)
            score = score + _times(old.theta - theta, standing.information).reshape(theta.shape)
            information = information + standing.information
            new_own, new_common = old.own.pooled_with(new_own), old.common.pooled_with(new_common)
        solver = _Solver(information, active)
        step = solver.solve(score)
        theta = theta + step
        moved = max(_movement(own, new_own), _movement(common, new_common))
        own, common = new_own.covariance, new_common.covariance
        if done and moved < SETTLED and (step * score).sum() < theta.size:
            break
    return _Fit(theta, new_own, new_common, last, solver, standing, kept)


def _movement(before: Array, after: Disturbance) -> float:
    return float(np.abs(np.linalg.eigvals(np.linalg.solve(after.blend, after.covariance - before))).max())


def _share_to_keep(old: Array, new: Pass, score: Array, active: Mask) -> float:
    """The largest share of old information that the new data do not contradict. This tracks a drifting plant.

    The misfit is the rise of the squared residuals when both must share one Θ: χ² for a steady plant.
    """
    alone = _Solver(new.information, active)

    def gain(solver: _Solver, scores: Array) -> float:
        return float((scores * solver.solve(scores)).sum())

    def misfit(keep: float) -> float:
        return gain(alone, score) - gain(_Solver(keep * old + new.information, active), score)

    # By size, or with heavy tails, the weights are not inverse variances: the ticks' scatter gives the scale.
    unknowns = len(score) * int(active.sum())
    scale = gain(alone, new.scores - new.scores.mean(axis=0)) / unknowns
    scale = max(scale, len(old) / score.size)
    if misfit(1.0) <= scale * chdtri(unknowns, SURPRISE):
        return 1.0
    keep = 0.5
    while keep > 1e-9 and misfit(keep) > scale * unknowns:
        keep /= 2
    return keep


def _errors_by_direction(solver: _Solver, scatter: Array, rng: np.random.Generator) -> Array:
    """Draws with the model's covariance, or that of the ticks' own scatter in directions where it is larger."""
    values, vectors = np.linalg.eigh(symmetric(solver.root.T @ scatter @ solver.root))
    root = solver.root @ (vectors * np.sqrt(np.maximum(values, 1.0))) @ vectors.T
    return np.asarray(rng.standard_normal((DRAWS // 2, len(values))) @ root.T)
