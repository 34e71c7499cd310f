"""The API of a coordinator that does not lead is the leader's, so a proxy may pick either."""

import asyncio
import contextlib

from fastapi import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from cdn_core.protocol.cluster_token import is_authorized
from cdn_core.web.replies import header
from coordinator.caching.passing import pass_response
from coordinator.leading.leader import PASSED_ON, send_back
from coordinator.service import Coordinator

_OF_THE_REGION = ("/api/v1/", "/dashboard/data")
_ELECTION_SECONDS = 5
"""How long an operator's change waits for somebody to lead."""
_ANSWER_SECONDS = 3600
"""A reload reads every file that has changed."""


class ToLeader:
    def __init__(self, app: ASGIApp, coordinator: Coordinator) -> None:
        self._app, self._coordinator = app, coordinator

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        coordinator = self._coordinator
        if coordinator.region or not scope["path"].startswith(_OF_THE_REGION):
            return await self._app(scope, receive, send)
        if header(scope, PASSED_ON):
            return await send_back(send)
        is_change = scope.get("method", "GET") != "GET"
        if is_change and is_authorized(header(scope, b"authorization"), coordinator.settings.token):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_ELECTION_SECONDS):
                    while not (coordinator.region or coordinator.leader.address):
                        await asyncio.sleep(0.05)
        if scope["type"] != "http" or coordinator.region or not coordinator.leader.address:
            return await self._app(scope, receive, send)
        try:
            return await self._pass_on(scope, receive, send, is_change)
        except HTTPException as refusal:
            answer = JSONResponse({"detail": refusal.detail}, refusal.status_code)
            return await answer(scope, receive, send)
        except ClientDisconnect:
            return None

    async def _pass_on(self, scope: Scope, receive: Receive, send: Send, is_change: bool) -> None:
        body = await Request(scope, receive).body() if is_change else None
        path = scope["raw_path"].decode("latin-1")
        response = await self._coordinator.leader.pass_on(scope, path, _ANSWER_SECONDS, body)
        if response is None:
            raise HTTPException(503, "the leader was lost before it answered; repeat the request")
        await pass_response(response, receive, send)
