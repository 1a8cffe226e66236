"""Three NATS nodes with the settings of deploy/, and a fleet behind gateways on them."""

import os
import signal
from pathlib import Path

from kit import plants
from kit.brokers import tool
from kit.processes import free_port, write_problem

SETTINGS = Path(__file__).parent.parent / "deploy" / "nats" / "nats.conf"


class Cluster:
    def __init__(self, processes, settings=SETTINGS):
        self._processes, self._settings = processes, settings
        self.ports, self._routes = ([free_port() for _ in range(3)] for _ in range(2))
        self.nodes = [self._started(number) for number in range(3)]
        for node in self.nodes:
            node.expect("metadata leader")

    def url(self, first=0):
        """With all three nodes, from this one on."""
        return "mqtt://" + ",".join(f"127.0.0.1:{self.ports[(first + step) % 3]}" for step in range(3)) + "/fleet"

    def kill(self, number):
        self.nodes[number].finish(signal.SIGKILL)

    def restart(self, number):
        self.nodes[number] = self._started(number)

    def _started(self, number):
        own = {"NODE": f"node{number}", "STORE": self._processes.folder / f"nats{number}"}
        own |= {"MQTT": f"127.0.0.1:{self.ports[number]}", "CLUSTER": f"127.0.0.1:{self._routes[number]}"}
        own |= {f"ROUTE_{each}": f"nats-route://127.0.0.1:{port}" for each, port in enumerate(self._routes, 1)}
        node = self._processes.start(
            tool("nats-server"), "-c", self._settings, **{key: f'"{value}"' for key, value in own.items()}
        )
        node.expect("Server is ready")
        return node


class Site:
    """A controller, its gateways and the simulator, each a process. Each begins on a node of its own."""

    def __init__(self, processes, cluster, tables, gateways):
        self._processes, self._cluster, agents = processes, cluster, tables["fleet"]["agents"]
        self._size, self.folder = agents // gateways, processes.folder / f"run-{agents}"
        self._file = write_problem(
            processes.folder / f"{agents}.toml", plants.merged(tables, link={"url": cluster.url()})
        )
        self._urls = [f"tcp://127.0.0.1:{free_port()}" for _ in range(gateways)]
        self.start_controller()
        self.gateways = [None] * gateways
        for number in range(gateways):
            self.start_gateway(number)
        routes = (f"--gateway={number * self._size}={url}" for number, url in enumerate(self._urls))
        self.plant = processes.simulator(self._file, *routes)

    def start_controller(self):
        self.controller = self._processes.controller("run", self._file, "--out", self.folder)
        self.controller.expect("Waiting")

    def start_gateway(self, number):
        options = "--link", self._cluster.url(number + 1), "--devices", self._urls[number]
        share = "--first", number * self._size, "--agents", self._size
        self.gateways[number] = self._processes.controller("gateway", self._file, *options, *share)
        self.gateways[number].expect("Serving")

    def end(self):
        for process in (self.controller, self.plant, *self.gateways):
            process.finish(signal.SIGTERM)


def cpu_seconds(pid):
    """Of the process's main thread, which is the tick's."""
    return int(Path(f"/proc/{pid}/task/{pid}/schedstat").read_text().split()[0]) / 1e9


def resident_bytes(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
