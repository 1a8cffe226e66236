"""Work that can be paused, so that a tick which arrives meanwhile is answered first."""

from collections.abc import Generator
from typing import TypeVar

T = TypeVar("T")

Steps = Generator[None, None, T]  # each `yield` is a place to pause, and the result is returned


def finished(steps: Steps[T]) -> T:
    """The result, with no pause."""
    try:
        while True:
            next(steps)
    except StopIteration as end:
        result: T = end.value
        return result
