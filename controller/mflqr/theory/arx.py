"""The regressors of a problem file's true drift, which gives an agent's next state from the present sample:

    x⁺ = Θ z,        z = [ δ | m₁ | … | m_K | 1 ].

An agent's signals are v = [x; u; d]: its states, the input that acts, and its measured disturbances. The block δ has
the agent's deviation from its class's mean, and m_k the mean of class k. The paper's model has one class and no d.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Regressors:
    n: int
    m: int
    disturbances: int = 0
    classes: int = 1

    @property
    def signals(self) -> int:
        return self.n + self.m + self.disturbances

    @property
    def is_the_papers(self) -> bool:
        return self == Regressors(self.n, self.m)

    def present(self, group: int) -> NDArray[np.intp]:
        """The columns of [v − v̄; v̄; 1] for this class, with v = [x; u]."""
        now = np.arange(self.n + self.m)
        return np.concatenate([now, (1 + group) * self.signals + now, [(1 + self.classes) * self.signals]])
