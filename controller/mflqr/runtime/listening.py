"""A listener that no client can clog: each has one short exchange, and the oldest makes way for a newcomer."""

import asyncio
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress

MOST_CLIENTS = 16
PATIENCE = 5.0  # seconds for a request to come, and again for its answer to leave

Answering = Callable[[bytes, asyncio.StreamWriter], Awaitable[bytes]]


async def answer_requests(listener: socket.socket, answer: Answering, ending: bytes, longest: int) -> None:
    """Runs until it is cancelled. A request ends with `ending`, and has at most `longest` bytes."""
    waiting: dict[asyncio.StreamWriter, None] = {}  # for their requests, the oldest first
    exchanges: set[asyncio.Task[None]] = set()

    async def exchange(reader: asyncio.StreamReader, client: asyncio.StreamWriter) -> None:
        try:
            with suppress(OSError, EOFError, asyncio.LimitOverrunError):  # a time-out is an OSError
                request = await asyncio.wait_for(reader.readuntil(ending), PATIENCE)
                waiting.pop(client, None)
                client.write(await answer(request, client))
                client.close()
                await asyncio.wait_for(client.wait_closed(), PATIENCE)
        finally:
            waiting.pop(client, None)
            client.transport.abort()

    def admit(reader: asyncio.StreamReader, client: asyncio.StreamWriter) -> None:
        waiting[client] = None
        if len(waiting) > MOST_CLIENTS or len(exchanges) > 8 * MOST_CLIENTS:
            oldest = next(iter(waiting))
            del waiting[oldest]
            oldest.transport.abort()
        exchanges.add(task := asyncio.create_task(exchange(reader, client)))
        task.add_done_callback(exchanges.discard)

    server = await asyncio.start_server(admit, sock=listener, limit=longest)
    try:
        await asyncio.Event().wait()
    finally:
        server.close()
        for task in exchanges:
            task.cancel()
