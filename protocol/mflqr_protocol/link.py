"""Which link a URL means."""

from collections.abc import Sequence

from mflqr_protocol.interface import Deliver, Link, Listener, Tell
from mflqr_protocol.security import Security, check

__all__ = ["Deliver", "Link", "Listener", "Tell", "controller_link", "listener", "plant_link"]

OPEN = Security()


def controller_link(
    url: str,
    max_frame: int,
    security: Security = OPEN,
    json: bool = False,
    keeps_status: bool = True,
    patience: float | None = None,
) -> Link:
    """`json` is the encoding of the status that an MQTT link keeps. It notices a frozen broker within `patience` s."""
    if _is_mqtt(url, security):
        from mflqr_protocol.mqtt import ControllerLink, MqttLink

        link = ControllerLink(url, security, json) if keeps_status else MqttLink(url, security, "state", "input")
        link.patience = patience
        return link
    from mflqr_protocol.zeromq import RouterLink

    return RouterLink(url, max_frame, security)


def listener(url: str, max_frame: int, security: Security = OPEN) -> Listener:
    """Hears what a controller would. It has no way to send, and leaves no status and no will."""
    if _is_mqtt(url, security):
        from mflqr_protocol.mqtt import MqttListener

        return MqttListener(url, security, "state")
    from mflqr_protocol.zeromq import RouterListener

    return RouterListener(url, max_frame, security)


def plant_link(url: str, firsts: Sequence[int], security: Security = OPEN, patience: float | None = None) -> Link:
    if _is_mqtt(url, security):
        from mflqr_protocol.mqtt import MqttLink

        link = MqttLink(url, security, "input", "state", firsts[0] if len(firsts) == 1 else None)
        link.patience = patience
        return link
    from mflqr_protocol.zeromq import DealerLink

    return DealerLink(url, firsts, security)


def _is_mqtt(url: str, security: Security) -> bool:
    check(url, security)
    return url.startswith("mqtt")
