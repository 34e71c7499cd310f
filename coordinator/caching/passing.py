"""A request for an origin's content: what has to be asked first, and what passes straight through.

Such a response is not redirected, since clients drop credentials and cookies between hosts.
"""

import contextlib
import functools

import aiohttp
from starlette.types import Receive, Scope, Send

from cdn_core.protocol.cluster_token import is_authorized
from cdn_core.protocol.contents import BLOCK_BYTES
from cdn_core.protocol.editions import Look
from cdn_core.protocol.ids import open_id
from cdn_core.protocol.labels import Fields
from cdn_core.web.fields import encoded, end_to_end, value_of
from cdn_core.web.outlet import Outlet
from coordinator.origin import Answer
from coordinator.routing.entries import Entry
from coordinator.routing.region import Region
from coordinator.service import Coordinator


class DeposedError(Exception):
    """The region was given up while the request waited. It has not been answered."""


async def find_or_pass(
    coordinator: Coordinator, region: Region, scope: Scope, receive: Receive, send: Send, path: str
) -> Entry | None:
    """None if the request has been answered. Raises Refusal if it has not and cannot be."""
    assert region.lookups is not None
    look = look_for(coordinator, scope, path)
    look.may_store &= coordinator.surely_leads
    patience = region.scenario.catalog.origin_timeout
    ask = functools.partial(coordinator.origin.look, coordinator.http, patience)
    found = await region.lookups.find(look, ask)
    if isinstance(found, Answer):
        sent = await pass_answer(found, receive, send)
        region.router.count_passed(look.id, scope["method"], found.finding.status, sent)
        return None
    if coordinator.region is not region:
        raise DeposedError
    return found


def look_for(coordinator: Coordinator, scope: Scope, path: str) -> Look:
    """Raises Refusal for a path that the origin must not be asked for."""
    settings = coordinator.settings
    fields = [
        (key, value)
        for key, value in end_to_end(scope["headers"])
        if not key.startswith("x-edgecdn-")
        and not (key == "authorization" and is_authorized(value, settings.token))
    ]
    return Look(
        region=settings.region,
        catalog_version=coordinator.origin.gateway or "",
        id=open_id(path, scope["query_string"]),
        method=scope["method"],
        fields=fields,
        may_store=value_of(fields, "authorization") is None,
    )


async def pass_answer(answer: Answer, receive: Receive, send: Send) -> int:
    """A gateway's. Returns the bytes sent."""
    return await _pass_on(answer.finding.status, answer.finding.fields, answer.body, receive, send)


async def pass_response(response: aiohttp.ClientResponse, receive: Receive, send: Send) -> None:
    """A leader's."""
    fields = [each for each in end_to_end(response.raw_headers) if each[0] != "date"]
    await _pass_on(response.status, fields, response, receive, send)


async def _pass_on(
    status: int, fields: Fields, body: aiohttp.ClientResponse, receive: Receive, send: Send
) -> int:
    if status in (204, 304):
        fields = [each for each in fields if each[0] != "content-length"]
    async with body, Outlet(receive, send) as outlet:
        await send({"type": "http.response.start", "status": status, "headers": encoded(fields)})
        # A failure from here on leaves the response unfinished, which is how the viewer learns.
        with contextlib.suppress(aiohttp.ClientError, OSError):
            async for piece in body.content.iter_chunked(BLOCK_BYTES):
                await outlet.write(piece, is_last=False)
            await outlet.write(b"", is_last=True)
    return outlet.sent_bytes
