"""What every link offers, and which link a URL means."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from mflqr_protocol.messages import Frame
from mflqr_protocol.security import Security, check

BURST = 2048  # frames taken before timers get their turn

Deliver = Callable[[list[Frame], bool], None]
"""Takes the frames that have arrived, and whether more are already waiting behind them."""

Tell = Callable[[str], None]
"""Takes news of the link itself, for an operator."""

OPEN = Security()


class Listener(ABC):
    """The receiving half of a link."""

    url: str

    @abstractmethod
    async def open(self, deliver: Deliver, tell: Tell) -> None:
        """Start to pass frames to `deliver`, on the running event loop."""

    @abstractmethod
    def pause(self, paused: bool) -> None:
        """While paused, frames wait in the link's own bounded queue."""

    @abstractmethod
    async def close(self) -> None:
        """Let what was sent leave, briefly, and release the link."""


class Link(Listener):
    @abstractmethod
    def send(self, address: bytes, payload: bytes) -> bool:
        """Never blocks. What cannot leave now is dropped, since a late input is worse than none.

        Returns False if the frame is known to be dropped.
        """


def controller_link(url: str, max_frame: int, security: Security = OPEN, json: bool = False) -> Link:
    """`json` is the encoding of the status that an MQTT link keeps."""
    if _is_mqtt(url, security):
        from mflqr_protocol.mqtt import ControllerLink

        return ControllerLink(url, security, json)
    from mflqr_protocol.zeromq import RouterLink

    return RouterLink(url, max_frame, security)


def listener(url: str, max_frame: int, security: Security = OPEN) -> Listener:
    """Hears what a controller would. It has no way to send, and leaves no status and no will."""
    if _is_mqtt(url, security):
        from mflqr_protocol.mqtt import MqttListener

        return MqttListener(url, security, "state")
    from mflqr_protocol.zeromq import RouterListener

    return RouterListener(url, max_frame, security)


def plant_link(url: str, firsts: Sequence[int], security: Security = OPEN) -> Link:
    if _is_mqtt(url, security):
        from mflqr_protocol.mqtt import MqttLink

        return MqttLink(url, security, "input", "state")
    from mflqr_protocol.zeromq import DealerLink

    return DealerLink(url, firsts, security)


def _is_mqtt(url: str, security: Security) -> bool:
    check(url, security)
    return url.startswith("mqtt")
