"""What the exported C keeps of the limits, and what the demo and the report show."""

import ctypes
import re
import subprocess

import numpy as np
import pytest

from kit import plants
from kit.brokers import tool
from kit.rig import Rig
from mflqr.export.c_source import as_c
from mflqr.export.law import WholeLaw
from tests.export.test_export import saved
from tests.limits.test_plans import SIMULATED


@pytest.mark.parametrize("fleet", [{}, {"levels": [0, 3], "dwell": 3}], ids=["continuous", "switching"])
def test_the_c_keeps_the_band_the_levels_and_the_dwell(tmp_path, fleet):
    """With no feedback, these rooms would fall to −2."""
    tables = plants.merged(SIMULATED, fleet=fleet, start={"F": 0}, limits={"state_min": -1}, learning={"episodes": 1})
    law = WholeLaw.of(saved(Rig(tables).run(210), tmp_path / "run"), 0)
    (tmp_path / "law.c").write_text(as_c(law), encoding="utf-8")
    flags = "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"
    subprocess.run([tool("cc"), *flags, "law.c", "-o", "law.so"], cwd=tmp_path, check=True)
    library, state = ctypes.CDLL(str(tmp_path / "law.so")), ctypes.create_string_buffer(2**16)
    x, u, rng, states, inputs = np.zeros(12), np.zeros(12), np.random.default_rng(0), [], []
    for _ in range(600):
        library.mflqr_step(state, x.ctypes, None, None, None, u.ctypes)
        x = 0.95 * x + 0.1 * (u - 2) + 0.05 * rng.normal(size=12)
        states.append(x)
        inputs.append(u.copy())
    assert np.mean(np.array(states[100:]) < -1) <= 0.015
    assert np.mean(states[100:]) < -0.3
    if fleet:
        assert set(np.ravel(inputs)) == {0, 3}
        assert min(np.diff(np.flatnonzero(np.diff(each))).min() for each in np.transpose(inputs)) == 3


@pytest.mark.slow
def test_the_demo_of_the_homes_preheats_keeps_its_cap_and_draws_it(processes, tmp_path):
    done = processes.complete("demo", "homes", "--out", "run")
    days = np.array(re.findall(r"(?m)^ +\d +(\S+) kW +(\S+) °C +(\S+) °C", done.stdout), dtype=float)
    assert (done.returncode, len(days)) == (0, 7)
    assert days[:, 0].max() < 80 * 1.06
    assert days[-1, 1] > 21 + 0.2  # the rooms' setpoint
    assert "The fleet against its limits" in (tmp_path / "run/report.html").read_text(encoding="utf-8")
