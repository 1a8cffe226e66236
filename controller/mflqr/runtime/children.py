"""The controller's helper processes. Each ends when its input closes, so none outlives a controller that was killed."""

import asyncio
import os
import sys
import time
from collections.abc import Iterator

NICENESS = 10
FIRST_PAUSE, LAST_PAUSE = 0.1, 30.0  # seconds before a helper is replaced
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


async def start_child(module: str, *arguments: str) -> asyncio.subprocess.Process:
    """Run the module's `main`, at a priority below the tick's.

    In a process group of its own, Ctrl-C does not reach it before the controller has sent `stop`. It stays in
    the controller's session, because Linux weighs niceness only within one. SCHED_IDLE would disturb the tick
    less, but on a busy machine it would starve the learner, which also chooses the fallback after an alarm.
    """
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-c", f"from {module} import main; main()", *arguments),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        env={**os.environ, **ONE_THREAD},
        process_group=0,
    )
    try:
        os.setpriority(os.PRIO_PROCESS, process.pid, os.getpriority(os.PRIO_PROCESS, 0) + NICENESS)
        os.sched_setscheduler(process.pid, os.SCHED_BATCH, os.sched_param(0))  # it never preempts on waking
    except (OSError, AttributeError):  # it has died already, or this is not Linux
        pass
    return process


def replacement_pauses() -> Iterator[float]:
    """They double while a helper keeps dying."""
    pause = FIRST_PAUSE
    while True:
        asked_at = time.monotonic()
        yield pause
        pause = FIRST_PAUSE if time.monotonic() > asked_at + 2 * LAST_PAUSE else min(2 * pause, LAST_PAUSE)
