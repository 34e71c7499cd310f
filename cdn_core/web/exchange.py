"""A request on a content route and its response, from admission to the handler's end."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from typing import Any

from cdn_core.http_caching.errors import HttpError
from cdn_core.http_caching.fields import Fields
from cdn_core.protocol.routes import ASKED_BY, PEER
from cdn_core.web.admission import OVERLOADED, Admission, Kind
from cdn_core.web.request import Request
from cdn_core.web.response_writer import ResponseWriter

log = logging.getLogger(__name__)

Work = Coroutine[Any, Any, None]
Handler = Callable[[Request, ResponseWriter], Work | None]
"""It answers at once, or returns a coroutine that will. Either may raise HttpError."""


class Exchange(ResponseWriter):
    """A request and its response, in the place of uvicorn's request cycle on a connection."""

    request: Request
    handler: Handler
    # uvicorn sets these on its cycle when the client leaves. The connection cancels the delivery.
    disconnected, message_event = False, asyncio.Event()

    def begin(self) -> Work | None:
        """Call the handler, and return the work that is left."""
        try:
            work = self.handler(self.request, self)
        except Exception as error:
            self._fail(error)
            return None
        if work is None:
            return None
        if self._may_wait():
            return self._complete(work)
        work.close()
        self.refuse(OVERLOADED)
        return None

    def _may_wait(self) -> bool:
        return True

    async def _complete(self, work: Work) -> None:
        try:
            await work
        except Exception as error:
            self._fail(error)
        finally:
            if not self.response_complete:
                self.cut_short()

    def _fail(self, error: Exception) -> None:
        if not isinstance(error, HttpError | ConnectionError):
            log.error("a request failed", exc_info=error)
        if not self.response_started:
            self.refuse(error if isinstance(error, HttpError) else HttpError(500, "internal error"))


class AdmittedExchange(Exchange):
    """An exchange that begins when admission control lets it."""

    admission: Admission
    tasks: set[asyncio.Task[None]]

    def apply(self) -> None:
        if self.admission.take_start():
            self.admit()
        else:
            self.admission.queue(self, self._kind())

    async def run_asgi(self, app: object) -> None:
        """uvicorn calls this when the turn of a pipelined request has come."""
        self.apply()

    def admit(self) -> None:
        if not self.is_gone and (work := self.begin()):
            self.tasks.add(task := asyncio.create_task(work))
            task.add_done_callback(self._forget)

    def shed(self) -> None:
        self.refuse(OVERLOADED)

    def start(self, status: int, fields: Fields) -> None:
        self.admission.waiting.discard(self)
        super().start(status, fields)

    def _may_wait(self) -> bool:
        # The handler may have spent a ticket and claimed its stream, which only the work releases.
        return has_ticket(self.request.target) or self.admission.take_place(self)

    def _forget(self, task: asyncio.Task[None]) -> None:
        self.tasks.discard(task)
        self.admission.waiting.discard(self)

    def _kind(self) -> Kind:
        if PEER in self.request.headers or ASKED_BY in self.request.headers:
            return Kind.FROM_SERVICE
        return Kind.TICKETED if has_ticket(self.request.target) else Kind.NEW


def has_ticket(target: str) -> bool:
    return "?ticket=" in target or "&ticket=" in target
