"""What the page tells an operator, and what its buttons do, at the moments that matter. In a real browser.

With MFLQR_SHOTS set to a folder, each state is also saved there as a picture, at the width of a desk and of a phone.
"""

import os
import re
import signal
from pathlib import Path

import pytest
from selenium.webdriver import ActionChains

from kit import plants
from kit.browser import chromium
from kit.cases import ROOMS
from kit.processes import free_port, journal, wait_for
from mflqr.store import mailbox

pytestmark = pytest.mark.slow


class Seat:
    def __init__(self, processes, browser, **changes):
        self.processes, self.browser, self.port, self.folder = processes, browser, free_port(), processes.folder / "run"
        link = {"url": f"tcp://127.0.0.1:{free_port()}", "clock": "realtime", "period": 0.02, "quorum": 1}
        tables = plants.merged(ROOMS, fleet={"agents": 8, "state_units": "°C"}, link=link, sim={"block": 1})
        self.tables = plants.merged(tables, **changes)
        browser.get(self.start())
        self.plant = processes.simulator("problem.toml")

    def start(self):
        self.controller = self.processes.run(self.tables, "--page", self.port)
        return re.search(r"http\S+", self.controller.output)[0]

    def the(self, name):
        return self.browser.find_element("id", name)

    def shows(self, name, words):
        wait_for(lambda: words in self.the(name).text)

    def type(self, name, text):
        self.the(name).clear()
        self.the(name).send_keys(text)

    def orders(self):
        return [line["action"] for line in journal(self.folder) if "action" in line]

    def looks(self, tone, state):
        assert self.the("banner").get_attribute("class") == tone
        for width in (1100, 390) if "MFLQR_SHOTS" in os.environ else ():
            self.browser.set_window_size(width, 1300)
            self.browser.execute_async_script("scrollTo(0, 0); setTimeout(arguments[0], 600)")
            self.browser.save_screenshot(Path(os.environ["MFLQR_SHOTS"], f"{state}-{width}.png"))


@pytest.fixture(scope="module")
def browser():
    with chromium(1100) as opened:
        yield opened


def test_stop_stays_stopped_and_orders_are_understood_in_full_or_not_at_all(processes, browser):
    seat = Seat(processes, browser, learning={"episodes": 0})
    seat.shows("run", "8 of 8")
    assert (seat.the("unit").text, seat.the("present").text) == ("°C", "It is now 21 °C")
    for agent, value, answer in (
        ("99", "21.1", "There is no agent 99"),
        ("", "0,5", "is not a number"),
        ("2-4", "21.1", "agent 4"),
    ):
        seat.type("agent", agent or " ")
        seat.type("value", value)
        place = seat.the("set").location
        seat.the("set").click()
        seat.shows("answer", answer)
        assert seat.the("set").location["y"] == place["y"] or agent == "2-4"
    seat.type("value", "29")
    seat.the("set").click()
    assert "far outside what room has been" in browser.switch_to.alert.text
    browser.switch_to.alert.dismiss()
    assert seat.orders() == ["setpoint"]
    seat.shows("present", "21 to 21.1")

    ActionChains(browser).click(seat.the("stop")).pause(0.5).click().pause(0.7).click().perform()
    seat.shows("words", "Stopped")
    assert (seat.orders(), browser.switch_to.active_element) == (["setpoint", "stop"], seat.the("stop"))
    seat.looks("bad", "stopped")
    seat.the("clear").click()  # it is not enough by itself
    seat.the("sure").click()
    assert seat.orders()[-1] == "stop"
    seat.the("clear").click()
    seat.shows("alarms", "That is over")
    assert seat.the("trouble").get_attribute("class") == ""

    seat.controller.finish(signal.SIGKILL)
    seat.shows("next", "Stop does not work from here")
    seat.looks("bad", "controller-gone")
    url = seat.start()
    seat.shows("login", "Stop and the other orders do not work from this page")
    seat.looks(seat.the("banner").get_attribute("class"), "restarted")
    browser.get(url)
    wait_for(lambda: not seat.the("login").is_displayed())
    seat.the("stop").click()
    seat.shows("words", "Stopped")


def test_the_banner_tells_of_silent_and_let_go_devices_and_a_dead_plant_and_an_outage_is_a_gap(processes, browser):
    silence = {"tick": 0, "ticks": 10**6, "first": 5, "agents": 3}
    seat = Seat(
        processes, browser, learning={"episodes": 0}, link={"patience": 100}, sim={"dropout": [silence | {"tick": 20}]}
    )
    seat.shows("words", "3 of 8 devices are not heard")
    seat.shows("legend", "3 not heard")
    assert "5 of 8" in seat.the("run").text
    seat.looks("attention", "silent")
    mailbox.send(seat.folder, ["let-go", "0-4"])
    seat.shows("words", "5 of 8 devices are let go")
    seat.looks("bad", "let-go")
    mailbox.send(seat.folder, ["take-back", "all"])
    seat.plant.finish(signal.SIGKILL)
    seat.shows("legend", "8 not heard")
    seat.shows("words", "Waiting for the devices")
    seat.looks("bad", "plant-dead")
    processes.simulator("problem.toml")
    canvas = browser.find_element("css selector", "#plots canvas")
    wait_for(lambda: int(canvas.get_attribute("data-stretches")) >= 2)


def test_a_trial_shows_its_evidence_a_gain_has_one_name_and_the_report_tells_the_story(processes, browser):
    seat = Seat(processes, browser, learning={"episodes": 4})
    seat.shows("words", "against the start")
    first = re.search(r"Trying gain (\d+) against the start", seat.the("words").text)[1]
    seat.shows("evidence", "ticks so far: ")
    seat.looks("good", "trial")
    seat.shows("costs", f"Gain {first} saves")
    wait_for(lambda: re.fullmatch(rf"Trying gain \d+ against gain {first}", seat.the("words").text))
    assert f"Gain {first} saves" in seat.the("costs").text  # a later trial does not unmake it
    seat.shows("words", "Controlling with a fixed gain")
    seat.looks("good", "healthy")
    for order, name in ((["rollback", "start"], "The start"), (["rollback", first], f"Gain {first}, proven")):
        mailbox.send(seat.folder, order)
        wait_for(lambda name=name: seat.the("gain").text == name)

    seat.controller.finish(signal.SIGKILL)
    seat.start()
    seat.controller.expect("agents are present")
    for order in (["stop"], ["clear"], ["rollback", "start"]):
        mailbox.send(seat.folder, order)
    assert seat.controller.finish(signal.SIGTERM) == processes.complete("report", "run").returncode == 0
    browser.get((seat.folder / "report.html").as_uri())
    text = browser.find_element("tag name", "body").text
    story = [
        "is proven",
        "back to the start, by order",
        "restarted, after an end with no word",
        "stopped: an",
        "ended: ",
    ]
    assert re.search(".*".join(story), text.partition("What happened")[2], re.DOTALL)
    assert re.search(r"It ended on the starting gain.*Gain \d+ measured a saving of \d+", text, re.DOTALL)
    assert re.search(r"about [\d.]+ times what the start", text)[0] in seat.controller.output
    assert "is in use" not in text
    if "MFLQR_SHOTS" in os.environ:
        browser.set_window_size(500, 3400)
        browser.save_screenshot(Path(os.environ["MFLQR_SHOTS"], "report.png"))


def test_a_limit_that_is_missed_is_the_headline(processes, browser):
    limits = {"total": {"u1": 1}, "total_min": 20}
    seat = Seat(processes, browser, learning={"episodes": 0}, safety={"input_min": -1, "input_max": 1}, limits=limits)
    seat.shows("words", "total misses its limit by 12")
    seat.looks("bad", "limit-missed")
    assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")
