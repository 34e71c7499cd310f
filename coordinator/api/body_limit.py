"""A bound on request bodies, which FastAPI would otherwise read whole at any size and pace."""

import asyncio

from fastapi import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MAX_BODY_BYTES = 64 * 1024
_PAUSE_SECONDS = 10
"""A body that stalls would otherwise keep a draining coordinator from ending."""


class BodyLimit:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        size, expects_more = 0, scope["type"] == "http"

        async def bounded() -> Message:
            nonlocal size, expects_more
            try:
                async with asyncio.timeout(_PAUSE_SECONDS if expects_more else None):
                    message = await receive()
            except TimeoutError:
                raise HTTPException(408, "the request's body stopped arriving") from None
            expects_more = message.get("more_body", False)
            size += len(message.get("body", b""))
            if size > MAX_BODY_BYTES:
                raise HTTPException(413, f"a request body may have at most {MAX_BODY_BYTES} bytes")
            return message

        await self._app(scope, bounded, send)
