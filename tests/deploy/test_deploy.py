"""The files of deploy/, each checked by its own tool."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import tomllib
import urllib.request
from pathlib import Path

import pytest
import trustme

from benchmarks.agents import learn
from kit import plants
from kit.bench import SCALAR, state
from kit.brokers import Broker, Client, missing, tool
from kit.processes import free_port
from kit.wires import Wire

DEPLOY = Path(__file__).parents[2] / "deploy"
DEPLOYMENT = DEPLOY.parent / "docs/reference/deployment.md"


def passes(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
def test_eight_c_agents_learn_through_a_broker_and_keep_their_own_watchdog(processes):
    if subprocess.run([tool("cc"), "-E", DEPLOY / "agent/agent.c"], capture_output=True, check=False).returncode:
        missing("libmosquitto-dev")
    broker = Broker(processes)
    controller, agents, error = learn(processes, broker, episodes=2)
    assert error < 0.05

    broker.kill()
    for agent in agents:
        agent.expect("the fallback drives: no fresh input")
    broker.start()
    for agent in agents:
        agent.expect("the controller drives")
    controller.finish(signal.SIGKILL)
    for agent in agents:
        agent.expect("the fallback drives: no fresh input")


@pytest.mark.parametrize("name", ["mflqr", "mflqr-bridge", "mflqr-gateway@"])
def test_the_units_are_valid(tmp_path, name):
    unit = (DEPLOY / f"{name}.service").read_text().replace("/opt/mflqr/bin", str(Path(sys.executable).parent))
    (path := tmp_path / f"{name.replace('@', '@0')}.service").write_text(unit)
    passes(tool("systemd-analyze"), "verify", "--recursive-errors=no", path)


def test_the_compose_file_is_valid():
    profiles = "--profile", "bridge", "--profile", "gateway"
    passes(tool("docker-compose"), "-f", DEPLOY / "compose.yaml", *profiles, "config", "-q")


@pytest.mark.parametrize(("user", "topic"), [("bridge", "fleet/state/7"), ("gateway0", "fleet/state/0")])
def test_the_accounts_of_the_bridge_and_a_gateway_may_send_states_and_no_inputs(processes, tmp_path, user, topic):
    passwords = tmp_path / "passwords"
    passwords.write_text(f"{user}:secret\nshadow:secret\n")
    passes(tool("mosquitto_passwd"), "-U", passwords)
    broker = Broker(processes, f"password_file {passwords}\nacl_file {DEPLOY / 'mosquitto/acl'}\n")
    with Client(broker.port, "fleet/#", "shadow", "secret") as ear, Client(broker.port, "x", user, "secret") as sender:
        sender.publish("fleet/input/0", "input")
        sender.publish(topic, "state")
        assert ear.next().topic == topic


def test_it_tells_systemd_that_it_is_ready_alive_and_stopping(processes, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(60)
        environment = {"NOTIFY_SOCKET": str(tmp_path / "notify"), "WATCHDOG_USEC": "200000"}
        controller = processes.run(SCALAR, "--link", "tcp://127.0.0.1:*", **environment)
        assert [systemd.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        controller.send_signal(signal.SIGTERM)
        while (word := systemd.recv(99)) == b"WATCHDOG=1":
            pass
        assert word == b"STOPPING=1"


def test_the_metrics_count_and_are_those_that_the_alerts_name(processes):
    wire = Wire("zeromq", processes)
    controller = processes.run(SCALAR, "--link", wire.url, "--metrics", 0)
    with wire.end() as plant:
        for frame in (state(0, [1] * 4), state(1, [1] * 9)):
            plant.send(frame)
            plant.next()
    url = re.search(r"http://127\.0\.0\.1:\d+/metrics", controller.output)[0]
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as page:
        text = page.read().decode()
    for line in ("mflqr_ticks_total 1.0", "mflqr_malformed_total 1.0", 'mflqr_mode{mode="learning"} 1.0'):
        assert line in text
    for name in re.findall(r"mflqr_\w+", (DEPLOY / "prometheus/alerts.yml").read_text()):
        assert re.search(rf"^{name}[ {{]", text, re.MULTILINE), name
    passes(tool("promtool"), "check", "metrics", input=text)
    passes(tool("promtool"), "check", "config", DEPLOY / "prometheus/prometheus.yml")


def test_the_documented_tls_steps_serve_the_c_agent_from_a_broker_that_is_not_root(processes):
    """The commands are read from the page. Run as root, the broker drops to its own user, as a service does."""
    steps = re.search(r"cd /etc/mosquitto\n(.*?)```", DEPLOYMENT.read_text(), re.DOTALL)[1]
    steps = re.sub(r"mosquitto_passwd (-c )?passwords (\w+)", r"mosquitto_passwd -b \1passwords \2 secret", steps)
    with tempfile.TemporaryDirectory() as name:
        folder, port = Path(name), free_port()
        folder.chmod(0o755)
        shutil.copy(DEPLOY / "mosquitto/acl", folder)
        settings = (DEPLOY / "mosquitto/mosquitto.conf").read_text().replace("/etc/mosquitto", name)
        (folder / "mosquitto.conf").write_text(settings.replace("listener 8883", f"listener {port} 127.0.0.1"))
        tool("mosquitto_passwd")
        passes("sh", "-ec", steps if os.getuid() == 0 else steps.partition("chown")[0], cwd=folder)
        broker = processes.start(tool("mosquitto"), "-c", folder / "mosquitto.conf")
        broker.expect("running")
        assert re.search(r"Uid:\s+\d+\s+(\d+)", Path(f"/proc/{broker.pid}/status").read_text())[1] != "0"

        passes("make", "-s", "-C", DEPLOY / "agent", f"OUT={processes.folder}/agent")
        security = {"ca_file": f"{name}/broker.pem", "username": "controller"}
        link = {"url": f"mqtts://127.0.0.1:{port}/fleet", "quorum": 1, "security": security}
        processes.run(
            plants.merged(tomllib.loads((DEPLOY / "agent/rig.toml").read_text()), link=link), MFLQR_PASSWORD="secret"
        )
        command, account = (
            ("./agent", "127.0.0.1", port, "fleet", 0, 0.02),
            {"MFLQR_USERNAME": "agent0", "MFLQR_PASSWORD": "secret"},
        )
        processes.start(*command, **account, MFLQR_CA_FILE=f"{name}/broker.pem").expect("the controller drives")
        trustme.CA().cert_pem.write_to_path(folder / "other.pem")
        processes.start(*command, **account, MFLQR_CA_FILE=f"{name}/other.pem").expect("certificate verify failed")
