"""The wire between a fleet and its controller: messages, their codec, and links that carry them."""

from mflqr_protocol.codec import Codec, FrameError
from mflqr_protocol.messages import Error, Form, Frame, Input, Message, State, Stop

__all__ = ["Codec", "Error", "Form", "Frame", "FrameError", "Input", "Message", "State", "Stop"]
