"""Drives the loop with no runtime: each job is done at once, and each entry counts as written."""

from collections import deque
from collections.abc import Callable, Iterator

from mflqr.episode.jobs import Job, Outcome
from mflqr.episode.learner import work
from mflqr.loop.events import Event, Output
from mflqr.loop.machine import Loop
from mflqr.supervision.findings import Journalled
from mflqr.supervision.messages import Entry


def drive(loop: Loop, event: Event, do: Callable[[Job], Outcome] = work) -> Iterator[Output]:
    events = deque([event])
    while events:
        for output in loop.handle(events.popleft(), 0.0):
            yield output
            if isinstance(output, Job):
                events.append(do(output))
            elif isinstance(output, Entry):
                events.append(Journalled())
