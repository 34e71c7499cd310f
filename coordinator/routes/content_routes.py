"""`/content` and `/relay`, in plain ASGI: FastAPI's routing would cost more than the decision."""

import contextlib
from typing import Any

from fastapi import APIRouter, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from cdn_core.web.protocol import Shortcut
from cdn_core.web.renewal import STAY_AT
from cdn_core.web.replies import (
    CONTENT,
    NO_BODY,
    Refusal,
    answer_other_method,
    header,
    redirect,
    refuse,
)
from cdn_core.web.selection import select
from cdn_core.workload.directory import canonical_id
from coordinator.caching.passing import DeposedError, find_or_pass
from coordinator.leading.stand_in import StandIn
from coordinator.routes.relay import Relay
from coordinator.routes.staying import keep_in_place
from coordinator.routing.region import Region
from coordinator.service import Coordinator

RELAY = "/relay/"

described = APIRouter(default_response_class=Response)
"""These routes exist for OpenAPI alone: `ContentRoutes` answers before FastAPI is asked."""
_TEXT = {"content": {"text/plain": {"schema": {"type": "string"}}}}
_REFUSALS: dict[int | str, dict[str, Any]] = {
    404: {"description": "No such content.", **_TEXT},
    503: {"description": "Neither a leader nor the data center answers.", **_TEXT},
}


@described.get(CONTENT + "{id:path}", status_code=307, responses=_REFUSALS, name="route a request")
def _content(id: str) -> None:
    """Redirect to a holder that is free, or else to the data center or an edge that fetches it."""


@described.get(RELAY + "{id:path}", responses=_REFUSALS, name="relay a request")
def _relay(id: str) -> None:
    """Make the same decision, and pass the bytes through the coordinator."""


def shortcut_for(coordinator: Coordinator) -> Shortcut:
    """For a content's path as edgecdn itself spells it."""

    def locate(target: bytes) -> str | None:
        region = coordinator.region
        if region is None or (region.cache and not coordinator.surely_leads):
            return None
        entry = region.entries.at(target)
        return None if entry is None else region.router.route(entry, entry.size)

    return locate


class ContentRoutes:
    def __init__(self, coordinator: Coordinator, others: ASGIApp) -> None:
        self._coordinator, self._others, self._relay = coordinator, others, Relay(coordinator)
        self.stand_in = StandIn(coordinator, self._relay)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = scope["path"]
        prefix = CONTENT if path.startswith(CONTENT) else RELAY if path.startswith(RELAY) else ""
        if not prefix or scope["type"] != "http":
            return await self._others(scope, receive, send)
        if scope["method"] not in ("GET", "HEAD"):
            return await answer_other_method(scope, send)
        name, is_relayed = path[len(prefix) :], prefix is RELAY
        try:
            if region := self._coordinator.region:
                with contextlib.suppress(DeposedError):
                    return await self._lead(region, scope, receive, send, name, is_relayed)
            return await self.stand_in.serve(scope, receive, send, name, is_relayed=is_relayed)
        except Refusal as refusal:
            return await refuse(send, *refusal.args)

    async def _lead(
        self, region: Region, scope: Scope, receive: Receive, send: Send, name: str, relays: bool
    ) -> None:
        router, by_id = region.router, region.entries.by_id
        if region.entries.is_open:
            entry = await find_or_pass(self._coordinator, region, scope, receive, send, name)
            if entry is None:
                return None
        elif (entry := by_id.get(name) or by_id.get(canonical_id(name))) is None:
            raise Refusal(404, "no such content")
        status, headers, start, stop = select(scope, entry.content, entry.label)
        if scope["method"] == "GET" and (place := header(scope, STAY_AT)):
            # Even a 304 must come from the holder, which can only pass on a ticket.
            return await keep_in_place(scope, send, region, entry, stop - start, place)
        if scope["method"] == "HEAD" or (region.cache and start == stop):
            # The catalog has the answer, so no server need be held for it.
            router.note_answered(entry, scope["method"], status)
            await send({"type": "http.response.start", "status": status, "headers": headers})
            return await send(NO_BODY)
        url = router.route(entry, stop - start)
        if relays:
            return await self._relay.serve(scope, receive, send, url)
        return await redirect(scope, send, url)
