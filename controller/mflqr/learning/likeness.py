"""Are the agents alike? Each one's response to its own probe is held against the fleet's.

One ARX model is fitted to all agents, on each one's difference from the others. Let r be an agent's residuals, h the
part of its motion that the model puts down to its input, and g the part of h that its own probe explains. Then the
agent answers its input

    strength = 1 + Σ r·g / Σ h·g

times as strongly as the model: 0 for a dead actuator, and −1 for one that is wired backwards. The probe is an
instrument. It is independent of loads, noise and the gain in use, so none of those can make an agent look odd. The
standard error comes from the agent's own scatter.
"""

from dataclasses import dataclass

import numpy as np

from mflqr.learning.transition import Transition
from mflqr.learning.weighting import tamed
from mflqr.theory.classes import Classes, Labels
from mflqr.theory.model import Array, Mask

STATE_LAGS, INPUT_LAGS = 2, 4  # of the ARX model; the inputs' reach covers a delay of three ticks that is not declared
LEAST_AGENTS = 3  # of two that differ, neither is the odd one
LEAST_TICKS = 30
FITTED_AGENTS = 128  # the common model needs no more, and the rest are only held against it
MEMORY = 400  # probed ticks, over which earlier evidence fades to 1/e
WILD = 25.0  # times the usual squared residual, past which a tick's weight falls
REPLACING = 4.0  # new evidence of a quarter of the old's weight is enough for that


@dataclass(frozen=True, eq=False)
class Responses:
    """Sums for each agent and input."""

    agreement: Array  # Σ (r + h)·g
    energy: Array  # Σ h·g
    scatter: Array  # the variance of the first

    @property
    def strengths(self) -> tuple[Array, Array]:
        """Against the model, with their standard errors. Those are infinite for an agent that was never tested."""
        tested = self.energy > 0
        energy = np.where(tested, self.energy, 1.0)
        return self.agreement / energy, np.where(tested, np.sqrt(self.scatter) / energy, np.inf)


def updated(old: Responses | None, transitions: list[Transition], left_out: Mask, classes: Classes) -> Responses | None:
    """The sums with these ticks added. Agents that are `left_out` are tested, and are no part of the model."""
    rows = [each for each in transitions if each.census is not None]
    agents = len(left_out)
    rows = [each for each in rows if each.census and rows[-1].census and each.census.first == rows[-1].census.first]
    if agents < LEAST_AGENTS or len(rows) < LEAST_TICKS:
        return old
    census = [each.census for each in rows if each.census]
    turn = slice(census[0].first, census[0].first + len(census[0].x))
    x, u, x_next, usable, probes = (
        np.array([getattr(each, name) for each in census]) for name in ("x", "u", "x_next", "usable", "probe")
    )
    peers = usable & np.array([each.counted for each in census]) & ~left_out[turn]
    usable = usable & (peers.sum(axis=1, keepdims=True) > peers)
    # Measured disturbances and setpoints explain the motion as earlier states do.
    given = [np.array([each.d for each in census])] if census[0].d is not None else []
    if census[-1].r is not None:
        given.append(np.array([0 * each.x if each.r is None else each.r for each in census]))
    labels = classes.of_agents(agents)[turn]
    x = np.concatenate([x, *given], axis=-1)
    x, u, x_next = (_from_the_others(signal, usable, peers, labels) for signal in (x, u, x_next))
    peers &= labels == np.bincount(labels).argmax()  # the model is that of the largest class
    whole = _with_an_unbroken_past(usable, np.array([each.tick for each in rows]))
    if np.isnan(probes).any():
        probes = _dither(x, u, whole)
    probed = int(probes.any(axis=(1, 2)).sum())
    if probed < LEAST_TICKS / 3 or (whole & peers).sum() < 4 * (STATE_LAGS * x.shape[-1] + INPUT_LAGS * u.shape[-1]):
        return old

    sums = np.zeros((3, agents, u.shape[-1]))
    if old is not None:
        sums[:] = old.agreement, old.energy, old.scatter
    agreement, energy = _scores(x, u, x_next, probes, whole, peers)
    # Earlier evidence fades with time, but not faster than new evidence comes to replace it.
    news = max(energy.sum(), 0.0) / max(sums[1, turn].sum(), 1e-300)
    kept = np.exp(-min(probed / MEMORY, REPLACING * news))
    sums[0, turn], sums[1, turn] = kept * sums[0, turn] + agreement.sum(0), kept * sums[1, turn] + energy.sum(0)
    strengths = sums[0, turn] / (sums[1, turn] + 1e-300)
    sums[2, turn] = kept**2 * sums[2, turn] + _long_run_variance(agreement - strengths * energy)
    return Responses(*sums)


def _from_the_others(signal: Array, usable: Mask, peers: Mask, labels: Labels) -> Array:
    """Each agent's difference from the mean of its peers, itself left out. That removes what is common to all.

    Its peers are those of its class or, if that is too small, of the largest.
    """
    sizes = np.bincount(labels)
    differences = signal.copy()
    for group in np.flatnonzero(sizes):
        mates = peers & (labels == (group if sizes[group] >= LEAST_AGENTS else sizes.argmax()))
        members = labels == group
        own = signal * mates[..., None]
        others = np.maximum(mates.sum(axis=1, keepdims=True) - mates, 1)[..., None]
        differences[:, members] -= ((own.sum(axis=1, keepdims=True) - own) / others)[:, members]
    return _centred(differences, usable)


def _centred(signal: Array, usable: Mask) -> Array:
    """Without each agent's own average, which a constant load would move."""
    signal = signal * usable[..., None]
    return np.asarray((signal - signal.sum(axis=0) / np.maximum(usable.sum(axis=0), 1)[:, None]) * usable[..., None])


def _with_an_unbroken_past(usable: Mask, ticks: Array) -> Mask:
    whole = usable.copy()
    whole[: INPUT_LAGS - 1] = False
    for lag in range(1, INPUT_LAGS):
        whole[lag:] &= usable[:-lag] & (ticks[lag:] - ticks[:-lag] == lag)[:, None]
    return whole


def _lagged(signal: Array, lags: int) -> Array:
    """[s(t), s(t − 1), …] along the last axis. The first ticks wrap around, and are never used."""
    return np.concatenate([np.roll(signal, lag, axis=0) for lag in range(lags)], axis=-1)


def _fit(regressors: Array, targets: Array, weights: Array) -> Array:
    """Weighted least squares, on a bounded number of agents."""
    some = slice(None, None, -(-weights.shape[1] // FITTED_AGENTS))
    root = np.sqrt(weights[:, some, None])
    rows, right = ((part[:, some] * root).reshape(-1, part.shape[-1]) for part in (regressors, targets))
    sizes = np.linalg.norm(rows, axis=0) + 1e-300
    rows = rows / sizes
    return np.asarray(np.linalg.lstsq(rows.T @ rows, rows.T @ right, rcond=1e-12)[0] / sizes[:, None])


def _dither(x: Array, u: Array, whole: Mask) -> Array:
    """Another controller's probes: the part of its input that the past does not explain."""
    past = np.concatenate([_lagged(x, STATE_LAGS), np.roll(u, 1, axis=0)], axis=-1)
    return np.asarray((u - past @ _fit(past, u, whole.astype(float))) * whole[..., None])


def _scores(x: Array, u: Array, x_next: Array, probes: Array, whole: Mask, peers: Mask) -> Array:
    """(r + h)·g and h·g, as (2, ticks, agents, inputs)."""
    n, m = x.shape[-1], u.shape[-1]
    # Each agent gets the same say in the model, even one that is running away.
    motion = ((x_next - x[..., : x_next.shape[-1]]) ** 2 * whole[..., None]).sum(axis=0)
    motion = (motion / (np.median(motion, axis=0) + 1e-300)).sum(axis=1)
    weights = (whole & peers) / np.maximum(motion, max(float(np.median(motion)), 1e-9))
    regressors = np.concatenate([_lagged(x, STATE_LAGS), _lagged(u, INPUT_LAGS)], axis=-1)
    theta = _fit(regressors, x_next, weights)
    r = (x_next - regressors @ theta) * whole[..., None]
    noise = np.median((r**2).sum(axis=0), axis=0) + 1e-9 * np.median((x_next**2).sum(axis=0), axis=0)
    scale = np.where(noise > 0, 1 / np.sqrt(noise / len(r) + 1e-300), 0.0)

    # A few wild ticks would decide the sums, and their scatter could not show it.
    sizes = np.median(r**2 @ scale**2, axis=1)
    tame = tamed(sizes, WILD * float(np.median(sizes[whole.any(axis=1)])) + 1e-300)[:, None]

    scores = np.zeros((2, *u.shape))
    for j in range(m):
        columns = slice(STATE_LAGS * n + j, None, m)
        instruments = _lagged(probes[..., j : j + 1], INPUT_LAGS)
        h = regressors[..., columns] @ theta[columns] * whole[..., None]
        g = instruments @ _fit(instruments, h, weights)
        scores[..., j] = tame * (((r + h) * g) @ scale**2), tame * ((h * g) @ scale**2)
    return scores


def _long_run_variance(scores: Array) -> Array:
    """Of each column's sum. Scores are summed in blocks first, since a held probe makes neighbours alike."""
    blocks = np.add.reduceat(scores, np.arange(0, len(scores), 10), axis=0)
    return np.asarray(np.maximum((scores**2).sum(axis=0), (blocks**2).sum(axis=0) * len(blocks) / (len(blocks) - 1)))
