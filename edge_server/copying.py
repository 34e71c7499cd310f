"""Carrying out an order to fetch a replica."""

import logging

import aiohttp
from yarl import URL

from cdn_core.protocol.contents import BLOCK_BYTES, DamagedError
from cdn_core.protocol.messages import Copied, Fetch
from edge_server.node import Node

log = logging.getLogger(__name__)


async def fetch(node: Node, order: Fetch) -> None:
    """The URL is the coordinator's and no redirect is followed, so only members are asked."""
    content, url, arrived = order.content, URL(order.url, encoded=True), False
    # Its viewer wakes only once this task pauses, by when the fill has begun or failed.
    node.hear(order.for_ticket)
    try:
        with node.servers[order.server].filling(content) as fill:
            await fill.ready()
            async with node.http.get(url, allow_redirects=False) as response:
                if response.status != 200:
                    raise OSError(f"the source answered {response.status}")
                if content.digest not in response.headers.get("ETag", content.digest):
                    raise DamagedError("the source has another edition")
                await fill.write(response.content.iter_chunked(BLOCK_BYTES), content.size)
        arrived = True
    except (aiohttp.ClientError, OSError, DamagedError) as error:
        log.warning("a copy failed", extra={"id": content.id, "why": str(error) or "no answer"})
    finally:
        node.copies["arrived" if arrived else "failed"] += 1
        node.report(Copied(server=order.server, content=content.id, arrived=arrived))
