"""What is done about a frame that is refused: its sender is told, and now and then the operator."""

from collections import Counter
from math import inf

from mflqr.loop.events import Output
from mflqr.loop.tick.replies import NoReplies
from mflqr.supervision.messages import Notice
from mflqr_protocol import Form, Frame
from mflqr_protocol.codec import form_of

NOTICE_INTERVAL = 60.0  # seconds


class Complaints:
    def __init__(self, replies: NoReplies, counts: Counter[str], out: list[Output]) -> None:
        self._replies = replies
        self._counts = counts
        self._out = out
        self._noticed_at = -inf

    def refuse(self, frame: Frame, reason: str, now: float) -> None:
        self._counts["malformed"] += 1
        self.complain(frame.address, reason, form_of(frame), now)

    def complain(self, address: bytes, reason: str, form: Form, now: float) -> None:
        self._replies.complain(address, reason, form, now)
        if now >= self._noticed_at + NOTICE_INTERVAL:
            self._noticed_at = now
            self._out.append(Notice("warning", f"refused: {reason}"))
