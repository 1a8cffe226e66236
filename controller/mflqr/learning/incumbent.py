"""What another controller does, from watching it: its gain, its feedforward, and the dither that it adds."""

from dataclasses import dataclass

import numpy as np

from mflqr.learning.estimate import DRAWS
from mflqr.learning.transition import Transition
from mflqr.theory.model import MEAN, Array, diagonal
from mflqr.theory.registers import Registers
from mflqr.theory.units import Units

LEAST_ROUGHNESS = 1.0  # a correlation of one half from tick to tick
LEAST_DITHER = 0.01  # against the input's RMS; less may be only the rounding of a log


@dataclass(frozen=True, eq=False)
class Incumbent:
    """Sums of w w' for w = [1; x − r; u; r; d] in working units, as a pair. u is the input that answered x."""

    moments: Array
    counts: Array  # (2,): independent samples
    changes: Array | None = None  # the same sums for the change of w from one tick to the next

    @classmethod
    def of(cls, transitions: list[Transition], units: Units, registers: Registers) -> "Incumbent":
        n, m, delay = registers.n, registers.m, registers.delay
        sizes = np.concatenate([units.sizes[: n + m], units.sizes[:n], units.sizes[n + m :]])
        side = len(sizes) + 1
        moments, counts = np.zeros((2, side, side)), np.zeros(2)
        changes, pairs, last = np.zeros((2, side, side)), np.zeros(2), None
        for seen, answer in zip(transitions, transitions[delay:], strict=False):
            valid = seen.valid & answer.valid
            if answer.tick - seen.tick != delay or answer.first != seen.first or not valid.any():
                continue
            given = np.hstack([0 * seen.x if seen.r is None else seen.r, seen.x[:, :0] if seen.d is None else seen.d])
            v = np.hstack([seen.errors(seen.x), answer.u, given])[valid] / sizes
            mean, given = v.mean(axis=0), given[valid].mean(axis=0)
            whole = np.append(1.0, np.concatenate([seen.x_mean - given[:n], answer.u_mean, given]) / sizes)
            moments[0, 1:, 1:] += (v - mean).T @ (v - mean)
            moments[MEAN] += np.outer(whole, whole)
            counts += len(v) - 1, 1
            if last is not None and last[0] == seen.tick - 1 and np.array_equal(last[1], valid):
                change = v - mean - last[2]
                changes[0, 1:, 1:] += change.T @ change
                changes[MEAN] += np.outer(whole - last[3], whole - last[3])
                pairs += len(v) - 1, 1
            last = seen.tick, valid, v - mean, whole
        return cls(moments, counts, changes * (counts / np.maximum(pairs, 1))[:, None, None] if pairs.any() else None)

    def __add__(self, other: "Incumbent") -> "Incumbent":
        # Sums with no such changes count as those of white dither.
        changes = sum(2 * each.moments if each.changes is None else each.changes for each in (self, other))
        return Incumbent(self.moments + other.moments, self.counts + other.counts, np.asarray(changes))

    def fit(self, n: int, m: int, rng: np.random.Generator) -> "Law":
        u, given = np.arange(n + 1, n + 1 + m), np.r_[: n + 1, n + 1 + m : self.moments.shape[-1]]
        known, inputs = self.moments[:, given[:, None], given], self.moments[:, u[:, None], u]
        size = np.sqrt(diagonal(known) + 1e-18 * diagonal(known).max() + 1e-300)
        values, vectors = np.linalg.eigh(known / size[..., None] / size[:, None])
        root = vectors * np.where(values > 1e-13, 1 / np.sqrt(np.abs(values) + 1e-300), 0.0)[:, None] / size[..., None]
        explained = self.moments[:, u[:, None], given] @ root
        left = (inputs - explained @ explained.mT) / np.maximum(self.counts - n - 1, 1)[:, None, None]
        values, vectors = np.linalg.eigh(left)
        white = rng.standard_normal((DRAWS // 2, *explained.shape))
        errors = (vectors * np.sqrt(np.abs(values))[:, None]) @ white @ root.mT

        squares = diagonal(self.moments)[:, 1:] - self.moments[:, 0, 1:] ** 2 / np.maximum(self.moments[:, :1, 0], 1)
        rms = np.sqrt(np.abs(squares) / np.maximum(self.counts, 1)[:, None])
        fit, dither = explained @ root.mT, np.sqrt(np.abs(diagonal(left)))
        leftover = np.zeros((2, m, self.moments.shape[-1]))
        leftover[..., given], leftover[..., u] = -fit, np.eye(m)
        changes = 2 * self.moments if self.changes is None else self.changes
        roughness = diagonal(leftover @ changes @ leftover.mT) / (
            diagonal(leftover @ self.moments @ leftover.mT) + 1e-300
        )
        return Law(fit[..., 1 : n + 1], fit[..., n + 1 :], errors[..., 1 : n + 1], dither, rms[:, : n + m], roughness)


@dataclass(frozen=True, eq=False)
class Law:
    """In working units."""

    K: Array
    feedforward: Array  # on [r; d]
    errors: Array  # Gaussian draws of K's error
    dither: Array  # (2, m): the RMS of what K leaves unexplained, in the deviation and in the mean
    rms: Array  # (2, n+m): that of the states and the inputs, about their averages
    roughness: Array  # (2, m): the Durbin-Watson statistic of what K leaves unexplained; 2 if that is white

    def draws(self, count: int) -> Array:
        """They are paired with an estimate's draws, and independent of them."""
        errors = self.errors[: count // 2]
        return np.asarray(self.K + np.concatenate([errors, -errors]))

    def is_fixed_gain(self, agents: int) -> bool:
        """A slow remainder moves the state too, so the regression then gives a gain that nobody applied."""
        negligible = self.dither <= LEAST_DITHER * self.rms[:, self.K.shape[-1] :]
        moves = self.rms[:, self.K.shape[-1] :] > 0
        return bool(((self.roughness > LEAST_ROUGHNESS) | (negligible & moves))[int(agents == 1) :].all())

    def undithered(self, agents: int) -> int | None:
        """An input that follows from the state alone, if there is one."""
        still = (self.dither <= LEAST_DITHER * self.rms[:, self.K.shape[-1] :])[int(agents == 1) :].any(axis=0)
        return int(still.argmax()) if still.any() else None
