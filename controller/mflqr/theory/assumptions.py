"""The paper's assumptions on the weights and on detectability. `stabilise` tests the third."""

import numpy as np

from mflqr.errors import AssumptionError
from mflqr.theory.lyapunov import ClosedLoop, is_positive
from mflqr.theory.model import DEVIATION, MEAN, Array, Known, Model, diagonal

ROUND_OFF = 1e-10  # relative
SINGLE_PRECISION = 1e-6  # relative; a weight this close to semidefinite counts as semidefinite
RANK_TOLERANCE = 1e-13


def check_weights(known: Known) -> None:
    """Q ⪰ 0, R ≻ 0 and [Q N; N' R] ⪰ 0, and the same for their sums with Q̄, R̄ and N̄."""
    n = known.n
    for half, (state_name, input_name) in enumerate([("Q", "R"), ("Q + Q_bar", "R + R_bar")]):
        Q, R = known.weights[half, :n, :n], known.weights[half, n:, n:]
        if _lowest_relative_eigenvalue(Q, known.weights[DEVIATION, :n, :n]) < -SINGLE_PRECISION:
            raise _broken(state_name, "positive semidefinite", Q)
        if _lowest_relative_eigenvalue(R, known.weights[DEVIATION, n:, n:]) < RANK_TOLERANCE:
            raise _broken(input_name, "positive definite", R)
        if _lowest_relative_eigenvalue(known.weights[half], known.weights[DEVIATION]) < -SINGLE_PRECISION:
            name = "[Q N; N' R]" + " with the bars added" * (half == MEAN)
            raise _broken(name, "positive semidefinite, or the cost could be negative", known.weights[half])


def _lowest_relative_eigenvalue(M: Array, term: Array) -> float:
    """The lowest eigenvalue of M in units that make its diagonal, or that of a term of it, 1."""
    size = np.sqrt(np.maximum(np.abs(diagonal(M)), np.abs(diagonal(term))))
    size = np.where(size > 0, size, np.sqrt(np.abs(M).max()) or 1.0)
    return float(np.linalg.eigvalsh(M / size / size[:, None])[0])


def _broken(name: str, condition: str, M: Array) -> AssumptionError:
    lowest = np.linalg.eigvalsh(M)[0]
    return AssumptionError(f"the weight {name} must be {condition}, but its lowest eigenvalue is {lowest:.6g}")


def check_detectable(model: Model) -> None:
    """Exact detectability: with no input, whatever the cost never sees dies out in mean square.

    The model should be in balanced units, since ranks are judged against its largest entries.
    """
    n = model.n
    Q = model.weights[:, :n, :n]
    if is_positive(Q - ROUND_OFF * np.eye(n) * diagonal(Q)[:, None]):
        return
    free = ClosedLoop.of(model, np.zeros((2, model.m, n)))
    unseen = _unseen_subspaces(free, [_null_space(Q[half], np.abs(Q[half]).max()) for half in range(2)])
    if not any(basis.size for basis in unseen):
        return
    onto = np.stack([basis @ basis.T for basis in unseen])
    hidden = ClosedLoop(onto @ free.a @ onto, free.c @ onto, free.shares)
    if not hidden.is_stable():
        raise AssumptionError(
            "the plant is not exactly detectable: the cost never sees a motion whose mean-square radius is "
            f"{float(hidden.radius()):.6g}; give that state a weight in Q or Q_bar"
        )


def _unseen_subspaces(free: ClosedLoop, bases: list[Array]) -> list[Array]:
    """The largest subspaces within `bases` that neither the drift nor the noise ever leaves."""
    size = max(np.abs(free.a).max(), np.abs(free.c).max(initial=0.0))
    while True:
        outside = [np.eye(len(basis)) - basis @ basis.T for basis in bases]
        smaller: list[Array] = []
        for half in (DEVIATION, MEAN):
            exits = [outside[half] @ free.a[half]]
            for c, shares in zip(free.c[:, half], np.broadcast_to(free.shares, (len(free.c), 2, 1, 1)), strict=True):
                exits += [outside[to] @ c for to in (DEVIATION, MEAN) if shares[to] > 0]
            smaller.append(bases[half] @ _null_space(np.vstack(exits) @ bases[half], size))
        if all(new.shape == old.shape for new, old in zip(smaller, bases, strict=True)):
            return bases
        bases = smaller


def _null_space(M: Array, size: float) -> Array:
    _, values, directions = np.linalg.svd(M, full_matrices=False)
    return np.asarray(directions[values <= RANK_TOLERANCE * size].T)


def unmoved_states(model: Model) -> list[int]:
    """The states of a motion that does not die out and that no input reaches, by the Hautus test."""
    found = set[int]()
    for drift in model.drift:
        A, B = drift[:, : model.n], drift[:, model.n :]
        reach = B / np.maximum(np.linalg.norm(B, axis=0), 1e-300)
        for pole in np.linalg.eigvals(A):
            if abs(pole) >= 1 - ROUND_OFF:
                directions, sizes, _ = np.linalg.svd(np.hstack([A - pole * np.eye(model.n), reach]))
                shares = np.linalg.norm(directions[:, sizes < ROUND_OFF * sizes.max()], axis=1)
                found |= set(np.flatnonzero(shares > 0.1).tolist())
    return sorted(found)
