"""The live page: in a real browser, and against requests that must change nothing."""

import http.client
import json
import re
import ssl
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest
import trustme
from selenium.webdriver.support.select import Select

from kit import plants
from kit.browser import chromium
from kit.cases import ROOMS
from kit.processes import free_port, journal, wait_for, write_problem
from mflqr.store import recording

NAME = "<img src=x onerror=document.title='x'>"


def started(processes, *arguments, **changes):
    """The page's address, its port and its token."""
    tables = plants.merged(plants.merged(ROOMS, link={"url": f"tcp://127.0.0.1:{free_port()}"}), **changes)
    url = re.search(r"http\S+", processes.run(tables, "--page", "0", *arguments).output)[0]
    return url, int(re.search(r":(\d+)/", url)[1]), url.partition("token=")[2]


def request(port, method, path, body=None, context=None, **headers):
    connection = (
        http.client.HTTPSConnection("localhost", port, context=context)
        if context
        else http.client.HTTPConnection("127.0.0.1", port)
    )
    connection.request(method, path, body, {name.replace("_", "-"): value for name, value in headers.items()})
    response = connection.getresponse()
    found = response.status, json.loads(response.read())
    connection.close()
    return found


def test_without_the_token_or_from_another_origin_nothing_changes(processes, tmp_path):
    _, port, token = started(processes)
    bearer = {"Authorization": f"Bearer {token}"}
    attempts = [
        {},
        {"Authorization": "Bearer wröng"},
        bearer | {"Origin": "http://other.test"},
        bearer | {"Origin": "null"},
    ]
    attempts += [bearer | {"Host": f"rebound.test:{port}"}, bearer | {"Sec_Fetch_Site": "same-site"}]
    assert [request(port, "POST", "/api/stop", **each)[0] for each in attempts] == [401, 401, 403, 403, 403, 403]
    assert [request(port, "GET", "/api/status", **each)[0] for each in attempts] == [200, 200, 403, 403, 403, 403]
    assert [request(port, *each, **bearer)[0] for each in (("GET", "/api/stop"), ("POST", "/api/stop", "{"))] == [
        404,
        400,
    ]
    assert len(journal(tmp_path / "run")) <= 1
    assert request(port, "POST", "/api/setpoint", '["room", 99]', **bearer)[0] == 409
    assert request(port, "POST", "/api/pause", **bearer) == (200, {"ok": True, "text": "the probes are paused"})


def test_off_loopback_it_needs_tls_or_a_setting(processes, tmp_path):
    write_problem(tmp_path / "problem.toml", ROOMS)
    assert "needs page.cert_file" in processes.complete("run", "problem.toml", "--page", "rig.invalid:8080").stderr
    authority, context = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(context)
    authority.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(tmp_path / "page.pem")
    url, port, _ = started(processes, page={"cert_file": "page.pem"})
    assert url.startswith("https:")
    assert request(port, "GET", "/api/fleet", context=context)[1]["agents"] == 4


async def test_off_loopback_reading_needs_the_token_too(tmp_path):
    from aiohttp.test_utils import TestClient, TestServer

    from mflqr.page.server import Server

    about = {"agents": 1, "states": [{"setpoint": 0}], "inputs": [{}]}
    async with TestClient(TestServer(Server({"is_open": False, "token": "t", "about": about}).application())) as client:
        headers = ({}, {"Authorization": "Bearer t"})
        assert [(await client.get("/api/status", headers=each)).status for each in headers] == [401, 200]


@pytest.mark.slow
def test_in_a_browser_approve_roll_back_and_find_a_failed_device(processes, tmp_path):
    sim = {"block": 1, "dropout": [{"tick": 20, "ticks": 10**6, "first": 5, "agents": 1}]}
    link = {"clock": "realtime", "period": 0.02, "patience": 25}
    url, port, token = started(processes, "--approve", fleet={"agents": 8, "states": NAME}, link=link, sim=sim)
    processes.simulator("problem.toml")

    def policies_on_the_wire():
        return [
            each.fields["policy"]
            for each in recording.messages(recording.series(tmp_path / "run/recording")[0], ["/agents"])
        ]

    with (
        chromium(400) as browser,
        HTTPServer(
            ("127.0.0.1", 0), lambda *given: SimpleHTTPRequestHandler(*given, directory=tmp_path / "run")
        ) as other,
    ):

        def the(name):
            return browser.find_element("id", name)

        browser.get(url)
        wait_for(lambda: "waits for your approval" in browser.find_element("tag name", "body").text)
        assert re.search(r"Gain \d+ The start\ndeviations: gain margin [\d.]+ ", the("margins").text)
        the("approve").click()
        approved = wait_for(lambda: [line["policy"] for line in journal(tmp_path / "run") if "approved" in line])[0]
        wait_for(lambda: approved in policies_on_the_wire())
        Select(the("gains")).select_by_value("start")
        the("rollback").click()
        wait_for(lambda: the("gain").text == "The start")
        wait_for(lambda: policies_on_the_wire()[-1] > approved)
        absent = browser.find_element("css selector", "[data-health=absent]")
        browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", absent)  # from under the headline
        absent.click()
        wait_for(lambda: the("device").text == "agent 5: not heard")

        assert NAME in the("plots").text
        assert browser.find_elements("tag name", "img") == browser.get_log("browser") == []
        assert token not in browser.current_url
        assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")

        threading.Thread(target=other.serve_forever, daemon=True).start()
        browser.get(f"http://127.0.0.1:{other.server_port}/")
        attack = """const [base, token, done] = arguments;
            Promise.allSettled([
              fetch(base + 'status').then(response => response.text()),
              fetch(base + 'stop', {method: 'POST', headers: {Authorization: 'Bearer ' + token}}),
              fetch(base + 'stop', {method: 'POST', mode: 'no-cors'}),
            ]).then(all => done(all.map(each => each.status)))"""
        assert browser.execute_async_script(attack, f"http://127.0.0.1:{port}/api/", token)[:2] == ["rejected"] * 2
        other.shutdown()
    assert request(port, "GET", "/api/status")[1]["mode"] != "stopped"
