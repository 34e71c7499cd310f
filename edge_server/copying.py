"""Carrying out the orders to fetch replicas."""

import asyncio
import functools
import logging
from typing import Any, NamedTuple

import aiohttp
from yarl import URL

from cdn_core.protocol.contents import BLOCK_BYTES, Content, DamagedError
from cdn_core.protocol.messages import Copied, Evict, Fetch, Vouch
from cdn_core.protocol.tickets import is_for_an_edge, service_in
from cdn_core.web.trust_store import why_unreachable
from edge_server.node import Node

log = logging.getLogger(__name__)

_DIGEST_SECONDS = 5
"""How long after its last byte a copy waits to be told its digest."""
_BEHIND_A_GATEWAY = aiohttp.ClientTimeout(sock_connect=2, sock_read=15)
_PEER_SECONDS, _PEER_BYTES_PER_SECOND = 10, 16_000
"""A peer that is slower than both together, beyond its pacing, is given up."""


class _Copy(NamedTuple):
    order: Fetch
    digest: asyncio.Future[str]
    task: asyncio.Task[None]


class Copies:
    """Those that one link has ordered."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._latest: dict[tuple[int, str], _Copy] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    def begin(self, order: Fetch) -> None:
        key, digest = (order.server, order.content.id), asyncio.Future[str]()
        task = asyncio.create_task(_fetch(self._node, order, digest, self._latest.get(key)))
        self._latest[key] = copy = _Copy(order, digest, task)
        self._tasks.add(task)
        task.add_done_callback(functools.partial(self._on_done, key, copy))

    def vouch(self, word: Vouch) -> None:
        copy = self._latest.get((word.server, word.content.id))
        if copy and copy.order.content.version == word.content.version and not copy.digest.done():
            copy.digest.set_result(word.content.digest)

    def call_off(self, order: Evict) -> None:
        if copy := self._latest.get((order.server, order.content)):
            copy.task.cancel()

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _on_done(self, key: tuple[int, str], copy: _Copy, task: asyncio.Task[None]) -> None:
        self._tasks.remove(task)
        if self._latest.get(key) is copy:
            del self._latest[key]
        if task.cancelled() and self._node.outbox is not None:
            self._node.hear(copy.order.for_ticket)


def how_to_fetch(content: Content) -> dict[str, Any]:
    """An origin may be slower than a member."""
    return {"timeout": _BEHIND_A_GATEWAY} if content.edition else {}


def _patience_with(order: Fetch) -> float | None:
    """A stranger's edge could otherwise trickle for ever."""
    if not is_for_an_edge(order.url):
        return None
    return (
        _PEER_SECONDS + service_in(order.url) / 1000 + order.content.size / _PEER_BYTES_PER_SECOND
    )


async def _fetch(
    node: Node, order: Fetch, digest: asyncio.Future[str], called_off: _Copy | None
) -> None:
    """The URL is the coordinator's and no redirect is followed, so only members are asked."""
    content, url, arrived = order.content, URL(order.url, encoded=True), False
    if called_off:
        await asyncio.wait([called_off.task])
    # Its viewer wakes only once this task pauses, by when the fill has begun or failed.
    node.hear(order.for_ticket)
    try:
        with node.servers[order.server].filling(content) as fill:
            await fill.ready()
            async with (
                asyncio.timeout(_patience_with(order)),
                node.http.get(url, allow_redirects=False, **how_to_fetch(content)) as response,
            ):
                if response.status != 200:
                    raise OSError(f"the source answered {response.status}")
                if content.digest not in response.headers.get("ETag", content.digest):
                    raise DamagedError("the source has another edition")
                await fill.write(response.content.iter_chunked(BLOCK_BYTES), content.size)
            fill.digest = content.digest or await asyncio.wait_for(digest, _DIGEST_SECONDS)
        arrived = True
    except (aiohttp.ClientError, OSError, DamagedError) as error:
        why = why_unreachable(error)
        node.copy_failure = why.partition("?")[0]  # The status page is public, and a ticket is not.
        log.warning("a copy failed", extra={"id": content.id, "why": why})
    finally:
        node.copies["arrived" if arrived else "failed"] += 1
        node.report(
            Copied(
                server=order.server, content=content.id, arrived=arrived, version=content.version
            )
        )
