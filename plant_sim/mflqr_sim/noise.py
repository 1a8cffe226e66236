"""Noise of mean 0 and variance 1, in several shapes."""

from collections.abc import Callable
from math import sqrt

import numpy as np

from mflqr.theory.model import Array
from mflqr_sim.settings import Distribution

Draw = Callable[[np.random.Generator, tuple[int, ...]], Array]

DRAW: dict[Distribution, Draw] = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "uniform": lambda rng, shape: rng.uniform(-sqrt(3), sqrt(3), shape),
    "binary": lambda rng, shape: 2.0 * rng.integers(0, 2, shape) - 1,
    "laplace": lambda rng, shape: rng.laplace(0, sqrt(0.5), shape),
    "student": lambda rng, shape: rng.standard_t(5, shape) * sqrt(3 / 5),
    "skewed": lambda rng, shape: rng.standard_exponential(shape) - 1,
}
