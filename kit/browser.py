"""A real browser that opens local files and pages on loopback, and nothing else."""

import os
from contextlib import contextmanager

from selenium import webdriver

from kit.brokers import tool

QUIET = (
    "--headless --disable-gpu --disable-quic --no-first-run "
    "--disable-background-networking --disable-component-update --disable-sync"
)


@contextmanager
def chromium(width=1100, height=900, niceness=0):
    options = webdriver.ChromeOptions()
    options.binary_location = tool("chromium")
    for flag in (*QUIET.split(), f"--window-size={width},{height}", *["--no-sandbox"] * (os.getuid() == 0)):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    service = webdriver.ChromeService(tool("chromedriver"), popen_kw={"preexec_fn": lambda: os.nice(niceness)})
    with webdriver.Chrome(options, service) as browser:
        yield browser
