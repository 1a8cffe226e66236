"""The operator's end of a run: it takes orders from the run's folder, and answers them."""

import asyncio
from datetime import UTC, datetime
from typing import Any

from mflqr.errors import RunError
from mflqr.operator import mailbox
from mflqr.operator.status import Status
from mflqr.operator.words import action_of, arguments_of
from mflqr.runtime.controller import Controller
from mflqr.store.folder import StoredRun
from mflqr.supervision.messages import Order

POLL = 0.1  # seconds between looks for an order


async def serve(controller: Controller, status: Status) -> None:
    folder = controller.folder
    while True:
        await asyncio.sleep(POLL)
        if await asyncio.to_thread(folder.take_clear_request):
            await _answer(controller, status, ["clear"])
        for place, words in await asyncio.to_thread(mailbox.collect, folder.path):
            await asyncio.to_thread(mailbox.reply, place, await _answer(controller, status, words))


async def _answer(controller: Controller, status: Status, words: list[str]) -> dict[str, Any]:
    loop = controller.loop
    try:
        action, rest = action_of(words)
        lines = StoredRun(controller.folder.path, loop.shadow).journal
        arguments = await asyncio.to_thread(arguments_of, action, rest, loop.setup, lines)
    except (RunError, OSError) as error:
        return {"ok": False, "text": str(error)}
    if action == "status":
        return {"ok": True, "text": "", "status": status.now()}
    answer = await controller.order(Order(action, arguments, datetime.now(UTC).isoformat(timespec="milliseconds")))
    return {"ok": answer.ok, "text": answer.text}
