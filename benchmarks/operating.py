"""What the live page costs a tick, and whether a long run stays within its size limit."""

import re
import signal
import subprocess
import sys
from contextlib import ExitStack

import numpy as np

from benchmarks import campaign
from benchmarks.round_trips import dealer, fleet, problem, scratch, ticks
from tests.browser import chromium
from tests.processes import free_port, wait_for

PAGES, PERIOD, TURNS, TURN_TICKS = 5, 0.01, 4, 1000
LIMIT = 200  # megabytes


def with_pages():
    """The p99 of the round trip with no page open, and with five, in turns."""
    tables, url = (
        problem(30, link={"clock": "realtime", "period": PERIOD, "patience": 1000}),
        f"tcp://127.0.0.1:{free_port()}",
    )
    seconds = {False: [], True: []}
    with scratch() as processes, dealer(url) as exchange, ExitStack() as stack:
        run, devices = processes.run(tables, "--link", url, "--page", "0"), fleet(tables)
        browser = stack.enter_context(chromium(niceness=19))  # it stands for another machine
        for _ in range(PAGES - 1):
            browser.switch_to.new_window("window")
        ticks(devices, exchange, 1000)
        for is_open in [False, True] * TURNS:
            for window in browser.window_handles:
                browser.switch_to.window(window)
                browser.get(re.search(r"http\S+", run.output)[0] if is_open else "about:blank")
                wait_for(lambda: not is_open or "tick" in browser.find_element("id", "run").text)  # noqa: B023
            ticks(devices, exchange, 100, period=PERIOD)
            seconds[is_open] += ticks(devices, exchange, TURN_TICKS, period=PERIOD)
    return [np.quantile(each, [0.5, 0.99]) for each in seconds.values()]


def long_run(count):
    """The folder's largest size in megabytes, and the bytes for a tick."""
    tables, url = problem(30, learning={"episodes": 5}, recording={"limit": LIMIT}), f"tcp://127.0.0.1:{free_port()}"
    with scratch() as processes, dealer(url) as exchange:
        run, devices, folder, sizes = processes.run(tables, "--link", url), fleet(tables), processes.folder / "run", []
        for _ in range(count // 1000):
            ticks(devices, exchange, 1000)
            sizes.append(int(subprocess.run(["du", "-sb", folder], capture_output=True, check=False).stdout.split()[0]))
        run.finish(signal.SIGTERM)
        command = [sys.executable, "-m", "mflqr"]
        subprocess.run([*command, "report", folder], check=True)
        said = subprocess.check_output([*command, "export", folder, "--out", processes.folder / "log.csv"], text=True)
        kept = int(said.split()[1])
        print(*(line for line in run.lines if "missing from" in line))
        return max(sizes) / 1e6, kept, sum(path.stat().st_size for path in folder.rglob("*.mcap")) / kept


def main():
    given = campaign.options(__doc__, 10**6, "pages", "long")
    if not given.long:
        (usual, tail), (usual_open, tail_open) = with_pages()
        print(
            f"Round trip with none and with {PAGES} pages: median {1e3 * usual:.2f} and {1e3 * usual_open:.2f} ms, ",
            end="",
        )
        print(f"p99 {1e3 * tail:.2f} and {1e3 * tail_open:.2f} ms, a ratio of {tail_open / tail:.2f}")
    if not given.pages:
        largest, kept, size = long_run(given.runs)
        print(f"{given.runs:,} ticks: at most {largest:.0f} MB of {LIMIT}.")
        print(f"The last {kept:,} are kept, at {size:.0f} bytes each.")


if __name__ == "__main__":
    main()
