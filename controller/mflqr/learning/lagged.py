"""A model for a plant that failed the audit. For each half:

    x⁺ = Σ Θₗ v(t − l) + d,     d = Σ Dₖ d(t − k) + e,     e white.

Delays and hidden states need Θ beyond l = 0, or on the moving averages in v. Sensor noise and
coloured loads need only D, which lies outside the loop. So a load that hardly moves does not look
like a plant that is hardly stable.
Terms are added one by one while they are significant, and fitted by Gauss-Newton on the sums.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from mflqr.learning.audit import History, Windows, immaterial
from mflqr.learning.batch import Batch
from mflqr.learning.estimate import DRAWS
from mflqr.theory.model import Array, Mask, diagonal, symmetric
from mflqr.theory.registers import SLOW_POLES

MOST_UNKNOWNS = 150  # n (n + m), past which the search would take minutes
SIGNIFICANT = 14.0  # the χ² that a term must earn
AVERAGE_PRICE = 0.5  # in terms
ROUNDS, STEPS = 14, 12
SLOW_GUESS = 0.95  # further starts for D, since from zero a slow load can be taken for a slow plant
FRESH_SEARCH = 1.6  # the growth of the data after which the terms are searched for from scratch
FIT_MEMORY = 20_000  # ticks
BLOCK = 20  # ticks, over which innovations are summed to see whether they are still coloured


@dataclass(frozen=True, eq=False)
class Lagged:
    """In working units, as pairs."""

    theta: Array  # (2, n, lags + 1, entries of v)
    colour: Array  # (2, n, lags + slow poles, n): D; the last ones act on moving averages of d
    theta_errors: Array  # Gaussian draws
    colour_errors: Array
    disturbance: Array  # (2, n, n): the covariance of e, less that of the multiplicative noise
    filters: Array  # (2, n, columns): from a window to e
    width: int  # n + m
    ticks: int  # how many it rests on
    widening: float = 1.0  # on the errors, because e is not white after all
    searched_at: int = 0  # the ticks that it had when its terms were last searched for from scratch

    def values(self, half: int) -> Array:
        """Θ, D and the constant, flattened."""
        return np.concatenate([self.theta[half].ravel(), self.colour[half].ravel(), -self.filters[half, :, -1]])

    @property
    def first_order(self) -> Array | None:
        """Θ on z, without a constant, if the plant's own dynamics need no earlier sample.

        An earlier input counts too: beside a state that follows it closely, both terms can be huge, and cancel.
        """
        return None if self.theta[:, :, 1:].any() else self._on_z(self.theta)

    @property
    def first_order_errors(self) -> Array:
        return self.widening * self._on_z(self.theta_errors)

    def _on_z(self, theta: Array) -> Array:
        now = theta[..., 0, : self.width]
        return np.concatenate([now[..., 0, :, :], now[..., 1, :, :], 0 * now[..., 0, :, :1]], axis=-1)

    def innovations(self, windows: Windows) -> list[Array]:
        parts = zip(windows.stacks, self.filters, windows.weights, strict=True)
        return [(stack @ rows.T) * (weight > 0)[..., None] for stack, rows, weight in parts]

    def whitened(self, batch: Batch, windows: Windows, theta: Array) -> Batch | None:
        """The samples that have a window, changed so that their residuals under the first-order Θ are e."""
        valid = (windows.weights[0] > 0) & (windows.weights[1] > 0) | (windows.worth[0] == 0) & (windows.weights[1] > 0)
        if not (kept := valid.any(axis=1)).any():
            return None
        batch, valid = batch.at(windows.lags + np.flatnonzero(kept)), valid[kept]
        x_next = batch.z @ theta.T + np.add(*self.innovations(windows))[kept]
        return replace(batch, z=batch.z * valid[..., None], x_next=x_next * valid[..., None], valid=valid)

    def widened(self, windows: Windows) -> "Lagged":
        """Slow colour that the lags could not reach makes sums of e larger than white noise would."""
        ratio = 1.0
        for e, weight, floor in zip(
            self.innovations(windows), windows.weights, diagonal(self.disturbance), strict=True
        ):
            blocks = len(e) // BLOCK
            e = (e * np.sqrt(weight)[..., None])[: blocks * BLOCK].reshape(blocks, BLOCK, *e.shape[1:])
            if (count := int(e.any(axis=(1, 3)).sum())) > 3:
                white = np.maximum((e**2).sum(axis=(0, 1, 2)), floor * weight[: blocks * BLOCK].sum())
                worst = float(((e.sum(axis=1) ** 2).sum(axis=(0, 1)) / white).max())
                ratio = max(ratio, worst if worst > max(2.0, chdtri(count, 1e-4) / count) else 1.0)
        return replace(self, widening=float(np.sqrt(ratio)))


def fitted(history: History, stores: Sequence[int], before: Lagged | None, rng: np.random.Generator) -> Lagged | None:
    """None if no term beyond the first order matters.

    While the data are much the same, the search goes on from the model `before`.
    """
    halves, ticks = [_Half(history, half, stores) for half in range(2)], round(history.count[1])
    before = before if before and before.searched_at <= ticks < FRESH_SEARCH * before.searched_at else None
    fits = [
        half.search(before.values(index) if before else None) if misfit else half.refined(*half.start())
        for index, (half, misfit) in enumerate(zip(halves, history.misfit, strict=True))
    ]
    if not any((fit.used & half.optional).any() for fit, half in zip(fits, halves, strict=True)):
        return None
    parts = []
    for index, (half, fit) in enumerate(zip(halves, fits, strict=True)):
        errors = np.zeros((DRAWS // 2, len(fit.used)))
        errors[:, fit.used] = rng.standard_normal((DRAWS // 2, len(fit.root.T))) @ fit.root.T * np.sqrt(half.inflation)
        seen, noise = (sums / (history.weight[index] + 1e-300) for sums in (fit.scatter, history.noise[index]))
        values, vectors = np.linalg.eigh(symmetric(0.95 * seen - noise))
        disturbance = (vectors * np.maximum(values, 0)) @ vectors.T + 0.05 * seen
        disturbance *= history.weight[index] > 0  # a lone agent has no deviation
        parts.append((*half.split(fit.values)[:2], *half.split(errors)[:2], disturbance, half.filter(fit.values)))
    theta, colour, theta_errors, colour_errors, disturbances, filters = map(np.array, zip(*parts, strict=True))
    return Lagged(
        theta,
        colour,
        theta_errors.swapaxes(0, 1),
        colour_errors.swapaxes(0, 1),
        disturbances,
        filters,
        history.width,
        ticks,
        searched_at=before.searched_at if before else ticks,
    )


def share_to_keep(new: History, stores: Sequence[int], lagged: Lagged) -> Array:
    """Old sums fade slowly, and by half when the new data ask for other values of the model's terms."""
    shares = []
    for index in range(2):
        half, values = _Half(new, index, stores), lagged.values(index)
        used = (values != 0) & half.alive
        fit = half.fit_at(values, used)
        changed = used.any() and fit.gain > 2 * half.inflation * chdtri(used.sum(), 1e-6)
        shares.append(0.5 if changed else max(1 - new.tested / FIT_MEMORY, 0.5))
    return np.array(shares)


@dataclass(frozen=True, eq=False)
class _Fit:
    values: Array  # Θ, D and a constant, flattened
    used: Mask
    scatter: Array  # Σ e e'
    misfit: float  # −2 log-likelihood
    residual: Array  # whitened
    slopes: Array  # of the residual, for every term
    root: Array  # of the used terms' covariance

    @property
    def step(self) -> Array:
        return self.root @ (self.root.T @ (self.slopes[self.used] @ self.residual))

    @property
    def gain(self) -> float:
        return float(self.step @ self.slopes[self.used] @ self.residual)


class _Half:
    """A signal is a row of the Gram matrix's root, so that sums of products are plain dot products."""

    def __init__(self, history: History, half: int, stores: Sequence[int]) -> None:
        gram, self.n, self.lags = history.gram[half], history.noise.shape[-1], history.lags
        n, lags, self.width = self.n, self.lags, (len(gram) - self.n - 1) // (self.lags + 1)
        self.count, self.inflation = max(float(history.count[half]), 1.0), float(history.inflation[half])
        size = np.sqrt(diagonal(gram) + 1e-300)
        values, vectors = np.linalg.eigh(gram / size / size[:, None])
        self._signals, self._floor = size[:, None] * vectors * np.sqrt(np.abs(values)), np.diag(immaterial(gram, n))

        # The terms: which exist, how far back each reaches, and which are on an average of v or of d.
        moves = diagonal(gram)[n : n + self.width] > 1e-16 * diagonal(gram)[:-1].max()
        self._plain, count = history.width, n * ((lags + 1) * self.width + (lags + len(SLOW_POLES)) * n + 1)
        self.alive, self._on_average, self._on_slow_colour = (np.zeros(count, dtype=bool) for _ in range(3))
        self._plant_lag, self._colour_lag, self._row, self._given = (np.zeros(count) for _ in range(4))
        self.split(self._plant_lag)[0][:] = np.arange(lags + 1)[:, None]
        self.split(self._colour_lag)[1][:, :lags] = np.arange(1, lags + 1)[:, None]
        self.split(self._on_average)[0][..., self._plain :] = self.split(self._on_slow_colour)[1][:, lags:] = True
        self.split(self._given)[0][list(stores), 0, list(stores)] = moves[list(stores)]
        self.optional = (self._plant_lag + self._colour_lag > 0) | self._on_average | self._on_slow_colour
        theta, colour, constant = self.split(self.alive)
        theta[:] = moves[:n, None, None] & moves & ~np.isin(np.arange(self.width) % self._plain, stores)
        colour[:], constant[:] = moves[:n, None, None] & moves[:n], moves[:n] & (gram[-1, -1] > 0)
        self.split(self._row)[0][:], self.split(self._row)[1][:] = np.arange(n)[:, None, None], np.arange(n)
        theta[:, 1:, self._plain :] = colour[:, max(lags - 2, 1) : lags if self.width > self._plain else None] = False

    def split(self, values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        n, rows = self.n, (*values.shape[:-1], self.n, -1)
        theta, colour, constant = np.split(values, [n * (self.lags + 1) * self.width, values.shape[-1] - n], axis=-1)
        return theta.reshape(*rows, self.width), colour.reshape(*rows, n), constant

    def filter(self, values: Array) -> Array:
        return self._innovation(values, np.eye(len(self._signals)))[0]

    def start(self, slow: int | None = None) -> tuple[Array, Mask]:
        """With no colour, or with a slow one at that place in D."""
        values = np.zeros(len(self.alive))
        if slow is not None:
            self.split(values)[1][:, slow] = SLOW_GUESS * np.eye(self.n)
        values = np.where(self.alive, values, self._given)
        used = self.alive & ~self.optional
        values[used] += self.fit_at(values, used).step
        return values, used | (values != self._given)

    def search(self, earlier: Array | None) -> _Fit:
        """Averages of v can mimic a slow load, as a plant that is hardly stable. So they come last, and cost more."""

        def score(fit: _Fit) -> float:
            price = fit.used.sum() + AVERAGE_PRICE * (fit.used & self._on_average).any()
            return float(fit.misfit + SIGNIFICANT * self.inflation * price)

        if earlier is not None and earlier[self.optional].any():
            return self._stepwise(
                self.refined(earlier, self.alive & ((earlier != 0) | ~self.optional)),
                self.alive & (~self._on_average | (earlier != 0)),
            )
        starts = [self.refined(*self.start(slow)) for slow in (None, 0, -1)]
        fits = [self._stepwise(start, self.alive & ~self._on_average) for start in starts]
        best = min(fits, key=score)
        others = (best, fits[1]) if (best.used & self._on_slow_colour).any() and best is not fits[1] else (best,)
        return min([best, *(self._stepwise(fit, self.alive) for fit in others)], key=score)

    def refined(self, values: Array, used: Mask) -> _Fit:
        fit = self.fit_at(np.where(used, values, self._given), used)
        for _ in range(STEPS):
            if not fit.gain > 0.1:
                break
            step = np.zeros(len(used))
            step[used] = fit.step
            lengths = (
                length for length in 0.5 ** np.arange(8) if self._scatter(fit.values + length * step)[1] < fit.misfit
            )
            if (length := next(lengths, None)) is None:
                break
            fit = self.fit_at(fit.values + length * step, used)
        return fit

    def fit_at(self, values: Array, used: Mask) -> _Fit:
        n, (e, past, errors) = self.n, self._innovation(values, self._signals)
        scatter, misfit = self._scatter(values)
        white = np.linalg.inv(np.linalg.cholesky(scatter / self.count))
        taps = white @ np.concatenate([np.eye(n)[None], -self.split(values)[1].transpose(1, 0, 2)])
        slopes = (
            np.tensordot(taps, past, (0, 0)).transpose(1, 2, 3, 0, 4),
            np.einsum("ai,kjs->ikjas", white, errors[1:]),
            np.einsum("ai,s->ias", white, self._signals[-1]),
        )
        J = np.concatenate([part.reshape(-1, e.size) for part in slopes])
        information = J[used] @ J[used].T
        size = np.sqrt(diagonal(information) + 1e-300)
        spectrum, vectors = np.linalg.eigh(information / size / size[:, None])
        root = vectors / np.sqrt(np.maximum(spectrum, 1e-13)) / size[:, None]
        return _Fit(values, used, scatter, misfit, (white @ e).ravel(), J, root)

    def _innovation(self, values: Array, signals: Array) -> tuple[Array, Array, Array]:
        """e; v(t − k − l) by k and l, zero beyond the window; and d(t − k) by k. The last k are for averages."""
        n, lags, plain, (theta, colour, constant) = self.n, self.lags, self._plain, self.split(values)
        v = signals[n:-1].reshape(lags + 1, self.width, -1)
        past, poles = np.zeros((1 + colour.shape[1], *v.shape)), np.array(SLOW_POLES)[:, None, None]
        for k in range(lags + 1):
            past[k, : lags + 1 - k] = v[k:]
        if self.width > plain:
            past[lags + 1 :, :, :plain] = v[:, plain:].reshape(lags + 1, len(poles), plain, -1).swapaxes(0, 1)
        x_next = np.concatenate(
            [signals[None, :n], v[:-1, :n], poles * past[lags + 1 :, 0, :n] + (1 - poles) * v[0, :n]]
        )
        errors = x_next - theta.reshape(n, -1) @ past.reshape(len(past), -1, len(signals))
        e = errors[0] - colour.reshape(n, -1) @ errors[1:].reshape(-1, len(signals)) - np.outer(constant, signals[-1])
        return e, past, errors

    def _scatter(self, values: Array) -> tuple[Array, float]:
        e = self._innovation(values, self._signals)[0]
        return e @ e.T + self._floor, self.count * float(np.linalg.slogdet(e @ e.T + self._floor)[1])

    def _stepwise(self, fit: _Fit, allowed: Mask) -> _Fit:
        tried = set()
        for _ in range(ROUNDS):
            fit = self._pruned(fit)
            used = self._with_more_terms(fit, allowed)
            if (used == fit.used).all() or used.tobytes() in tried:
                return fit
            tried.add(used.tobytes())
            fit = self.refined(fit.values, used)
        return self._pruned(fit)

    def _pruned(self, fit: _Fit) -> _Fit:
        while (fit.used & self.optional).any():
            worth = np.full(len(fit.used), np.inf)
            worth[fit.used] = fit.values[fit.used] ** 2 / (fit.root**2).sum(axis=1)
            weakest = int(np.where(self.optional, worth, np.inf).argmin())
            if worth[weakest] > 0.8 * SIGNIFICANT * self.inflation:
                break
            # The other terms take over what it did, to first order.
            values, at = fit.values.copy(), int(fit.used[:weakest].sum())
            values[fit.used] -= values[weakest] * fit.root @ fit.root[at] / (fit.root[at] @ fit.root[at])
            fit = self.refined(values, fit.used & (np.arange(len(values)) != weakest))
        return fit

    def _with_more_terms(self, fit: _Fit, allowed: Mask) -> Mask:
        """Orthogonal matching pursuit on the linearised problem, for as long as that can be trusted."""
        used, basis = fit.used.copy(), fit.root.T @ fit.slopes[fit.used]
        slopes, least, first = fit.slopes - fit.slopes @ basis.T @ basis, 1e-7 * (fit.slopes**2).sum(axis=1), None
        for _ in range(2 * self.n):
            room = (self._plant_lag + self._colour_lag[used].max(initial=0) <= self.lags) & (
                self._colour_lag + self._plant_lag[used].max(initial=0) <= self.lags
            )
            for one, other in permutations(
                (self._on_average, self._on_slow_colour)
            ):  # no average of an average is kept
                room &= ~(one & np.isin(self._row, self._row[other & used]))
            sizes = (slopes**2).sum(axis=1)
            gains = np.where(
                allowed & room & ~used & (sizes > least), (slopes @ fit.residual) ** 2 / (sizes + 1e-300), 0
            )
            best = int(gains.argmax())
            first = first or gains[best]
            if gains[best] < max(SIGNIFICANT * self.inflation, first / 10):
                break
            used[best], slopes = True, slopes - np.outer(slopes @ slopes[best], slopes[best]) / sizes[best]
        return used
