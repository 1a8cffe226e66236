"""The closed loop's action on quadratic forms: Lyapunov equations and mean-square stability.

    L(P) = a'P a + Σ c'Pₛ c,    Pₛ = (1 − s) P + s P̂,

for the deviation and the mean alike. The loop is mean-square stable exactly when the spectral
radius of L is below 1. Small loops write L out as a matrix. Larger ones only apply it, at
O(n³) work and O(n²) memory a step.

A loop with no noise may be complex, as one whose input is turned by a phase is.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from math import prod, sqrt

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, gmres

from mflqr.theory.model import Array, Mask, Model, adjoint, diagonal, lift, padded, symmetric

DENSE_LIMIT = 8  # the largest side of P for which L is written out
NOISE_FREE_DENSE_LIMIT = 3  # without noise, doubling is exact, and is the quicker from there on
GMRES_RESTART = 50
GMRES_CYCLES = 8
MAX_DOUBLINGS = 50  # Smith's iteration covers 2⁵⁰ ticks
TAIL = 1e-2  # the preconditioner stops at the first power of `a` whose squared norm is below this
BISECTIONS = 36


def is_positive(P: Array) -> Mask:
    """Whether both matrices of each pair are positive definite, whatever their units."""
    usable = np.asarray(np.isfinite(P).all(axis=(-3, -2, -1)) & (diagonal(P) > 0).all(axis=(-2, -1)))
    P = np.where(usable[..., None, None, None], P, np.eye(P.shape[-1]))
    try:
        np.linalg.cholesky(P)
    except np.linalg.LinAlgError:
        root = np.sqrt(diagonal(P))
        lowest = np.linalg.eigvalsh(P / root[..., None] / root[..., None, :]).min(axis=(-2, -1))
        usable = usable & (lowest > 0)
    return np.asarray(usable)


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """The operator L for one closed loop, or for a batch of them."""

    a: Array  # (..., 2, k, k)
    c: Array  # (..., channels, 2, n, k)
    shares: Array  # (1 − s, s), as (2, 1, 1) or with a first axis for the channels

    @classmethod
    def of(cls, model: Model, K: Array) -> "ClosedLoop":
        """The loop on x under the gain pair K: a = A1 + B1 F and c = A2 + B2 F."""
        n, K = model.n, padded(K, model.n)
        a = model.drift[..., :n] + model.drift[..., n:] @ K
        c = model.noise[..., :n] + model.noise[..., n:] @ K[..., None, :, :, :]
        return cls(a, c, model.shares)

    def __call__(self, P: Array) -> Array:
        return adjoint(self.a) @ P @ self.a + self.noise_term(P)

    def noise_term(self, P: Array) -> Array:
        P_s = (self.shares * P[..., None, :, :, :]).sum(axis=-3, keepdims=True)
        return np.asarray((self.c.mT @ P_s @ self.c).sum(axis=-4))

    def solve(self, right: Array, tolerance: float = 1e-13) -> Array:
        """The P with P = L(P) + right. It means nothing, and may be NaN, unless the loop is stable."""
        right = np.broadcast_to(right, np.broadcast_shapes(right.shape, self._shape))
        with np.errstate(all="ignore"):
            return self._solve_dense(right) if self._is_small else self._solve_iteratively(right, tolerance)

    def is_proved_stable_by(self, P: Array) -> Mask:
        """Lyapunov's test: P ≻ 0 and P − L(P) ≻ 0. It is a proof however P was found."""
        with np.errstate(all="ignore"):
            return np.asarray(is_positive(P) & is_positive(symmetric(P - self(P))))

    def is_stable(self) -> Mask:
        """Whether each loop is proved mean-square stable."""
        if not (self._is_small or self.c.any()):
            return np.broadcast_to(_dies_out(self.a).all(axis=-1), self._shape[:-3])
        if self._is_small or self.a.ndim != 4 or len(self.a) == 1:
            return self.is_proved_stable_by(self._lyapunov_function())

        # Loops that are much alike share a Lyapunov function. That of their mean spares most of them a solution.
        c = np.broadcast_to(self.c, (len(self.a), *self.c.shape[-4:]))
        is_proved = self.is_proved_stable_by(replace(self, a=self.a.mean(axis=0), c=c[0])._lyapunov_function())
        if not is_proved.all():
            rest = replace(self, a=self.a[~is_proved], c=c[~is_proved])
            is_proved[~is_proved] = rest.is_proved_stable_by(rest._lyapunov_function())
        return is_proved

    def _lyapunov_function(self) -> Array:
        """A residual below 1 in the Frobenius norm keeps P − L(P) positive."""
        side = self.a.shape[-1]
        return self.solve(np.eye(side), 0.5 / sqrt(prod(self._shape) / side))

    def radius(self, tolerance: float = 1e-11) -> Array:
        """The mean-square radius of each loop."""
        if not self.c.any():
            without_noise = np.abs(np.linalg.eigvals(self.a)).max(axis=(-2, -1)) ** 2
            return np.asarray(np.broadcast_to(without_noise, self._shape[:-3]))
        if self._is_small:
            return np.asarray(np.abs(np.linalg.eigvals(self._matrix)).max(axis=-1))
        batch = self._shape[:-3]
        a = np.broadcast_to(self.a, self._shape)
        c = np.broadcast_to(self.c, (*batch, *self.c.shape[-4:]))
        return np.array([replace(self, a=a[i], c=c[i])._arnoldi(tolerance) for i in np.ndindex(batch)]).reshape(batch)

    @property
    def _is_small(self) -> bool:
        limit = DENSE_LIMIT if self.c.any() else NOISE_FREE_DENSE_LIMIT
        return bool(self.a.shape[-1] <= limit and np.isrealobj(self.a))

    @cached_property
    def _shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.a.shape, (*self.c.shape[:-4], 1, 1, 1))

    @cached_property
    def _matrix(self) -> Array:
        """L as a matrix on the upper triangles of a pair."""
        side = self.a.shape[-1]
        batch = self._shape[:-3]
        basis = _basis(side).reshape(-1, *(1,) * len(batch), 2, side, side)
        return np.moveaxis(_pack(self(basis)), 0, -1)

    def _solve_dense(self, right: Array) -> Array:
        packed = _pack(right)[..., None]
        system = np.eye(packed.shape[-2]) - self._matrix
        try:
            solution = np.linalg.solve(system, packed)
        except np.linalg.LinAlgError:  # a loop of the batch lies exactly on the stability boundary
            singular = (np.linalg.slogdet(system).sign == 0)[..., None, None]
            solution = np.linalg.solve(np.where(singular, np.eye(packed.shape[-2]), system), packed)
            solution = np.where(singular, np.nan, solution)
        return _unpack(solution[..., 0], right.shape[-1])

    def _solve_iteratively(self, right: Array, tolerance: float) -> Array:
        """GMRES, preconditioned by the noise-free equation. A batch is one block-diagonal system."""
        (*powers, tail), diverged = self._powers
        if diverged.all():
            return np.full(right.shape, np.nan)

        def smith(P: Array) -> Array:
            for power in powers:
                P = P + adjoint(power) @ P @ power
            return P

        def remainder(guess: Array) -> Array:
            """P − L(P) for P = smith(guess), in a form in which nothing large cancels."""
            return np.where(diverged, guess, guess - tail.mT @ guess @ tail - self.noise_term(smith(guess)))

        if not self.c.any():
            return np.where(diverged, np.nan, symmetric(smith(right)))
        guess, _ = gmres(
            _as_operator(remainder, right.shape),
            right.ravel(),
            rtol=tolerance,
            restart=GMRES_RESTART,
            maxiter=GMRES_CYCLES,
        )
        return np.where(diverged, np.nan, symmetric(smith(guess.reshape(right.shape))))

    @cached_property
    def _powers(self) -> tuple[list[Array], Mask]:
        """a, a², a⁴, … up to the first that is small, and the loops of the batch for which none is."""
        powers: list[Array] = []
        power = self.a
        small = TAIL if self.c.any() else 1e-17
        while True:
            size = _squared_norm(power).max(axis=-1)[..., None, None, None]
            powers.append(power)
            if not ((size >= small) & (size < 1e30)).any() or len(powers) > MAX_DOUBLINGS:
                diverged = ~(size < small)
                return [np.where(diverged, 0.0, each) for each in powers] if diverged.any() else powers, diverged
            power = power @ power

    def _arnoldi(self, tolerance: float) -> float:
        """L keeps the positive cone, so its radius is its rightmost eigenvalue."""
        identity = np.broadcast_to(np.eye(self.a.shape[-1]), self._shape)
        operator = _as_operator(lambda P: self(symmetric(P)), self._shape)
        with suppress(ArpackError):
            values = eigs(operator, 1, which="LR", v0=identity.ravel(), ncv=30, tol=tolerance, maxiter=150)[0]
            return float(abs(values[0]))
        low = 0.0
        high = float(np.linalg.eigvalsh(self(identity)).max())
        for _ in range(BISECTIONS):  # a defective or crowded spectrum: fall back on the stability test
            middle = (low + high) / 2
            shrunk = replace(self, a=self.a / np.sqrt(middle), c=self.c / np.sqrt(middle))
            low, high = (low, middle) if shrunk.is_stable() else (middle, high)
        return high


@dataclass(frozen=True, eq=False)
class MomentLoop(ClosedLoop):
    """The adjoint L*, which moves the pair of second moments one tick forward."""

    @classmethod
    def adjoint_to(cls, loop: ClosedLoop) -> "MomentLoop":
        forward = cls(adjoint(loop.a), loop.c.mT, loop.shares)
        if "_powers" in vars(loop):  # they take as long to find as all the rest of a solution
            powers, diverged = loop._powers
            vars(forward)["_powers"] = list(map(adjoint, powers)), diverged
        return forward

    def noise_term(self, P: Array) -> Array:
        made = (self.c.mT @ P[..., None, :, :, :] @ self.c).sum(axis=-3, keepdims=True)
        return np.asarray((self.shares * made).sum(axis=-4))


@dataclass(frozen=True, eq=False)
class AugmentedLoop(ClosedLoop):
    """The loop on v = [x; u], whose first input is free. Its Lyapunov equation is the dual update."""

    policy: Array  # [I; F]

    @classmethod
    def of(cls, model: Model, K: Array) -> "AugmentedLoop":
        return cls(lift(K) @ model.drift, model.noise, model.shares, lift(K))

    def noise_term(self, P: Array) -> Array:
        return super().noise_term(self.policy.mT @ P @ self.policy)


def _dies_out(a: Array) -> Mask:
    """Whether some power of each matrix has a norm below 1, which proves that its powers go to zero."""
    powers = a.reshape(-1, *a.shape[-2:])
    proved = np.zeros(a.shape[:-2], dtype=bool)
    undecided = np.arange(len(powers))
    with np.errstate(all="ignore"):
        for _ in range(MAX_DOUBLINGS):
            size = _squared_norm(powers)
            proved.flat[undecided[size < 0.5]] = True
            goes_on = (size >= 0.5) & (size < 1e30)
            if not goes_on.all():
                powers = powers[goes_on]
                undecided = undecided[goes_on]
            if not len(undecided):
                break
            powers = powers @ powers
    return proved


def _squared_norm(M: Array) -> Array:
    return np.asarray(np.einsum("...ab,...ab->...", M, M.conj()).real)


def _as_operator(function: Callable[[Array], Array], shape: tuple[int, ...]) -> LinearOperator:
    size = prod(shape)
    return LinearOperator((size, size), lambda flat: function(flat.reshape(shape)).ravel(), dtype=float)


_upper_triangle = cache(np.triu_indices)


@cache
def _basis(side: int) -> Array:
    return _unpack(np.eye(side * (side + 1)), side)


def _pack(P: Array) -> Array:
    rows, columns = _upper_triangle(P.shape[-1])
    return P[..., rows, columns].reshape(*P.shape[:-3], -1)


def _unpack(packed: Array, side: int) -> Array:
    rows, columns = _upper_triangle(side)
    P = np.empty((*packed.shape[:-1], 2, side, side))
    P[..., rows, columns] = P[..., columns, rows] = packed.reshape(*packed.shape[:-1], 2, -1)
    return P
