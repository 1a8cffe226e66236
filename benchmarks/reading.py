"""How long a log of ten million rows takes, against pandas, and in how much memory. Each step is a fresh process."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas
from scipy.signal import lfilter

from benchmarks import campaign

AGENTS, CHUNK_TICKS = 10, 100_000
PROBLEM = f"[fleet]\nagents = {AGENTS}\n[cost]\nQ = 1\nR = 0.1\n[start]\nF = -0.2\n[link]\nperiod = 1\n"
STEPS = {
    "`pandas.read_csv`": "import pandas; pandas.read_csv('log.csv')",
    "reading": "from mflqr.logs.reading import read_logs; p = mflqr.load('p.toml'); "
    "read_logs([Path('log.csv')], p.setup, p.tables.log)",
    "reading and learning": "assert mflqr.learn(mflqr.load('p.toml'), 'log.csv').certified",
}
METERED = (
    "import mflqr, time; from pathlib import Path; t = time.perf_counter(); {}; print(time.perf_counter() - t, "
    "Path('/proc/self/status').read_text().split('VmHWM:')[1].split()[0])"
)


def write_log(path, rows):
    """x⁺ = 0.9 x + 0.5 u + noise, under u = −0.2 x + dither."""
    rng, state = np.random.default_rng(0), np.zeros((1, AGENTS))
    for first in range(0, rows // AGENTS, CHUNK_TICKS):
        dither, noise = 0.2 * rng.standard_normal((2, min(CHUNK_TICKS, rows // AGENTS - first), AGENTS))
        x, state = lfilter([0, 1], [1, -0.8], 0.5 * (dither + noise), axis=0, zi=state)
        ticks, agents = np.indices(x.shape).reshape(2, -1)
        times = np.datetime_as_string(np.datetime64("2026-01-01T00:00:00") + first + ticks)
        table = pandas.DataFrame({"time": times, "agent": agents, "x1": x.ravel(), "u1": (dither - 0.2 * x).ravel()})
        table.round(4).to_csv(path, mode="a", header=not first, index=False)


def main():
    with tempfile.TemporaryDirectory() as folder:
        write_log(Path(folder, "log.csv"), campaign.runs(__doc__, 10**7))
        Path(folder, "p.toml").write_text(PROBLEM)
        outputs = (
            subprocess.check_output([sys.executable, "-c", METERED.format(code)], cwd=folder) for code in STEPS.values()
        )
        figures = np.array([output.split() for output in outputs], dtype=float)
    rows = [
        [name, f"{s:.1f}", f"{s / figures[0, 0]:.1f}", f"{kB / 1e3:.0f}"]
        for name, (s, kB) in zip(STEPS, figures, strict=True)
    ]
    campaign.print_table(["", "seconds", "against pandas", "peak memory (MB)"], rows)


if __name__ == "__main__":
    main()
