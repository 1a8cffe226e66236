"""Are the agents alike? Each one's response to its own probe is held against the fleet's.

The model of the largest class is run on each agent's difference from the others. Let r be an agent's residuals,
h the part of its motion that the model puts down to its input, and g the part that its own probe makes. Then the agent
answers its input

    strength = 1 + Σ r·g / Σ h·g

times as strongly as the model: 0 for a dead actuator, and −1 for one that is wired backwards. The probe is an
instrument. It is independent of loads, noise and the gain in use, so none of those can make an agent look odd. The
standard error comes from the agent's own scatter.
"""

from dataclasses import dataclass

import numpy as np

from mflqr.identify.direction import tamed
from mflqr.identify.equation import Equation, delayed
from mflqr.identify.fitted import Fitted
from mflqr.identify.layout import Layout
from mflqr.identify.transition import Transition
from mflqr.theory.classes import Classes, Labels
from mflqr.theory.model import Array, Mask

LEAST_AGENTS = 3  # of two that differ, neither is the odd one
LEAST_TICKS = 12
WHOLE_PAST = 3  # ticks before a sample that must have been measured, if the model has memory; beside its dead time
FITTED_AGENTS = 128  # on which another controller's dither is told from its feedback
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


def updated(
    old: Responses | None, steps: list[Transition], left_out: Mask, classes: Classes, model: Fitted, layout: Layout
) -> Responses | None:
    """The sums with these ticks added. Agents that are `left_out` are tested, and are no one's peers."""
    rows = [each for each in steps if each.census is not None]
    rows = [each for each in rows if each.census and rows[-1].census and each.census.first == rows[-1].census.first]
    agents, rank = len(left_out), layout.groups.index(layout.largest)
    if (
        layout.sizes[layout.largest] < 2
        or agents < LEAST_AGENTS
        or len(rows) < LEAST_TICKS
        or not model.shown[rank].any()
    ):
        return old
    census, equation = [each.census for each in rows if each.census], model.own[rank]
    turn = slice(census[0].first, census[0].first + len(census[0].x))
    x, u, x_next, usable, probes, counted = (
        np.array([getattr(each, name) for each in census])
        for name in ("x", "u", "x_next", "usable", "probe", "counted")
    )
    peers = usable & counted & ~left_out[turn]
    usable = usable & (peers.sum(axis=1, keepdims=True) > peers)
    n, m, sizes = x.shape[-1], u.shape[-1], layout.units.sizes
    d = [np.array([each.d for each in census])] if census[0].d is not None else []
    v = np.concatenate([x, u, *d], axis=-1)
    labels = classes.of_agents(agents)[turn]
    v, changes = (_from_the_others(each / sizes[: each.shape[-1]], usable, peers, labels) for each in (v, x_next - x))
    depth = 0 if equation.is_of_first_order else WHOLE_PAST + max(chain.delay for chain in equation.chains)
    whole = _with_an_unbroken_past(usable, np.array([each.tick for each in rows]), depth)
    if np.isnan(probes).any():
        r = np.array([0 * each.x if each.r is None else each.r for each in census])
        probes = _dither(np.concatenate([v[..., :n], v[..., n + m :], r], axis=-1), v[..., n : n + m], whole)
    else:
        probes = probes / sizes[n : n + m]
    if (probed := int((probes.any(axis=(1, 2)) & whole.any(axis=1)).sum())) < LEAST_TICKS:
        return old

    sums = np.zeros((3, agents, u.shape[-1]))
    if old is not None:
        sums[:] = old.agreement, old.energy, old.scatter
    agreement, energy = _scores(equation, layout, v, changes, probes * model.shown[rank], whole)
    # Earlier evidence fades with time, but not faster than new evidence comes to replace it.
    news = max(energy.sum(), 0.0) / max(sums[1, turn].sum(), 1e-300)
    kept = np.exp(-min(probed / MEMORY, REPLACING * news))
    sums[0, turn], sums[1, turn] = kept * sums[0, turn] + agreement.sum(0), kept * sums[1, turn] + energy.sum(0)
    strengths = sums[0, turn] / (sums[1, turn] + 1e-300)
    # The model's filters begin these ticks with no past, which can spoil as many of them as the model remembers.
    memory = max(chain.delay + chain.pole / (1 - chain.pole) for chain in equation.chains)
    spoilt = energy.sum(axis=0) * memory / len(rows)
    sums[2, turn] = kept**2 * sums[2, turn] + _long_run_variance(agreement - strengths * energy) + spoilt**2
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


def _with_an_unbroken_past(usable: Mask, ticks: Array, depth: int) -> Mask:
    whole = usable.copy()
    whole[:depth] = False
    for lag in range(1, min(depth, WHOLE_PAST) + 1):
        whole[lag:] &= usable[:-lag] & (ticks[lag:] - ticks[:-lag] == lag)[:, None]
    return whole


def _dither(measured: Array, u: Array, whole: Mask) -> Array:
    """Another controller's probes: the part of its input that the past does not explain."""
    past = np.concatenate([measured, delayed(measured, 1), delayed(u, 1)], axis=-1)
    some = whole & (np.arange(whole.shape[1]) < FITTED_AGENTS)
    sizes = np.linalg.norm(past[some], axis=0) + 1e-300
    return np.asarray(
        (u - past / sizes @ np.linalg.lstsq(past[some] / sizes, u[some], rcond=1e-6)[0]) * whole[..., None]
    )


def _scores(equation: Equation, layout: Layout, v: Array, changes: Array, probes: Array, whole: Mask) -> Array:
    """(r + h)·g and h·g, as (2, ticks, agents, inputs)."""
    places, n = layout.places[equation.group].tolist(), layout.registers.n
    signals = dict(zip(places, np.moveaxis(v, -1, 0), strict=False))
    changes = changes[..., layout.states_of(equation.group, equation.half)]
    r = _centred(equation.innovations(signals, changes), whole)
    noise = np.median((r**2).sum(axis=0), axis=0) + 1e-9 * np.median((changes**2).sum(axis=0), axis=0)
    precision = np.where(noise > 0, len(r) / (noise + 1e-300), 0.0)
    # A few wild ticks would decide the sums, and their scatter could not show it.
    sizes = np.median(r**2 @ precision, axis=1)
    tame = tamed(sizes, WILD * float(np.median(sizes[whole.any(axis=1)])) + 1e-300)[:, None]
    scores = np.zeros((2, *probes.shape))
    for j, place in enumerate(places[n:][: probes.shape[-1]]):
        h, g = (_centred(equation.effect({place: each}), whole) for each in (signals[place], probes[..., j]))
        scores[..., j] = tame * (((r + h) * g) @ precision), tame * ((h * g) @ precision)
    return scores


def _long_run_variance(scores: Array) -> Array:
    """Of each column's sum. Scores are summed in blocks first, since a slow probe makes neighbours alike.

    It is raised for a few ticks, so that five standard errors are about as rare as Student's t makes them.
    """
    blocks = np.add.reduceat(scores, np.arange(0, len(scores), min(10, len(scores) // 3)), axis=0)
    variance = np.maximum((scores**2).sum(axis=0), (blocks**2).sum(axis=0) * len(blocks) / (len(blocks) - 1))
    return np.asarray(variance * (1 + (2 * LEAST_TICKS / len(scores)) ** 2))
