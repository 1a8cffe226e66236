"""What every link offers, and which link a URL means."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from mflqr_protocol.messages import Frame

Deliver = Callable[[list[Frame], bool], None]
"""Takes the frames that have arrived, and whether more are already waiting behind them."""


class LinkError(Exception):
    """A link cannot be opened. The text is written for the user."""


class Listener(ABC):
    """The receiving half of a link."""

    url: str

    @abstractmethod
    async def open(self, deliver: Deliver) -> None:
        """Start to pass frames to `deliver`, on the running event loop."""

    @abstractmethod
    def pause(self, paused: bool) -> None:
        """While paused, frames wait in the link's own bounded queue."""

    @abstractmethod
    async def close(self) -> None:
        """Let what was sent leave, briefly, and release the link."""


class Link(Listener):
    @abstractmethod
    def send(self, address: bytes, payload: bytes) -> None:
        """Never blocks. What cannot leave now is dropped, since a late input is worse than none."""


def block_address(first: int) -> bytes:
    """The address by which a plant's link knows the sender whose block starts at agent `first`."""
    return b"%d" % first


def controller_link(url: str, max_frame: int) -> Link:
    from mflqr_protocol.zeromq import RouterLink

    return RouterLink(_checked(url), max_frame)


def plant_link(url: str, firsts: Sequence[int]) -> Link:
    from mflqr_protocol.zeromq import DealerLink

    return DealerLink(_checked(url), firsts)


def _checked(url: str) -> str:
    if not url.startswith(("tcp://", "ipc://")):
        raise LinkError(f"the link {url!r} must start with tcp:// or ipc://")
    return url
