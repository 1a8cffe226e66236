"""The real loop, real gateways and the simulator's devices, joined in memory."""

from bisect import bisect
from collections import deque
from itertools import pairwise

from kit.rig import Rig
from mflqr.loop.events import Frames
from mflqr.loop.gateways.gateway import Gateway
from mflqr_protocol import Frame
from mflqr_sim.devices import Devices


class GatewayRig(Rig):
    def __init__(self, tables, gateways, plant=None, **options):
        super().__init__(tables, plant, **options)
        agents = self.loop.setup.agents
        self._ends = [agents * number // gateways for number in range(gateways + 1)]
        self.devices = Devices(self.plant, self.problem, self.settings, "rig", cuts=self._ends)
        self._sums, self.cut_off, self.said, self.gateways = deque(), set(), [], [None] * gateways
        for number in range(gateways):
            self.restart(number)

    def restart(self, number):
        first, end = list(pairwise(self._ends))[number]

        def up(payload):
            if number not in self.cut_off:
                self._sums.append(Frame(bytes([number]), payload))

        def down(*frame):
            self.devices.receive(Frame(*frame))

        self.gateways[number] = Gateway(self.problem.setup, first, end - first, down, up, self.said.append)

    def tick(self):
        for frame in self.devices.frames():
            self.gateways[bisect(self._ends, int(frame.address)) - 1].from_devices([frame], False, self.now)
        self._pass_up()
        if not self.loop.setup.timing.lockstep:
            self.pass_down(self.wait_until(self.now + self.loop.setup.timing.period))
            for gateway in self.gateways:
                gateway.keep_time(self.now)
        self.devices.advance()

    def _pass_up(self):
        while self._sums:
            self.pass_down(self.feed(Frames([self._sums.popleft()])))

    def pass_down(self, frames):
        for frame in frames:
            if frame.address[0] not in self.cut_off:
                self.gateways[frame.address[0]].from_controller([frame], self.now)
