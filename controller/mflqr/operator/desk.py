"""The operator's end of a run: it takes orders from the sockets in the run's folder, and answers them."""

import asyncio
import json
from contextlib import suppress
from functools import partial
from typing import Any

from mflqr.errors import RunError
from mflqr.operator.status import Status
from mflqr.operator.words import action_of, arguments_of, order_now
from mflqr.runtime.controller import Controller
from mflqr.runtime.listening import answer_requests
from mflqr.store import mailbox
from mflqr.store.folder import JOURNAL
from mflqr.store.journal_file import JournalFile
from mflqr.supervision.lives import Lives

POLL = 0.1  # seconds between looks for the file by which `mflqr clear` asks


async def serve(controller: Controller, status: Status) -> None:
    folder = controller.folder
    with (
        mailbox.listening(folder.path, mailbox.ORDERS) as orders,
        mailbox.listening(folder.path, mailbox.STATUS) as asks,
    ):
        async with asyncio.TaskGroup() as listeners:
            for listener in (orders, asks):
                reply = partial(_reply, controller, status, listener is orders)
                listeners.create_task(answer_requests(listener, reply, b"\n", mailbox.LONGEST))
            while True:
                await asyncio.sleep(POLL)
                if await asyncio.to_thread(folder.take_clear_request):
                    await _answer(controller, status, ["clear"])


async def _reply(
    controller: Controller, status: Status, takes_orders: bool, request: bytes, client: asyncio.StreamWriter
) -> bytes:
    answer = {"ok": False, "text": "that is no order"}
    with suppress(ValueError, KeyError, TypeError, RecursionError):
        fields = json.loads(request)
        words = list(map(str, fields["words"]))
        if words != ["status"] and not (takes_orders and mailbox.may_order(client.get_extra_info("socket"))):
            answer["text"] = "you may not give this run orders"
        elif mailbox.is_fresh(fields):
            answer = await _answer(controller, status, words)
    return json.dumps(answer, default=lambda number: number.item()).encode() + b"\n"


async def _answer(controller: Controller, status: Status, words: list[str]) -> dict[str, Any]:
    journal = JournalFile(controller.folder.path / JOURNAL)
    try:
        action, rest = action_of(words)
        understood = partial(
            arguments_of, action, rest, controller.loop.setup, status.lives, lambda: Lives(journal.lines())
        )
        may_take_long = action in ("plan", "rollback") and bool(rest)
        arguments = await asyncio.to_thread(understood) if may_take_long else understood()
    except (RunError, OSError) as error:
        return {"ok": False, "text": str(error)}
    if action == "status":
        return {"ok": True, "text": "", "status": status.now()}
    answer = await controller.order(order_now(action, arguments))
    return {"ok": answer.ok, "text": answer.text} | ({} if answer.is_kept else {"kept": False})
