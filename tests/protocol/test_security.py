import signal
import stat
from pathlib import Path

import pytest
import trustme
import zmq
from zmq.auth import load_certificate

from kit import plants
from kit.bench import SCALAR, inputs, state
from kit.brokers import Broker, Client, tool
from kit.processes import write_problem
from kit.wires import TopicEnd, Wire
from mflqr_protocol.security import LinkError, Security, check

DEPLOY = Path(__file__).parents[2] / "deploy"
CURVE = {"key_file": Path("a"), "peer_keys": (Path("b"),)}


@pytest.mark.parametrize(
    ("url", "settings", "cause"),
    [
        ("tcp://*:5555", {}, "off loopback"),
        ("tcp://0.0.0.0:5555", {}, "off loopback"),
        ("tcp://[::]:5555", {}, "off loopback"),
        ("tcp://127.0.0.1.invalid:5555", {}, "off loopback"),
        ("mqtt://broker.invalid/fleet", {"username": "u"}, "off loopback"),
        ("mqtts://broker.invalid/fleet", {}, "off loopback"),
        ("mqtt://user:hunter2@127.0.0.1/fleet", {}, "cannot hold credentials"),
        ("mqtt://127.0.0.1/fleet", {"ca_file": Path("ca")}, "no effect"),
        ("tcp://127.0.0.1:5555", {"key_file": Path("a")}, "needs both"),
        ("tcp://*:5555", {"insecure": True}, None),
        ("tcp://*:5555", CURVE, None),
        ("tcp://[::1]:5555", {}, None),
        ("mqtts://broker.invalid/fleet", {"username": "u"}, None),
    ],
)
def test_the_rule_for_links_off_loopback(url, settings, cause):
    """The rule is a pure function, so nothing is bound or dialled here."""
    try:
        check(url, Security(**settings))
        refusal = None
    except LinkError as error:
        refusal = str(error)
    assert refusal is None if cause is None else cause in refusal and "hunter2" not in refusal


def leaks(secret, folder, output):
    return secret.decode() in output or any(secret in file.read_bytes() for file in folder.rglob("*") if file.is_file())


def test_curve_admits_only_the_listed_keys(processes, tmp_path):
    for name in ("controller", "allowed/device", "stranger"):
        assert processes.complete("keys", name).returncode == 0
    assert "never overwritten" in processes.complete("keys", "controller").stderr
    assert stat.S_IMODE((tmp_path / "controller.key_secret").stat().st_mode) == 0o600
    server, server_secret = load_certificate(tmp_path / "controller.key_secret")

    def keys(name):
        public, secret = load_certificate(tmp_path / f"{name}.key_secret")
        return {"curve_publickey": public, "curve_secretkey": secret, "curve_serverkey": server}

    wire = Wire("zeromq", processes)
    link = {"url": wire.url, "security": {"key_file": "controller.key_secret", "peer_keys": "allowed"}}
    own = {"key_file": "allowed/device.key_secret", "peer_keys": "controller.key"}
    controller = processes.run(plants.merged(SCALAR, link=link, drift={"A1": 0.5, "B1": 1}, sim={"security": own}))
    with wire.end(**keys("stranger")) as stranger, wire.end() as plain, wire.end(**keys("allowed/device")) as device:
        stranger.send(state(0, [100] * 4))
        plain.send(state(0, [100] * 4))
        controller.expect("a peer was turned away")
        device.send(state(0, [4] * 4))
        assert inputs([device.next()]) == dict.fromkeys(range(4), -3.0)
        assert stranger.socket.poll(0, zmq.POLLIN) == plain.socket.poll(0, zmq.POLLIN) == 0
    processes.simulator("problem.toml", "--ticks", 5).expect("the controller drives")
    assert controller.finish(signal.SIGTERM) == 0
    assert not leaks(server_secret, tmp_path / "run", controller.output)


@pytest.fixture
def secure_broker(processes, tmp_path):
    """Mosquitto with the settings and the ACL of deploy/, moved to a free port and this test's folder."""
    authority = trustme.CA()
    certificate = authority.issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    certificate.cert_chain_pems[0].write_to_path(tmp_path / "broker.pem")
    certificate.private_key_pem.write_to_path(tmp_path / "broker.key")
    (tmp_path / "acl").write_text((DEPLOY / "mosquitto/acl").read_text())
    (tmp_path / "passwords").write_text(
        "".join(f"{user}:{user}-secret\n" for user in ("controller", "shadow", "agent0"))
    )
    assert processes.start(tool("mosquitto_passwd"), "-U", "passwords").finish() == 0
    settings = (DEPLOY / "mosquitto/mosquitto.conf").read_text().replace("/etc/mosquitto", str(tmp_path))
    assert settings.count("listener") == 1
    return Broker(processes, settings.replace("listener 8883\n", ""))


@pytest.mark.slow
def test_tls_passwords_and_the_acl(processes, tmp_path, secure_broker):
    def client(user, topic):
        return Client(secure_broker.port, topic, user, f"{user}-secret", tmp_path / "ca.pem")

    link = {
        "url": secure_broker.url.replace("mqtt", "mqtts"),
        "security": {"ca_file": "ca.pem", "username": "controller"},
    }
    tables = plants.merged(SCALAR, link=link)
    controller = processes.run(tables, MFLQR_PASSWORD="controller-secret")
    with client("shadow", "fleet/input/0") as shadow, client("agent0", "fleet/input/0") as device:
        TopicEnd(shadow).send(state(0, [100] * 4))
        shadow.publish("fleet/input/0", b"forged")
        TopicEnd(device).send(state(0, [4] * 4))
        assert inputs([TopicEnd(device).next()]) == dict.fromkeys(range(4), -3.0)
        assert TopicEnd(shadow).next()["type"] == "input"
    assert controller.finish(signal.SIGTERM) == 0
    assert not leaks(b"controller-secret", tmp_path / "run", controller.output)

    (tmp_path / "wrong").write_text("hunter2\n")
    for change, cause in (({"password_file": "wrong"}, "not authorized"), ({"ca_file": None}, "certificate verify")):
        security = {key: value for key, value in {**link["security"], **change}.items() if value}
        tables = plants.merged(tables, link={"security": security}, drift={"A1": 0.5, "B1": 1})
        file = write_problem(tmp_path / "wrong.toml", tables)
        for done in (processes.complete("run", file), processes.complete(file, module="mflqr_sim")):
            assert (done.returncode, len(done.stderr.splitlines())) == (1, 1)
            assert cause in done.stderr
            assert "hunter2" not in done.stderr
