"""Start the real commands, and wait for what they print or write."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import tomli_w

CASES = Path(__file__).parents[1] / "tests" / "cases"
PATIENCE = 60  # seconds; reached only when a test fails
WHOLE_COMMAND = 110  # seconds. A run's learner gives way to every other process, and other tests run beside it
CERTIFIED = "  certified"  # in the column of verdicts; a stop's reason can hold the word too


def free_port():
    with socket.socket() as trial:
        trial.bind(("127.0.0.1", 0))
        return trial.getsockname()[1]


def wait_for(condition, patience=PATIENCE):
    """For what has no event to wait on, such as a file's content."""
    deadline = time.monotonic() + patience
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)
    return result


def journal(folder):
    path = Path(folder, "gains.jsonl")
    lines = [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []
    return [{key: value for key, value in line.items() if key not in ("crc", "written", "rests_on")} for line in lines]


def write_problem(path, tables):
    path.write_text(tomli_w.dumps(json.loads(json.dumps(tables, default=np.ndarray.tolist))), encoding="utf-8")
    return path


def is_alive(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


class Process(subprocess.Popen):
    """A process whose output, both streams together, can be waited for."""

    def __init__(self, command, **options):
        super().__init__(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace", **options
        )
        self.lines, self._seen, self._changed, self._ended = [], 0, threading.Condition(), False
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        for line in self.stdout:
            with self._changed:
                self.lines.append(line)
                self._changed.notify_all()
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def expect(self, text):
        """The next line that holds the text."""
        with self._changed:
            while True:
                more = self._changed.wait_for(lambda: self._seen < len(self.lines) or self._ended, PATIENCE)
                assert more and self._seen < len(self.lines), f"no {text!r} in:\n{self.output}"  # noqa: PT018
                self._seen += 1
                if text in self.lines[self._seen - 1]:
                    return self.lines[self._seen - 1]

    def finish(self, number=None):
        if number is not None:
            self.send_signal(number)
        status = self.wait(PATIENCE)
        self._reader.join(PATIENCE)
        return status

    def child(self, word):
        """The one process that this one started with that word in its command."""
        (pid,) = (pid for pid in self.children if word in Path(f"/proc/{pid}/cmdline").read_text())
        return pid

    def kill_child(self, word):
        os.kill(self.child(word), signal.SIGKILL)

    @property
    def output(self):
        return "".join(self.lines)

    @property
    def children(self):
        return [
            int(pid) for path in Path(f"/proc/{self.pid}/task").glob("*/children") for pid in path.read_text().split()
        ]


class Processes:
    def __init__(self, folder):
        self.folder, self._started = folder, []

    def start(self, *command, **environment):
        process = Process(list(map(str, command)), cwd=self.folder, env={**os.environ, **environment})
        self._started.append(process)
        return process

    def controller(self, *arguments, **environment):
        return self.start(sys.executable, "-m", "mflqr", *arguments, **environment)

    def run(self, tables, *arguments, out="run", **environment):
        """A controller for these tables, ready for its first frame."""
        file = write_problem(self.folder / "problem.toml", tables)
        controller = self.controller("run", file, "--out", out, *arguments, **environment)
        controller.expect("Waiting")
        return controller

    def simulator(self, *arguments, **environment):
        return self.start(sys.executable, "-m", "mflqr_sim", *arguments, **environment)

    def bridge(self, *arguments):
        return self.controller("bridge", *arguments)

    def complete(self, *arguments, module="mflqr"):
        command = [sys.executable, "-m", module, *map(str, arguments)]
        return subprocess.run(
            command, cwd=self.folder, capture_output=True, text=True, timeout=WHOLE_COMMAND, check=False
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in reversed(self._started):
            process.finish(signal.SIGKILL if process.poll() is None else None)
            process.stdout.close()
            if "PYTEST_CURRENT_TEST" in os.environ:  # shown if the test has failed
                print(*process.args[2:], *process.lines[-12:])
