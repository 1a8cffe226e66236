"""What the live page costs a tick, and whether a long run stays within its size limit."""

import re
import signal
import subprocess
import sys
from contextlib import contextmanager, nullcontext
from urllib.parse import urlsplit

import numpy as np

from benchmarks import campaign, pollers
from benchmarks.round_trips import dealer, fleet, problem, scratch, ticks
from kit.browser import chromium
from kit.processes import free_port, wait_for

PAGES, PERIOD, TURNS, TURN_TICKS = 5, 0.01, 6, 1000
LIMIT = 200  # megabytes


@contextmanager
def in_the_browser(browser, page):
    for window in browser.window_handles:
        browser.switch_to.window(window)
        browser.get(page)
        wait_for(lambda: "tick" in browser.find_element("id", "run").text)
    yield
    for window in browser.window_handles:
        browser.switch_to.window(window)
        browser.get("about:blank")


@contextmanager
def polled(processes, page):
    process = processes.start(sys.executable, pollers.__file__, urlsplit(page).netloc, PAGES)
    process.expect("ready")
    yield
    assert process.poll() is None, process.output
    process.finish(signal.SIGTERM)


def with_pages():
    """The median and the p99 of the round trip, for each way of watching, in turns."""
    tables = problem(30, link={"clock": "realtime", "period": PERIOD, "patience": 1000})
    url = f"tcp://127.0.0.1:{free_port()}"
    with scratch() as processes, dealer(url) as exchange, chromium(niceness=19) as browser:
        run, devices = processes.run(tables, "--link", url, "--page", "0"), fleet(tables)
        page = re.search(r"http\S+", run.output)[0]
        for _ in range(PAGES - 1):
            browser.switch_to.new_window("window")
        ways = {
            "no page": nullcontext,
            f"the requests of {PAGES} pages": lambda: polled(processes, page),
            f"{PAGES} pages in a browser on the same cores": lambda: in_the_browser(browser, page),
        }
        seconds = {name: [] for name in ways}
        ticks(devices, exchange, 1000)
        for name in [*ways] * TURNS:
            with ways[name]():
                ticks(devices, exchange, 100, period=PERIOD)
                seconds[name] += ticks(devices, exchange, TURN_TICKS, period=PERIOD)
    return {name: np.quantile(each, [0.5, 0.99]) for name, each in seconds.items()}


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
        times = with_pages()
        rows = [
            [name, f"{1e3 * median:.2f}", f"{1e3 * p99:.2f}", f"{p99 / times['no page'][1]:.2f}×"]
            for name, (median, p99) in times.items()
        ]
        campaign.print_table(["The round trip with", "median (ms)", "p99 (ms)", "p99 against none"], rows)
    if not given.pages:
        largest, kept, size = long_run(given.runs)
        print(f"{given.runs:,} ticks: at most {largest:.0f} MB of {LIMIT}.")
        print(f"The last {kept:,} are kept, at {size:.0f} bytes each.")


if __name__ == "__main__":
    main()
