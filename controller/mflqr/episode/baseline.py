"""How a plant of first order behaves according to a certificate: what the watch compares each tick with.

Under a model with memory, a load that steps looks for some ticks just as a changed plant does. Such a plant has no
baseline. The learner looks at it again when its state grows.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mflqr.design import realisation
from mflqr.design.plausible import Plausible
from mflqr.design.realisation import Realised
from mflqr.identify.belief import Draws
from mflqr.identify.layout import Layout
from mflqr.theory.iteration import stage_cost
from mflqr.theory.lyapunov import ClosedLoop
from mflqr.theory.model import DEVIATION, MEAN, Array, Known, adjoint, diagonal

DRAWS = 12  # whose spread is the doubt of a prediction


@dataclass(frozen=True, eq=False)
class Baseline:
    """For one class, in the plant's units. V = x'P x is expected to fall by x'D x on each tick, disturbances apart.

    The terms predict x⁺ from [x u d]. Their first axis has the likeliest model, and then draws.
    """

    known: Known
    group: int
    on_the_deviation: Array  # (models, n, signals)
    on_the_means: Array  # (models, n, classes, signals)
    constants: Array  # (models, n)
    P: Array  # (2, n, n)
    D: Array  # (2, n, n)
    own: Array  # upper bounds on the additive covariances
    common: Array

    @cached_property
    def P_inverse(self) -> Array:
        return np.linalg.inv(self.P)

    @property
    def is_the_papers(self) -> bool:
        """One class, with no measured disturbance."""
        return self.on_the_means.shape[2:] == (1, self.known.n + self.known.m)

    @cached_property
    def drift(self) -> Array:
        """The pair [A1 B1], [Â1 B̂1] of the likeliest model."""
        terms = self.on_the_deviation[0], self.on_the_means[0, :, self.group]
        return np.stack(terms)[..., : self.known.n + self.known.m]


Certificate = tuple[Baseline, ...]  # the largest class first


def certificate(plausible: Plausible, gain: Array) -> Certificate:
    """For a stable gain in working units."""
    belief, layout = plausible.belief, plausible.belief.layout
    if not belief.is_of_first_order:
        return ()
    plant = realisation.realised(layout, plausible.centre, np.asarray(gain.any(axis=1)))
    alike = [each for each in belief.sweeps if each.is_of_first_order] or [belief.likeliest]
    drawn = (alike[at % len(alike)].at(np.array([1 + at // len(alike)])) for at in range(DRAWS))
    terms = np.array([_terms(layout, each) for each in (belief.centre, *drawn)])
    pairs = {group: lyapunov_pair(layout, plant, gain @ plant.sees, group) for group in layout.space.groups}
    return tuple(_baseline(plausible, group, terms, *pair) for group, pair in pairs.items())


def lyapunov_pair(layout: Layout, plant: Realised, K: Array, group: int) -> tuple[Array, Array]:
    """P and D on a class's states. Registers and hidden states are taken to be zero."""
    loop, stage = ClosedLoop.of(plant.first, K), stage_cost(plant.first, K)
    loop = loop if loop.is_stable() else replace(loop, a=0.999 * loop.a)  # a store that creeps
    # States that the cost hardly sees get a little weight, so that P is definite.
    worth = diagonal(loop.solve(stage, 1e-6))
    rate = diagonal(stage).sum() / (worth.sum() + 1e-300)
    D = stage + np.eye(stage.shape[-1]) * (0.02 * rate * (worth + 1e-6 * worth.max()) + 1e-100)[:, None]
    own = layout.places[group][: layout.registers.n]
    return loop.solve(D, 1e-9)[:, own[:, None], own], D[:, own[:, None], own]


def _terms(layout: Layout, model: Draws) -> Array:
    """Of x⁺ in each half, on all signals, in the plant's units."""
    terms, sizes = np.zeros((2, layout.n, layout.one + 1)), layout.signal_sizes
    for equation in model.equations:
        terms[equation.half] += equation.taps(1, layout.n, layout.one + 1)[0]
    return np.asarray(terms * sizes[: layout.n, None] / sizes)


def _baseline(plausible: Plausible, group: int, terms: Array, P: Array, D: Array) -> Baseline:
    belief, layout = plausible.belief, plausible.belief.layout
    n, signals = layout.registers.n, layout.registers.signals
    terms = terms[:, :, layout.places[group][:n]]
    on_the_means = np.zeros((len(terms), n, len(layout.sizes), signals))
    for other in layout.space.groups:
        on_the_means[:, :, other] = terms[:, MEAN][..., layout.places[other][:signals]]
        terms[:, MEAN][..., layout.places[other][:n]] = 0.0  # so that a shared state counts once
    known, back = layout.known.of_class(group), layout.units.inverse
    known = replace(known, noise=belief.noise.channels(cautious=True)) if belief.noise else known
    own, noise = (
        terms[:, DEVIATION][..., layout.places[group][:signals]],
        map(back.moment, _additive_noise(plausible, group)),
    )
    return Baseline(
        back.known(known), group, own, on_the_means, terms[:, MEAN, :, -1], back.form(P), back.form(D), *noise
    )


def _additive_noise(plausible: Plausible, group: int) -> tuple[Array, Array]:
    """Upper bounds on an agent's own covariance, and on the common one."""
    belief, layout = plausible.belief, plausible.belief.layout
    sources = np.array([each.sources[:, :, layout.places[group][: layout.registers.n]] for each in belief.sweeps])
    pair = np.zeros((2, layout.registers.n, layout.registers.n))
    pair[layout.halves] = np.tensordot((sources @ adjoint(sources)).real.mean(axis=0), belief.grid.noise_widths, (1, 0))
    agents, error = layout.sizes[group], 3 / np.sqrt(len(belief.record))
    own = pair[DEVIATION] * agents / max(agents - 1, 1)
    values, vectors = np.linalg.eigh(pair[MEAN] - own / agents)
    return (1 + error) * own, (vectors * np.maximum(values, 0.0)) @ vectors.T + error * pair[MEAN]
