"""The model of one class in one half: an ARX equation whose taps are a few Laguerre functions.

    x⁺ − x = Θ · [filtered signals] + w,        (1 − ρ q⁻¹) w = (1 − c q⁻¹) e,        e white.

Each signal goes through one chain of filters, with a pole p and a delay d:

    Lₖ(q) = q⁻ᵈ (1 − p) / (1 − p q⁻¹) · ((q⁻¹ − p) / (1 − p q⁻¹))ᵏ,        k = 0, 1, …

With p = 0 those are plain lags. A larger p reaches far back with few terms, as a slow plant behind a noisy sensor
needs. w is the load. No input moves it, so a load that hardly returns is not taken for a plant that is hardly stable.
The paper's model is the smallest case: one term for each signal, with p = d = ρ = c = 0.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from mflqr.theory.model import Array, Mask, Numbers

Response = NDArray[np.complexfloating[Any, Any]]  # over frequency


def from_rest(numerator: list[float], denominator: list[float], values: Array) -> Array:
    """Filter a series that had stood at its first value for ever."""
    moved = lfilter(numerator, denominator, values - values[0], axis=0)
    return np.asarray(moved + sum(numerator) / sum(denominator) * values[0])


def delayed(values: Array, ticks: int) -> Array:
    return values[np.maximum(np.arange(len(values)) - ticks, 0)] if ticks else values


class Load(NamedTuple):
    pole: float = 0.0  # ρ
    zero: float = 0.0  # c

    def whitened(self, values: Array) -> Array:
        return from_rest([1, -self.pole], [1, -self.zero], values) if self.pole else values


class Chain(NamedTuple):
    signal: int  # its place in the layout
    pole: float = 0.0
    delay: int = 0
    terms: int = 1
    of_changes: bool = False  # it filters the signal's change since the last tick

    @property
    def is_the_present(self) -> bool:
        return self == Chain(self.signal)

    def filtered(self, values: Array) -> Array:
        """With a last axis for the terms."""
        values = delayed(np.diff(values, axis=0, prepend=values[:1]) if self.of_changes else values, self.delay)
        p = self.pole
        terms = [from_rest([1 - p], [1, -p], values) if p else values]
        for _ in range(self.terms - 1):
            terms.append(from_rest([-p, 1], [1, -p], terms[-1]) if p else delayed(terms[-1], 1))
        return np.stack(terms, axis=-1)

    def response(self, back: Response) -> Response:
        """At these values of q⁻¹, as (frequencies, terms)."""
        first = back**self.delay * (1 - back) ** self.of_changes * (1 - self.pole) / (1 - self.pole * back)
        return np.asarray(first[:, None] * ((back - self.pole) / (1 - self.pole * back))[:, None] ** range(self.terms))


@dataclass(frozen=True, eq=False)
class Equation:
    """Some draws of Θ under one hypothesis."""

    group: int
    half: int
    states: tuple[int, ...]  # their places in the layout
    chains: tuple[Chain, ...]
    theta: Array  # (draws, states, the terms of each chain in turn)
    load: Load

    @property
    def is_of_first_order(self) -> bool:
        return not self.load.pole and all(chain.is_the_present for chain in self.chains)

    def at(self, draws: Mask | Numbers | slice) -> "Equation":
        return replace(self, theta=self.theta[draws])

    def parts(self) -> list[tuple[Chain, Array]]:
        """Each chain, with its columns of Θ."""
        ends = np.cumsum([chain.terms for chain in self.chains])
        return list(zip(self.chains, np.split(self.theta, ends[:-1], axis=-1), strict=True))

    def effect(self, signals: Mapping[int, Array]) -> Array:
        """What these signals add to x⁺ − x under the first draw, with the load taken out. Any others are zero."""
        total = np.zeros((*next(iter(signals.values())).shape, len(self.states)))
        for chain, theta in self.parts():
            if chain.signal in signals:
                total += chain.filtered(signals[chain.signal]) @ theta[0].T
        return self.load.whitened(total)

    def innovations(self, signals: Mapping[int, Array], changes: Array) -> Array:
        """e, under the first draw."""
        return self.load.whitened(changes) - self.effect(signals)

    def characteristic(self, back: Response) -> Response:
        """At these values of q⁻¹, a function whose zeros are the first draw's poles."""
        G = np.zeros((len(back), len(self.states), len(self.states)), dtype=complex) + np.eye(len(self.states))
        for chain, theta in self.parts():
            if chain.signal in self.states:
                G[..., self.states.index(chain.signal)] += chain.response(back) @ theta[0].T
        return np.asarray(np.linalg.det(np.eye(len(self.states)) - back[:, None, None] * G))

    def taps(self, lags: int, states: int, signals: int) -> Array:
        """Those that predict x⁺ under the first draw, with the load taken in."""
        impulse, taps = np.eye(lags + 2)[2, :, None], np.zeros((lags, states, signals))
        for place in {*(chain.signal for chain in self.chains), *self.states}:
            changes = np.diff(impulse, axis=0, append=0.0)[..., None] * (np.array(self.states) == place)
            taps[:, self.states, place] = -self.innovations({place: impulse}, changes)[2:, 0]
        return taps

    def later(self, inputs: slice, ticks: int) -> "Equation":
        """With these inputs acting so many ticks later, or sooner as far as they have a delay."""
        chains = (
            chain._replace(delay=max(chain.delay + ticks, 0)) if inputs.start <= chain.signal < inputs.stop else chain
            for chain in self.chains
        )
        return replace(self, chains=tuple(chains))
