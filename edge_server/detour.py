"""Passing on the data center's answer, to a player that must stay with an edge that lacks it."""

import contextlib
import functools

import aiohttp
from starlette.types import Receive, Scope, Send
from yarl import URL

from cdn_core.protocol.contents import BLOCK_BYTES
from cdn_core.web.addresses import at_host
from cdn_core.web.delivery import Delivery
from cdn_core.web.fields import encoded, end_to_end
from cdn_core.web.outlet import Outlet
from cdn_core.web.selection import request_conditions
from cdn_core.web.uplink import Uplink
from edge_server.meter import Meter


async def detour(
    scope: Scope,
    receive: Receive,
    send: Send,
    http: aiohttp.ClientSession,
    url: str,
    uplink: Uplink,
    meter: Meter,
) -> Delivery | None:
    """None if nothing has been sent."""
    try:
        response = await http.get(
            URL(at_host(url), encoded=True),
            headers=[*request_conditions(scope), ("accept-encoding", "identity")],
            allow_redirects=False,
            auto_decompress=False,
        )
    except (aiohttp.ClientError, OSError):
        return None
    async with response:
        relay = functools.partial(_relay, response, receive, send, uplink)
        return await meter.counting(response.content_length or 0, relay)


async def _relay(
    response: aiohttp.ClientResponse, receive: Receive, send: Send, uplink: Uplink
) -> Delivery:
    async with Outlet(receive, send, uplink) as outlet:
        headers = encoded([each for each in end_to_end(response.raw_headers) if each[0] != "date"])
        await send({"type": "http.response.start", "status": response.status, "headers": headers})
        # A failure from here on leaves the response unfinished, which is how the viewer learns.
        with contextlib.suppress(aiohttp.ClientError, OSError):
            async for piece in response.content.iter_chunked(uplink.piece_bytes(BLOCK_BYTES)):
                await outlet.write(piece, is_last=response.content.at_eof())
            if not outlet.has_ended:
                await outlet.write(b"", is_last=True)
    unsent = max((response.content_length or 0) - outlet.sent_bytes, 0)
    return Delivery(outlet.sent_bytes, unsent, is_detour=True)
