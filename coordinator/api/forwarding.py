"""Forwarding API requests to the leader, so that a proxy may pick any coordinator."""

import asyncio
import contextlib

from fastapi import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from cdn_core.http_caching.fields import end_to_end, without
from cdn_core.protocol.cluster_token import is_authorized
from cdn_core.web.client import NETWORK_ERRORS
from coordinator.leading.leader_client import NOT_LEADING, PASSED_ON
from coordinator.service import Coordinator

_FORWARDED_PATHS = ("/api/v1/", "/dashboard/data")
_ELECTION_SECONDS = 5
"""How long an operator's change waits for a leader to be elected."""
_ANSWER_SECONDS = 3600
"""The leader may take this long, because a reload reads every file that has changed."""


class ToLeader:
    def __init__(self, app: ASGIApp, coordinator: Coordinator) -> None:
        self._app, self._token = app, coordinator.settings.token
        self._leadership, self._leader = coordinator.leadership, coordinator.leader

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        answer = None
        if scope["type"] == "http" and scope["path"].startswith(_FORWARDED_PATHS):
            try:
                if self._leadership.region is None:
                    answer = await self._ask(Request(scope, receive))
            except HTTPException as refusal:
                answer = JSONResponse({"detail": refusal.detail}, refusal.status_code)
            except ClientDisconnect:
                return
        await (answer or self._app)(scope, receive, send)

    async def _ask(self, request: Request) -> Response | None:
        """Return the leader's answer, or None if this coordinator has to answer after all."""
        if PASSED_ON in request.headers:
            status, reason, field = NOT_LEADING
            return JSONResponse({"detail": reason}, status, dict([field]))
        is_change = request.method != "GET"
        if is_change and is_authorized(request.headers.get("authorization"), self._token):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_ELECTION_SECONDS):
                    while not (self._leadership.region or self._leader.address):
                        await asyncio.sleep(0.05)
        if self._leadership.region or not self._leader.address:
            return None
        body = await request.body() if is_change else None
        target = b"?".join(filter(None, (request.scope["raw_path"], request.scope["query_string"])))
        fields = without(end_to_end(request.headers.raw), "content-length", "expect")
        answer = await self._leader.pass_on(
            request.method, target.decode("latin-1"), fields, _ANSWER_SECONDS, body
        )
        with contextlib.suppress(*NETWORK_ERRORS):
            if answer is not None:
                passed = without(end_to_end(answer.raw_headers), "date", "content-length")
                return Response(await answer.read(), answer.status, dict(passed))
        raise HTTPException(503, "the leader was lost before it answered; repeat the request")
