"""What a person who wires a rig needs to know of the frames on a link."""

from collections import Counter, deque
from dataclasses import dataclass, field
from statistics import median

import numpy as np

from mflqr.settings.setup import Setup
from mflqr_protocol import Frame, FrameError, Hello, State, Via
from mflqr_protocol.security import prefix_of

KEPT = 1000  # intervals for each sender, and ticks for the fleet
MOST_FAULTS = 100  # kinds of refused frame that are told apart
RATE_TOLERANCE = 0.1


@dataclass
class Sender:
    newest: State
    heard_at: float
    frames: int = 0
    with_input: int = 0
    lost: int = 0  # tick numbers that were left out
    intervals: deque[float] = field(default_factory=lambda: deque(maxlen=KEPT))  # seconds for one tick
    faults: Counter[str] = field(default_factory=Counter)

    @property
    def agents(self) -> range:
        return range(self.newest.first, self.newest.first + len(self.newest.x))

    @property
    def rate(self) -> float | None:
        """In Hz."""
        return len(self.intervals) / sum(self.intervals) if sum(self.intervals) else None

    @property
    def jitter(self) -> float | None:
        """The standard deviation of the intervals, in seconds."""
        return float(np.std(self.intervals)) if len(self.intervals) > 1 else None


class Survey:
    def __init__(self, setup: Setup, is_bridged: bool = False) -> None:
        """A device behind the bridge may have no input to report until it has been given one."""
        self._setup = setup
        self._is_bridged = is_bridged
        self.senders: dict[int, Sender] = {}
        self.waiting: set[int] = set()  # senders that ask for the controller's tick
        self._refused: Counter[str] = Counter()
        self._arrivals: dict[int, tuple[float, float]] = {}  # of each tick's first and last frame

    @property
    def has_heard(self) -> bool:
        return bool(self.senders or self.waiting or self._refused)

    def hear(self, frame: Frame, now: float) -> State | Hello | None:
        try:
            if frame.via is Via.RETAINED:
                raise FrameError("it was retained by the broker; publish states without the retain flag")
            message = self._setup.codec.read(frame)
        except FrameError as error:
            where = "" if frame.via is Via.SOCKET else f" on state/{ascii(frame.address)[2:-1][:20]}"
            fault = f"a frame{where} is refused: {error}"
            self._refused[fault if fault in self._refused or len(self._refused) < MOST_FAULTS else "and others"] += 1
            return None
        if isinstance(message, Hello):
            self.waiting.add(message.first)
        elif isinstance(message, State):
            self._hear_state(message, now)
        return message if isinstance(message, State | Hello) else None

    def _hear_state(self, state: State, now: float) -> None:
        sender = self.senders.setdefault(state.first, Sender(state, now))
        step = state.tick - sender.newest.tick
        limits = self._setup.safety.states
        x = self._setup.states.from_plant(state.x, slice(state.first, state.first + len(state.x)))
        sender.frames += 1
        sender.with_input += state.u is not None
        waits = self._setup.timing.lockstep  # then it repeats its state, since no one answers
        faults = {
            "`run` changed, which must happen only when the device restarts": state.run != sender.newest.run,
            "a tick came twice": step == 0 and sender.frames > 1 and not waits,
            "a tick came after a later one": step < 0 and state.run == sender.newest.run,
            "a state has no `d`, and fleet.disturbances names some": bool(self._setup.disturbances.names)
            and state.d is None,
            "the number of rows changed": len(x) != len(sender.newest.x),
            "a value is NaN or infinite": not all(np.isfinite(rows).all() for rows in (x, state.u) if rows is not None),
            "a state is outside the limits in [safety]": limits is not None and limits.outside(x, state.first).any(),
        }
        sender.faults.update(fault for fault, found in faults.items() if found)
        if step > 0 and state.run == sender.newest.run:
            sender.lost += step - 1
            sender.intervals.append((now - sender.heard_at) / step)
        if step > 0 or state.run != sender.newest.run:
            sender.newest = state
            sender.heard_at = now
            self._arrivals[state.tick] = self._arrivals.get(state.tick, (now, now))[0], now
            if len(self._arrivals) > KEPT:
                del self._arrivals[next(iter(self._arrivals))]

    def findings(self) -> list[str]:
        """What would keep a controller from driving this fleet, or from learning."""
        timing = self._setup.timing
        senders = self.senders.values()
        found = [f"{fault} ({count}×)" for fault, count in self._refused.items()]
        speakers = np.zeros(self._setup.agents, dtype=int)
        by_fault: dict[str, list[int]] = {}
        for sender in senders:
            speakers[sender.agents.start : sender.agents.stop] += 1
            faults = list(sender.faults)
            if sender.intervals and not (sender.with_input or self._is_bridged):
                faults.append("no state has `u`, the input that was applied, so nothing can be learned")
            if sender.rate and not timing.lockstep and abs(sender.rate * timing.period - 1) > RATE_TOLERANCE:
                faults.append(f"the rate is not the {1 / timing.period:.4g} Hz that link.period says")
            for fault in faults:
                by_fault.setdefault(fault, []).extend(sender.agents)
        if timing.clock != "controller":
            by_fault['`hello` asks for ticks, and link.clock is not "controller"'] = list(self.waiting)
        # A hello does not say how many agents its sender has, so those up to the next sender may be its own.
        unheard = np.flatnonzero(speakers == 0).tolist()
        asking = timing.clock == "controller" and self.waiting - self.senders.keys()
        by_fault["not heard"] = [agent for agent in unheard if not asking or agent < min(asking)]
        by_fault["more than one sender speaks for them"] = np.flatnonzero(speakers > 1).tolist()
        found += [f"{listed(agents)}: {fault}" for fault, agents in by_fault.items() if agents]
        return found + self._clock_findings()

    def _clock_findings(self) -> list[str]:
        timing = self._setup.timing
        senders = self.senders.values()
        if timing.lockstep or len(senders) < 2:
            return []
        counts = [sender.newest.tick - sender.heard_at / timing.period for sender in senders]
        if max(counts) - min(counts) > 2:
            return [
                f"the senders' tick numbers are up to {max(counts) - min(counts):.0f} apart at the same moment; "
                'they need a common clock, or link.clock = "controller"'
            ]
        spread = median([last - first for first, last in self._arrivals.values()] or [0.0])
        if spread > timing.deadline:
            return [f"a tick's frames arrive over {spread * 1e3:.1f} ms, which is longer than link.deadline"]
        return []


def listed(agents: list[int]) -> str:
    """As in "agents 0–3, 7"."""
    ordered = np.unique(agents)
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    parts = [f"{run[0]}–{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs[:12]]
    return f"agent{'s' * (len(ordered) > 1)} {', '.join(parts)}{', …' * (len(runs) > 12)}"


def causes_of_silence(url: str) -> list[str]:
    """Why no state may have come on this link, the likeliest first."""
    if not url.startswith("mqtt"):
        return [
            f"The devices, or their bridge, may not be running, or may connect to another address than {url}.",
            "With CURVE, each end must list the other's public key in peer_keys.",
            "A firewall may be in the way.",
        ]
    return [
        f"The devices may use another prefix: their states must come on {prefix_of(url)}/state/N.",
        "Their account, or this one, may lack those topics in the broker's ACL, which drops messages in silence.",
        "The devices, or their bridge, may not be running, or may use another broker.",
    ]
