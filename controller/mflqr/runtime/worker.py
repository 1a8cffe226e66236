"""The learner's process: jobs in on standard input, outcomes out on standard output.

A job's transitions come ahead of it, a few at a time.
"""

import os
import pickle
import struct
import sys
from contextlib import suppress
from dataclasses import replace

from mflqr.episode.learner import work

LENGTH = struct.Struct("<Q")


def framed(value: object) -> bytes:
    body = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    return LENGTH.pack(len(body)) + body


def main() -> None:
    jobs = sys.stdin.buffer
    outcomes = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # LAPACK prints its complaints to standard output
    with suppress(BrokenPipeError, EOFError, pickle.UnpicklingError), outcomes:
        transitions = []
        while len(header := jobs.read(LENGTH.size)) == LENGTH.size:
            part = pickle.loads(jobs.read(*LENGTH.unpack(header)))
            if isinstance(part, list):
                transitions += part
                continue
            outcomes.write(framed(work(replace(part, transitions=transitions))))
            outcomes.flush()
            transitions = []
