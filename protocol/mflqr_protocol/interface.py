"""What every link offers."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable

from mflqr_protocol.messages import Frame

BURST = 2048  # frames taken before timers get their turn

Deliver = Callable[[list[Frame], bool], None]
"""Takes the frames that have arrived, and whether more are already waiting behind them."""

Tell = Callable[[str], None]
"""Takes news of the link itself, for an operator."""


class Listener(ABC):
    """The receiving half of a link."""

    url: str

    @abstractmethod
    async def open(self, deliver: Deliver, tell: Tell) -> None:
        """Start to pass frames to `deliver`, on the running event loop."""

    @abstractmethod
    def pause(self, paused: bool) -> None:
        """While paused, frames wait in the link's own bounded queue."""

    async def guard(self) -> None:
        """Never returns. Raises `LinkTaken` if the link is lost to another controller, after which nothing passes."""
        await asyncio.Event().wait()

    @abstractmethod
    async def close(self) -> None:
        """Let what was sent leave, briefly, and release the link."""


class Link(Listener):
    @abstractmethod
    def send(self, address: bytes, payload: bytes) -> bool:
        """Never blocks. What cannot leave now is dropped, since a late input is worse than none.

        Returns False if the frame is known to be dropped.
        """
