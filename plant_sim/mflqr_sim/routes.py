"""Where each of the simulator's senders connects: all to the controller, or each to its gateway."""

from bisect import bisect
from collections.abc import Sequence
from contextlib import AsyncExitStack

from mflqr.errors import RunError
from mflqr_protocol.link import Deliver, Link, Tell, plant_link
from mflqr_protocol.messages import block_address
from mflqr_protocol.security import Security

Routes = dict[int, str]  # a URL for the agents from each of these on


def routes(url: str, gateways: list[str], agents: int) -> Routes:
    """`gateways` are texts such as 100=tcp://127.0.0.1:5601."""
    found = {0: url}
    for text in gateways:
        first, _, address = text.partition("=")
        if not (first.isdecimal() and int(first) < agents and address):
            raise RunError(f"--gateway takes FIRST=URL, with FIRST below {agents}, not {text!r}")
        found[int(first)] = address
    return dict(sorted(found.items()))


class RoutedLink(Link):
    def __init__(
        self, routes: Routes, firsts: Sequence[int], security: Security, patience: float | None = None
    ) -> None:
        starts = list(routes)
        urls = list(routes.values())
        url_of = {first: urls[bisect(starts, first) - 1] for first in firsts}
        links = {
            url: plant_link(url, [first for first in firsts if url_of[first] == url], security, patience)
            for url in urls
        }
        self._links = list(links.values())
        self.url = ", ".join(links)
        self._link_of = {block_address(first): links[url] for first, url in url_of.items()}

    async def open(self, deliver: Deliver, tell: Tell) -> None:
        async with AsyncExitStack() as stack:
            for link in self._links:
                await link.open(deliver, tell)
                stack.push_async_callback(link.close)
            self._closing = stack.pop_all()

    def send(self, address: bytes, payload: bytes) -> bool:
        return self._link_of[address].send(address, payload)

    def pause(self, paused: bool) -> None:
        for link in self._links:
            link.pause(paused)

    async def close(self) -> None:
        await self._closing.aclose()
