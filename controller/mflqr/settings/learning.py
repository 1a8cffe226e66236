"""What the user chooses about learning."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from mflqr.theory.model import Array

Method = Literal["pooled", "paper"]
Structure = Literal["pid"]

# Where the user sets no schedule, the first look at the data is early. Each later one has about a third more of them.
FIRST_EPISODE = 96  # ticks
GROWING_EPISODES = (FIRST_EPISODE, 36, 44, 60, 80, 110, 150, 200, 280, 400, 600, 1000)  # the last length repeats


@dataclass(frozen=True, eq=False)
class Learning:
    method: Method = "pooled"
    window: int = 10  # ticks
    windows_per_episode: int = 20
    episodes: int | None = None  # None: no end
    probe: Array | None = None  # (m,) standard deviations; None: sized on their price
    budget: float = 0.5  # the share by which those may raise the measured cost
    history: int | Literal["auto"] = "auto"  # past ticks that the law may use
    structure: Structure | None = None  # None leaves the law free
    grows: bool = False  # episodes are short at first, and not of `episode_ticks` each
    learn_noise: bool = False  # ignore the declared noise matrices, and learn their moments
    doubts_rows: bool = False  # the data are a log whose inputs may be a row early or late
    seed: int = 0

    @cached_property
    def episode_ticks(self) -> int:
        return self.window * self.windows_per_episode

    def ticks_of(self, episode: int) -> int:
        """Counted from 0."""
        return GROWING_EPISODES[min(episode, len(GROWING_EPISODES) - 1)] if self.grows else self.episode_ticks

    def spent(self, episodes: int) -> bool:
        return self.episodes is not None and episodes >= self.episodes
