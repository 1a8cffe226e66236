"""Each gateway's share of what the controller knows of single agents. It is worked out only when that changes."""

from zlib import crc32

import numpy as np

from mflqr.kernel.policy import Policy
from mflqr.kernel.state import KernelState
from mflqr.loop.gateways.messages import Brief, Setpoints, Sums
from mflqr.settings.setup import Setup
from mflqr.theory.classes import FROM_ASIDE
from mflqr.theory.model import Numbers


class Briefs:
    def __init__(self, setup: Setup, memory: KernelState) -> None:
        self._setup = setup
        self._memory = memory
        self._shape = setup.agents, setup.known.n
        self._made_from: tuple[object, ...] = (None,) * 4
        self._briefs: dict[tuple[int, int], tuple[int, Brief]] = {}

    def of(self, sums: Sums, policy: Policy) -> tuple[int, Brief]:
        """With its checksum."""
        sources = policy.law.classes, policy.odd, policy.released, self._memory.setpoints
        if any(new is not old for new, old in zip(sources, self._made_from, strict=True)):
            self._made_from = sources
            self._briefs = {}
        if (sums.first, sums.agents) not in self._briefs:
            self._briefs[sums.first, sums.agents] = self._made(slice(sums.first, sums.first + sums.agents), policy)
        return self._briefs[sums.first, sums.agents]

    def keep_setpoints(self, sums: Sums) -> None:
        """Those that a gateway has had on the wire, for the checkpoint and for a gateway that restarts."""
        if sums.setpoints is None:
            return
        memory, rows = self._memory, slice(sums.first, sums.first + sums.agents)
        is_new = sums.setpoints.news_to(Setpoints.of(memory, self._shape, rows), self._setup.shared)
        if is_new.any():
            memory.setpoints, memory.wire_setpoints = (each.copy() for each in Setpoints.of(memory, self._shape))
            np.copyto(memory.setpoints[rows], sums.setpoints.in_force, where=is_new)
            np.copyto(memory.wire_setpoints[rows], sums.setpoints.on_the_wire, where=is_new)

    def _made(self, rows: slice, policy: Policy) -> tuple[int, Brief]:
        memory = self._memory
        classes = policy.law.classes

        def own(agents: tuple[int, ...]) -> Numbers:
            return np.array([agent - rows.start for agent in agents if rows.start <= agent < rows.stop], dtype=np.intp)

        labels = None if classes.labels is None else classes.labels[rows].astype(np.intp)
        setpoints = None if memory.setpoints is None else Setpoints.of(memory, self._shape, rows)
        parents = np.array(classes.parents) - FROM_ASIDE  # no number on the wire is negative
        sizes = np.array(classes.sizes)
        brief = Brief(classes.version, parents, sizes, labels, own(policy.odd), own(policy.released), setpoints)
        checksum = 1
        for part in (*brief[:-1], *(setpoints or ())):
            checksum = crc32(b"|" + (part.tobytes() if isinstance(part, np.ndarray) else str(part).encode()), checksum)
        return checksum, brief
