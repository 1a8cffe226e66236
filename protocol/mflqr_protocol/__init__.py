"""The wire between a fleet and its controller: messages, their codec, and links that carry them."""

from mflqr_protocol.codec import Codec, FrameError
from mflqr_protocol.messages import Error, Form, Frame, Hello, Input, Message, Plan, State, Stop, Tick, Via

__all__ = [
    "Codec",
    "Error",
    "Form",
    "Frame",
    "FrameError",
    "Hello",
    "Input",
    "Message",
    "Plan",
    "State",
    "Stop",
    "Tick",
    "Via",
]
