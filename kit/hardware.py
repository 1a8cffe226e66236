"""Devices in real time, on the far side of each driver. They share no code with the bridge, nor with pymodbus."""

import json
import socket
import struct
import threading
import time
from contextlib import suppress

import numpy as np
from sunspec2 import device as sunspec

from kit import oracle
from kit.brokers import Client
from kit.processes import free_port

PERIOD = 0.025
LAG, RESPONSE, WANDER = 0.1, 0.5, 1.0  # seconds; % for each kW; %
TABLES = {
    "fleet": {
        "agents": 4,
        "states": ["level"],
        "state_units": ["%"],
        "state_setpoints": [50],
        "inputs": ["power"],
        "input_units": ["kW"],
    },
    "cost": {"Q": 1, "R": 0.002},
    "start": {"F": -0.2},
    "link": {"clock": "realtime", "period": PERIOD},
    "learning": {"history": 0},
    "safety": {"margins": False, "input_min": -20, "input_max": 20},
}


def true_cost(line):
    """Of a journal line's gain on the tanks, from the variance of the sampled loop."""
    pole = np.exp(-PERIOD / LAG)
    gains = oracle.gain_of(line)[:, 0, 0]
    loops = pole + (1 - pole) * RESPONSE * gains
    assert (np.abs(loops) < 1).all()
    return np.dot([3 / 4, 1 / 4], (1 + TABLES["cost"]["R"] * gains**2) / (1 - loops**2))


class Tanks:
    """First-order lags with a random load, in continuous time."""

    def __init__(self, agents=4):
        self.power, self._level = np.zeros(agents), np.zeros(agents)
        self._time, self._rng, self._lock = time.monotonic(), np.random.default_rng(0), threading.Lock()

    def levels(self):
        with self._lock:
            now = time.monotonic()
            pole, self._time = np.exp((self._time - now) / LAG), now
            load = WANDER * np.sqrt(1 - pole**2) * self._rng.standard_normal(len(self.power))
            self._level = pole * self._level + (1 - pole) * RESPONSE * self.power + load
            return 50 + self._level

    def drive(self, agent, power):
        self.levels()
        self.power[agent] = power


class Plc:
    """The level is a float32 with its low word first, at 100. The power is at 200, in 10 W. 201 enables it."""

    def __init__(self, tanks, agent):
        self._tanks, self._agent, self.words = tanks, agent, {200: 0, 201: 0}

    def read(self):
        high, low = struct.unpack(">HH", struct.pack(">f", self._tanks.levels()[self._agent]))
        return self.words | {100: low, 101: high}

    def write(self, words):
        self.words |= words
        self._tanks.drive(self._agent, np.uint16(self.words[200]).astype(np.int16) / 100 * self.words[201])
        return True


class Inverter:
    """A SunSpec device whose layout is that of pysunspec2's model files. Its timer is accepted, and never reverts."""

    RATED = 20_000

    def __init__(self, tanks, agent, models, refuses_charging=False, maker=""):
        self._tanks, self._agent, self._refuses_charging = tanks, agent, refuses_charging
        self.words, self._points, address = {40000: 0x5375, 40001: 0x6E53}, {}, 40002
        for number in (1, *models) if maker else models:
            group = sunspec.get_model_def(number)["group"]
            modules = [
                point | {"name": f"{point['name']}{module}"}
                for module in range(1, 5 * (number == 160))
                for point in group["groups"][0]["points"]
            ]
            points = group["points"] + modules
            length = sum(point["size"] for point in points)
            self.words |= dict.fromkeys(range(address, address + length), 0) | {
                address: number,
                address + 1: length - 2,
            }
            for point in points:
                self._points[number, point["name"]], address = (address, point), address + point["size"]
        self.words |= {address: 0xFFFF, address + 1: 0}
        if maker:
            self.words |= enumerate(struct.unpack(">16H", maker.encode().ljust(32, b"\0")), self.address_of("Mn"))
        self["N"] = 4
        scales = {"SoC_SF": -2, "ChaState_SF": -2, "InOutWRte_SF": -2, "WMaxLimPct_SF": -2, "Hz_SF": -2}
        for name, value in (scales | dict.fromkeys(("WChaMax", "WMax", "WHRtg"), self.RATED) | {"WSetMod": 1}).items():
            self[name] = value

    def address_of(self, name):
        return next(self._found(name))[0].start

    def _found(self, name):
        formats = {"int16": ">h", "sunssf": ">h", "int32": ">i", "uint32": ">I", "float32": ">f"}
        for (number, own), (address, point) in self._points.items():
            if own == name:
                scale = self.words[self._points[number, point["sf"]][0]] if "sf" in point else 0
                step = 10.0 ** int(np.uint16(scale).astype(np.int16))
                yield range(address, address + point["size"]), formats.get(point["type"], ">H"), step

    def __getitem__(self, name):
        for addresses, form, step in self._found(name):
            return step * struct.unpack(form, b"".join(self.words[at].to_bytes(2) for at in addresses))[0]
        return 0

    def __setitem__(self, name, value):
        for addresses, form, step in self._found(name):
            data = struct.pack(form, value if form == ">f" else round(value / step))
            self.words |= dict(zip(addresses, struct.unpack(f">{len(addresses)}H", data), strict=True))

    @property
    def watts(self):
        if self["StorCtl_Mod"] == 3:
            return np.clip(0, -self["InWRte"], self["OutWRte"]) * self.RATED / 100
        return self["WMaxLimPct"] * self.RATED / 100 if self["WMaxLim_Ena"] else self["WSet"] * self["WSetEna"]

    @property
    def settings(self):
        """All that a master can change."""
        return {key: self[key[1]] for key, (_, point) in self._points.items() if point.get("access") == "RW"}

    def read(self):
        self["SoC"] = self["ChaState"] = self._tanks.levels()[self._agent]
        self["W"], self["Hz"] = self.watts, 50.02
        return self.words

    def write(self, words):
        before, self.words = self.words, self.words | words
        if self._refuses_charging and self["WSet"] < 0:
            self.words = before
            return False
        self._tanks.drive(self._agent, self.watts / 1e3)
        return True


class Publishing:
    """Calls `publish` on a clock of its own, faster than the ticks and out of step with them."""

    is_offline = False

    def __enter__(self):
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._keep_publishing, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._ended.set()
        self._thread.join()
        self.close()

    def _keep_publishing(self):
        while not self._ended.wait(PERIOD / 4.3):
            if not self.is_offline:
                self.publish()


class Plugs(Publishing):
    """JSON on tele/NAME/SENSOR, and commands in watts on cmnd/NAME/set. Only with `reports` is the power read back."""

    def __init__(self, tanks, broker, reports=False):
        self._tanks, self._client, self.silent, self.writes = tanks, Client(broker.port, "cmnd/+/set"), set(), 0
        self._client.paho.on_message = lambda _, __, message: self._obey(message)
        power = {"command": "cmnd/{device}/set", "template": '{"watts": {value:.0f}}', "scale": 1e-3}
        self.table = {
            "driver": "mqtt",
            "broker": f"mqtt://127.0.0.1:{broker.port}",
            "devices": [f"plug{agent}" for agent in range(len(tanks.power))],
            "signals": {
                "level": {"topic": "tele/{device}/SENSOR", "path": "TANK.Level[0]"},
                "power": power | ({"topic": "tele/{device}/SENSOR", "path": "Watts"} if reports else {}),
            },
        }

    def _obey(self, message):
        if not self.is_offline:
            self.writes += 1
            self._tanks.drive(int(message.topic.split("/")[1][-1]), json.loads(message.payload)["watts"] / 1e3)

    def publish(self):
        for agent, level in enumerate(self._tanks.levels()):
            if agent not in self.silent:
                reading = {"TANK": {"Level": [level]}, "Watts": 1e3 * self._tanks.power[agent]}
                self._client.paho.publish(f"tele/plug{agent}/SENSOR", json.dumps(reading))

    def close(self):
        self._client.__exit__()


class Target(Publishing):
    """A real-time target: big-endian float32 behind a counter of four bytes."""

    def __init__(self, tanks):
        self._tanks, self._socket, self._bridge = tanks, socket.socket(type=socket.SOCK_DGRAM), free_port()
        self._socket.bind(("127.0.0.1", 0))
        self._socket.settimeout(0.1)
        self._form = f">{len(tanks.power)}f"
        self.table = {"driver": "udp", "listen": str(self._bridge), "rig": str(self._socket.getsockname()[1])}
        self.table |= {"type": "float32", "byte_order": "big", "skip": 4}
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self):
        while self._socket.fileno() >= 0:
            with suppress(OSError):
                for agent, power in enumerate(struct.unpack(self._form, self._socket.recv(999))):
                    if not self.is_offline:
                        self._tanks.drive(agent, power)

    def publish(self):
        self._socket.sendto(bytes(4) + struct.pack(self._form, *self._tanks.levels()), ("127.0.0.1", self._bridge))

    def close(self):
        self._socket.close()
