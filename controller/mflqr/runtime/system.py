"""What differs between operating systems, and what a process asks of its own."""

import asyncio
import gc
import signal
import sys
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from mflqr.errors import RunError

MOST_DESCRIPTORS = 2**20  # asked for where the system states no limit
GARBAGE = 100_000  # new containers between collections; a tick makes no cycles
THREAD_TURN = 1e-4  # seconds
ALWAYS = (
    "SIGINT",
    "SIGTERM",
    "SIGQUIT",
)  # also in a job that a shell has put in the background, and told to ignore them
# Ctrl-Z is among them, since a suspended process would leave its devices on their last inputs. A fault cannot be.
ENDING = (
    *ALWAYS,
    *("SIGHUP", "SIGTSTP", "SIGABRT", "SIGUSR1", "SIGUSR2", "SIGALRM", "SIGVTALRM"),
    *("SIGPROF", "SIGXCPU", "SIGIO", "SIGPWR", "SIGSTKFLT", "SIGSYS", "SIGTRAP", "SIGBREAK"),
)

T = TypeVar("T")


def run_sockets(main: Coroutine[Any, Any, T]) -> T:
    """As `asyncio.run`, on the selector loop that the links need, and with room for a socket to each sender."""
    _allow_many_descriptors()
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(main)


def on_interrupt(callback: Callable[[str], object]) -> None:
    """Call back on the event loop, with the signal's name, at any signal that would end or suspend the process.

    One that is ignored, as SIGHUP is under nohup, or that the program handles itself, is left alone.
    """
    loop = asyncio.get_running_loop()
    names = {number: name for name in ENDING if (number := getattr(signal, name, None)) is not None}
    real_time = range(getattr(signal, "SIGRTMIN", 1), getattr(signal, "SIGRTMAX", 0) + 1)
    for number, name in (names | {number: f"signal {number}" for number in real_time}).items():
        if name not in ALWAYS and signal.getsignal(number) is not signal.SIG_DFL:
            continue
        try:
            loop.add_signal_handler(number, callback, name)
        except NotImplementedError:  # Windows
            signal.signal(number, lambda got, _: loop.call_soon_threadsafe(callback, names[got]))
    if hasattr(signal, "SIGTTOU"):  # a job in the background would be suspended for printing
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)


def favour_the_tick() -> None:
    """A full collection of all that is imported, or a thread that keeps the interpreter's lock, would cost ticks."""
    gc.freeze()
    gc.set_threshold(GARBAGE)
    sys.setswitchinterval(THREAD_TURN)


def need_helper_processes() -> None:
    """Windows has one event loop that can watch a socket, and another that can talk to a process."""
    if sys.platform == "win32":
        raise RunError("a live run needs Linux or macOS: on Windows run it in WSL 2, or use mflqr.Controller in Python")


def _allow_many_descriptors() -> None:
    """systemd and most shells give 1,024, and let a process raise that by itself."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (MOST_DESCRIPTORS if most == resource.RLIM_INFINITY else most, most))
