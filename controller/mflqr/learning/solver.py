"""Solve the normal equations of a regression for the terms that its structure leaves free."""

import numpy as np
from scipy.linalg import block_diag

from mflqr.learning.estimate import DRAWS
from mflqr.learning.structure import Structure
from mflqr.theory.model import Array, diagonal, symmetric

LOAD_RIDGE = 4.0  # κ lies between 0 and 1, so its prior has a standard deviation of a half


class Solver:
    """Information that is `joint` is on all of Θ at once. Otherwise it is on one row, and the same for each.

    With `doubts_loads`, each κ counts as one more unknown. Directions that were never excited get a huge variance.
    """

    def __init__(self, information: Array, structure: Structure, joint: bool, doubts_loads: bool = False) -> None:
        self._structure = structure
        n = len(structure.plant)
        # Joint information is an inverse variance. The other lacks the factor of each row's own noise.
        self._scale = np.ones(structure.plant.shape) if joint else structure.noise_by_term
        self._ridge = structure.ridge * self._scale / structure.noise_by_term
        self._parts = list[tuple[slice, Array, Array]]()
        roots = dict[bytes, Array]()
        for rows in [slice(n)] if joint else [slice(state, state + 1) for state in range(n)]:
            unknowns = [self._unknowns(state, doubts_loads) for state in range(n)[rows]]
            on_theta, on_plant = (block_diag(*(each[part] for each in unknowns)) for part in range(2))
            ridge = np.concatenate([each[2] for each in unknowns])
            if (key := on_theta.tobytes() + ridge.tobytes()) not in roots:
                roots[key] = _inverse_root(on_theta @ information @ on_theta.T + np.diag(ridge))
            self._parts.append((rows, on_theta.T @ roots[key], on_plant.T @ roots[key]))

    def _unknowns(self, state: int, doubts_loads: bool) -> tuple[Array, Array, Array]:
        """How each unknown of a row moves Θ and Π, and its ridge."""
        structure = self._structure
        free = self._structure.free[state]
        halves = np.flatnonzero(structure.loads[state] * doubts_loads)
        slopes = [structure.load_slope(structure.plant, state, half) for half in halves.tolist()]
        on_plant = np.vstack([np.eye(len(free))[free], np.zeros((len(halves), len(free)))])
        ridge = np.append(self._ridge[state, free], LOAD_RIDGE * self._scale[state, -halves])
        return np.vstack([structure.basis(state), *slopes]), on_plant, ridge

    def step(self, score: Array, plant: Array) -> Array:
        """The change of Π to the most probable one, from the data's score there."""
        return self._solved(score, -self._ridge * plant)

    def gain(self, scores: Array) -> float:
        """By how much the squared residuals fall, against their variance, if the terms follow each of these scores."""
        whitened = (_flat((scores / np.sqrt(self._scale))[..., rows, :]) @ root for rows, root, _ in self._parts)
        return float(sum((each**2).sum() for each in whitened))

    def errors_from_moments(self, scatter: Array, rng: np.random.Generator) -> Array:
        """Draws of Π's error: with the model's covariance, or that of the scores in directions where it is larger."""
        ((_, on_theta, on_plant),) = self._parts
        values, vectors = np.linalg.eigh(symmetric(on_theta.T @ scatter @ on_theta))
        root = on_plant @ (vectors * np.sqrt(np.maximum(values, 1.0))) @ vectors.T
        return np.reshape(rng.standard_normal((DRAWS // 2, len(values))) @ root.T, (-1, *self._ridge.shape))

    def errors_from_sums(self, scatter: Array, correlation: Array, rng: np.random.Generator) -> Array:
        """Draws of Π's error from random signed sums of the scores, and from the priors.

        The rows' priors are as correlated as their noise is, so that an exact relation between states stays exact.
        """
        values, vectors = np.linalg.eigh(correlation)
        white = (vectors * np.sqrt(np.maximum(values, 0))) @ rng.standard_normal(scatter.shape)
        return self._solved(scatter, white * np.sqrt(self._ridge * self._scale))

    def _solved(self, on_theta: Array, on_plant: Array) -> Array:
        solution = np.zeros(on_theta.shape)
        for rows, theta_root, plant_root in self._parts:
            whitened = _flat(on_theta[..., rows, :]) @ theta_root + _flat(on_plant[..., rows, :]) @ plant_root
            solution[..., rows, :] = (whitened @ plant_root.T).reshape(solution[..., rows, :].shape)
        return solution


def _flat(rows: Array) -> Array:
    return rows.reshape(*rows.shape[:-2], -1)


def _inverse_root(normal: Array) -> Array:
    size = np.sqrt(np.maximum(diagonal(normal), 1e-24 * diagonal(normal).max(initial=0.0)) + 1e-300)
    values, vectors = np.linalg.eigh(normal / size / size[:, None])
    return np.asarray(vectors / np.sqrt(np.maximum(values, 1e-13)) / size[:, None])
