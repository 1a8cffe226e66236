"""Setpoints as a part of the dynamics.

They move in a few directions, r = basis · ρ, by an autoregression for the deviations and another for the mean:

    ρ⁺ = Φ₁ ρ(t) + … + Φ_p ρ(t − p + 1) + ν,        ν white.

A quadratic cost depends on the setpoints through their autocovariance alone. So this serves for steps, ramps and
cycles alike. A setpoint that stands still has a pole next to 1.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mflqr.theory.model import Array, Mask
from mflqr.theory.plants import Plants
from mflqr.theory.statespace import ForcedModel, StateSpace

LINGERING = 100  # ticks: half an episode, so that the data have seen a quicker setpoint come back


@dataclass(frozen=True, eq=False)
class Motion:
    """In working units. A half that moves in fewer directions than the other has columns of zeros in its basis."""

    basis: Array  # (2, n, directions), orthonormal
    drift: Array  # (2, p · directions, p · directions): the companion matrix of Φ₁ … Φ_p
    innovation: Array  # (2, directions, directions): the covariance of ν

    @cached_property
    def lingers(self) -> Mask:
        """For each half, whether its setpoints are slow to come back to the problem file's."""
        return np.asarray(np.abs(np.linalg.eigvals(self.drift)).max(axis=-1) > 1 - 1 / LINGERING)

    def driving(self, space: StateSpace, model: ForcedModel) -> Plants:
        """The model with ρ and its past as further states, and with ν for its only disturbance.

        The model's state holds x − r, so a move of r is a step of that state the other way.
        """
        size = space.size
        directions = self.basis.shape[-1]
        whole = size + self.drift.shape[-1]
        present = np.eye(directions, self.drift.shape[-1])
        on_forces = self._on_forces(space) @ present
        errors = space.common_states @ self.basis

        drift = np.zeros((*model.drift.shape[:-2], whole, whole + model.m))
        drift[..., :size, :size] = model.drift[..., :size]
        drift[..., :size, whole:] = model.drift[..., size:]
        drift[..., :size, size:whole] = model.forcing @ on_forces - errors @ (present @ self.drift - present)
        drift[..., size:, size:whole] = self.drift

        sees = np.zeros((2, size + len(space.forces), whole))
        sees[:, :size, :size] = np.eye(size)
        sees[:, size:, size:] = on_forces
        entry = np.concatenate([-errors, np.stack([present.T] * 2)], axis=-2)
        old = np.delete(np.eye(whole + model.m), np.s_[size:whole], axis=0)
        return Plants(model.rebuilt(drift, old), sees, entry @ self.innovation @ entry.mT)

    def merged(self, space: StateSpace, seen: Array, unseen: Array) -> Array:
        """The feedforward that is `seen` in the directions in which the setpoints move, and `unseen` in all others."""
        change = (seen - unseen) @ self._on_forces(space) @ self.basis.mT
        by_class = np.split(change, len(space.groups), axis=-2)
        own = [rows @ space.setpoint_picker(k) for k, rows in zip(sorted(space.groups), by_class, strict=True)]
        return np.asarray(unseen + np.concatenate(own, axis=-2))

    def _on_forces(self, space: StateSpace) -> Array:
        """[setpoints; 1] for each direction. The setpoints of all classes are taken to move together."""
        return np.asarray(space.common_setpoints @ self.basis)
