"""Your own plant in Python: six heated rooms. Start `mflqr run heaters.toml`, then `python heaters.py`."""

import sys
from pathlib import Path

import numpy as np

import mflqr
import mflqr_sim


class Rooms:
    def __init__(self) -> None:
        self._rng = np.random.default_rng(0)
        self._outside = np.linspace(5.0, 12.0, 6)[:, None]  # °C; the controller knows nothing of it
        self._temperature = np.full((6, 1), 19.0)

    def states(self) -> np.ndarray:
        return self._temperature

    def step(self, u: np.ndarray) -> np.ndarray:
        power = np.clip(u, 0.0, 6.0)  # kW
        loss = 0.05 * (self._temperature - self._outside)
        self._temperature = self._temperature + 0.25 * power - loss + self._rng.normal(0.0, 0.05, (6, 1))
        return power  # what was really applied


if __name__ == "__main__":
    problem = mflqr.load(Path(__file__).with_suffix(".toml"))
    mflqr_sim.serve(Rooms(), problem, link=sys.argv[1] if sys.argv[1:] else None, exit_on_stop=True)
