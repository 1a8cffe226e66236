"""The fleet's total behind gateways. Each is given its share of the floor and the cap, and keeps that by itself.

The shares are found by the shift that devices get, with each gateway as one large device. One that is not heard is
counted at what it last drew or at what the starting gain would draw, whichever leaves less room.
"""

import numpy as np

from mflqr.kernel.limits import coming_limits
from mflqr.kernel.state import KernelState, Served
from mflqr.kernel.steering import Kept, MeanPath, Position, Reach, Steering
from mflqr.kernel.total import left_for_the_inputs, meeting
from mflqr.loop.gateways.messages import Sums
from mflqr.settings.setup import Setup
from mflqr.theory.model import Array


class Shares:
    def __init__(self, setup: Setup, memory: KernelState) -> None:
        self._setup = setup
        self._memory = memory
        self._state = memory.limits
        self._heard: list[int] = []
        self._shares: dict[int, Array] = {}
        self._on_their_own: float | None = None  # for a unit of weight, on the tick before

    def read(self, heard: list[Sums]) -> None:
        known = self._state.gateways.copy()
        for sums in heard:
            if sums.position is not None:
                end = sums.first + sums.agents
                if sums.first not in known or known[sums.first].agents != sums.agents:  # the fleet is divided anew
                    known = {at: each for at, each in known.items() if at >= end or at + each.agents <= sums.first}
                known[sums.first] = Served(sums.agents, sums.position)
        self._state.gateways = known
        self._heard = [sums.first for sums in heard if sums.position is not None]
        if not self._heard:
            return
        self.position = self._merged([self._state.gateways[first].position for first in self._heard])
        self._shares = {}
        if self.position.reach is not None:
            limits = coming_limits(self._setup, self._memory)
            self._share_out(
                left_for_the_inputs(limits, self.position.reach, self._state.steering.forecast, self._memory.clock)
            )

    @property
    def is_heard(self) -> bool:
        return bool(self._heard)

    @property
    def is_forced(self) -> bool:
        return self.is_heard and self.position.kept is not None and self.position.kept.is_forced

    @property
    def planned(self) -> Array:
        """The mean input that is expected on this tick."""
        path = self._path_from_now()
        return self.position.u if path is None else path.inputs[0]

    def of(self, sums: Sums) -> Steering:
        """A gateway that comes too late for the shares is held to what it was counted at."""
        share = self._shares.get(sums.first)
        if share is None and sums.position is not None and sums.position.reach is not None:
            kept = self._state.gateways.get(sums.first, Served(0, sums.position)).position.kept
            share = np.full((1, 2), 0.0 if kept is None else kept.sent)
        return Steering(self._state.steering.look_ahead, self._path_from_now(), None, share)

    def _path_from_now(self) -> MeanPath | None:
        """For this tick and the next."""
        path, now = self._state.steering.path, self._memory.clock
        if path is None or not self.is_heard or self.position.reach is None:
            return None
        rows = [row for tick in (now, now + 1) if (row := path.at(tick, self.position.reach.load)) is not None]
        if not rows:
            return None
        errors, inputs = map(np.array, zip(*rows, strict=True))
        return MeanPath(0, errors, inputs, np.zeros(len(rows)), 0 * path.on_load)

    def _share_out(self, left: Array) -> None:
        """Later ticks are shared by the gateways' sizes."""
        positions = [self._state.gateways[first].position for first in self._heard]
        sizes = np.array([np.abs(each.weights).sum() for each in positions]) + 1e-300
        hard = np.array([(each.reach.least, each.reach.most) for each in positions if each.reach]).T
        last = np.array([(0.0, -np.inf, np.inf) if k is None else (k.wished, k.least, k.most) for *_, k in positions]).T
        intervals = [(last[1].clip(*hard), last[2].clip(*hard)), (hard[0], hard[1])]
        shares = left * (sizes / sizes.sum())[:, None, None]
        for end, limit in enumerate(left[0].tolist()):
            if np.isfinite(limit):
                shares[:, 0, end] = meeting(limit, last[0], np.ones(len(sizes)), sizes / sizes.max(), intervals)[0]
        shares[:, 0, 0] = shares[:, 0].min(axis=1)
        self._shares = dict(zip(self._heard, shares, strict=True))

    def _merged(self, heard: list[Position]) -> Position:
        counts = [each.agents for each in heard]
        means = (np.average(values, axis=0, weights=counts) for values in list(zip(*heard, strict=True))[1:-3])
        x, squares, r, u, d, outside, margin, scatter = means
        kept = None
        if all_kept := [each.kept for each in heard if each.kept is not None]:
            *sums, forced = np.sum(all_kept, axis=0).tolist()
            kept = Kept._make([*sums, 2 * forced > len(all_kept)])
        size = sum(np.abs(each.weights).sum() for each in heard) + 1e-300
        own = 0.0 if kept is None else float(kept.on_their_own / size)
        trend = 0.0 if self._on_their_own is None else own - self._on_their_own
        self._on_their_own = None if kept is None else own
        reaches = [each.reach for each in heard if each.reach is not None]
        reach = Reach(*np.sum([*reaches, *self._unheard(own, own + 2 * trend)], axis=0).tolist()) if reaches else None
        weights = np.sum([each.weights for each in heard], axis=0)
        return Position(sum(counts), x, squares, r, u, d, float(outside), float(margin), scatter, weights, reach, kept)

    def _unheard(self, *of_the_others: float) -> list[Reach]:
        """`of_the_others` is what the starting gain draws for a unit of weight: a tick ago, and by its trend.

        Agents that no gateway has ever spoken for are counted at their setpoints.
        """
        setup = self._setup
        assert setup.limits is not None
        assert setup.limits.total is not None
        strangers = setup.agents - sum(agents for agents, _ in self._state.gateways.values())
        nominal = strangers * float(setup.limits.total.weights[: len(setup.nominal)] @ setup.nominal)
        found = [Reach(nominal, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)]
        for first, (_, position) in self._state.gateways.items():
            if first not in self._heard and (reach := position.reach) is not None:
                kept = position.kept
                draws = [0.0] if kept is None else [kept.sent, kept.wished, kept.on_their_own]
                draws += [each * float(np.abs(position.weights).sum()) for each in of_the_others]
                rest = reach.rest + draws[0], reach.least_rest + min(draws), reach.most_rest + max(draws)
                found.append(Reach(reach.load, reach.load_step, *rest, 0.0, 0.0))
        return found
