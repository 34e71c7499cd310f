"""A bound on request bodies, which FastAPI would otherwise read whole at any size and pace."""

import asyncio

from fastapi import HTTPException
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cdn_core.protocol.cluster_token import is_authorized

MAX_BODY_BYTES = 64 * 1024
_MAX_LIST_BYTES = 4 * 2**20
_WITH_LISTS = "/api/v1/preload", "/api/v1/unpin"
"""These routes take a long list of paths, but only from those who have the token."""
_PAUSE_SECONDS = 10
"""A body that stalls would otherwise keep a draining coordinator from ending."""


class BodyLimit:
    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app, self._token = app, token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        size, expects_more = 0, scope["type"] == "http"
        may_be_long = scope.get("path") in _WITH_LISTS and is_authorized(
            Headers(scope=scope).get("authorization"), self._token
        )
        most = _MAX_LIST_BYTES if may_be_long else MAX_BODY_BYTES

        async def bounded() -> Message:
            nonlocal size, expects_more
            try:
                async with asyncio.timeout(_PAUSE_SECONDS if expects_more else None):
                    message = await receive()
            except TimeoutError:
                raise HTTPException(408, "the request's body stopped arriving") from None
            expects_more = message.get("more_body", False)
            size += len(message.get("body", b""))
            if size > most:
                raise HTTPException(413, f"a request body may have at most {most} bytes")
            return message

        await self._app(scope, bounded, send)
