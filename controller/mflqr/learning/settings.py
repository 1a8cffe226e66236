"""What the user chooses about learning."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from mflqr.theory.model import Array

Method = Literal["pooled", "paper"]


@dataclass(frozen=True, eq=False)
class Learning:
    method: Method = "pooled"
    window: int = 10  # ticks
    windows_per_episode: int = 20
    episodes: int | None = None  # None: no end
    probe: Array | None = None  # (m,) standard deviations; None: sized on their effect
    budget: float = 0.5  # the share by which those may raise the measured cost
    history: int | Literal["auto"] = 0  # past ticks that the law may use
    learn_noise: bool = False  # ignore the declared noise matrices, and learn their moments
    doubts_rows: bool = False  # the data are a log whose inputs may be a row early or late
    seed: int = 0

    @cached_property
    def episode_ticks(self) -> int:
        return self.window * self.windows_per_episode

    def spent(self, episodes: int) -> bool:
        return self.episodes is not None and episodes >= self.episodes
