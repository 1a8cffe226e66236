"""The report, in a real browser, and its words for each way that a run can stand."""

import pytest

from benchmarks import shadow
from kit import plants
from kit.browser import chromium
from kit.rig import Rig
from mflqr.report.facts import Facts
from mflqr.report.page import page

NAMES = ["<script>document.title='x'</script>", "$\\frac{a$ & <b>", "温度"]


@pytest.mark.slow
def test_a_run_in_progress_in_a_browser(processes, tmp_path):
    link = {"url": f"ipc://{tmp_path}/link", "clock": "realtime", "period": 0.01}
    tables = plants.forgiving(fleet={"states": NAMES}, link=link, learning={"windows_per_episode": 4})
    controller = processes.run(plants.from_the_optimum(tables))
    processes.simulator("problem.toml")
    controller.expect("holding")
    assert processes.complete("report", "run").returncode == 0
    assert "would be lost" in processes.complete("report", "run", "--out", "problem.toml").stderr
    with chromium(420) as browser:
        browser.get((tmp_path / "run/report.html").as_uri())
        assert browser.title == "run: A certified gain is in use"
        assert [each.text for each in browser.find_elements("tag name", "dt")] == [
            "Is it safe?",
            "How much better?",
            "How sure?",
        ]
        plots = browser.find_elements("css selector", "[role=img] > svg")
        assert [plot.size["height"] > 50 for plot in plots] == [True] * 8
        for name in NAMES:
            assert name in plots[4].get_attribute("textContent")
            assert name in [cell.get_attribute("textContent") for cell in browser.find_elements("tag name", "th")]
        assert browser.find_elements("css selector", "script, b, [src]") == browser.get_log("browser") == []
        assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")


@pytest.mark.parametrize(
    ("rig", "words"),
    [
        (lambda: Rig(plants.paper()), "No episode has ended yet"),
        (lambda: Rig(plants.paper(4)).run(201), "since it is unstable"),
        (lambda: Rig(plants.paper(safety={"state_min": 1e6})).run(50), "The controller has let go"),
        (lambda: Rig(plants.paper()).run(210), "the measured cost has yet to confirm it"),
        (lambda: Rig(plants.paper(learning={"episodes": 1})).learn(), "with the probes on; predicted"),
        (lambda: shadow.shadow_run(0, 0.0, 100), "add random dither"),
        (lambda: shadow.shadow_run(0, 1.0, 100), "saving against the other controller"),
    ],
)
@pytest.mark.slow
def test_the_verdict(rig, words):
    done = rig()
    text = page(Facts("run", done.loop.setup, done.journal, done.loop.state.latched))
    assert words in text.partition("</header>")[0]
