"""What a Windows machine lacks is taken away here: the POSIX modules, and a UTF-8 console."""

import sys

import pytest

from kit import plants
from kit.processes import write_problem

WITHOUT_POSIX = """
import os, sys
sys.modules.update(dict.fromkeys(("fcntl", "resource", "termios", "grp", "pwd")))
del os.O_DIRECTORY
from mflqr.commands.cli import main
main()
"""


@pytest.mark.slow
def test_commands_that_read_files_need_neither(processes, tmp_path):
    assert processes.complete("demo", "--out", "run").returncode == 0
    write_problem(tmp_path / "p.toml", plants.paper())
    for words in (
        "solve p.toml",
        "report run",
        "replay run",
        "gain run",
        "export run --out log.csv",
        "learn p.toml log.csv",
        "ctl run status",
    ):
        command = processes.start(sys.executable, "-c", WITHOUT_POSIX, *words.split(), PYTHONIOENCODING="cp1252")
        assert command.finish() == 0, command.output
