"""Carrying out the coordinator's orders to fetch and to evict replicas."""

import asyncio
import contextlib
import logging
from typing import NamedTuple

from cdn_core.protocol.edge_link import Copied, Evict, Fetch, LateDigest
from cdn_core.protocol.tickets import ticket_in
from cdn_core.serving.remote import Peers, longest_transfer
from cdn_core.storage.source import DigestError, ShiftedSource, SourceError, WrongBytesError
from edge_server.host import Host
from edge_server.link_state import LinkState
from edge_server.server import Incoming
from edge_server.statistics import Statistics

log = logging.getLogger(__name__)

_DIGEST_SECONDS = 5
"""How long after its last byte a copy waits to be told its digest."""


class _Copy(NamedTuple):
    order: Fetch
    incoming: Incoming
    digest: asyncio.Future[str]
    """It is empty if the copy was called off, and goes on only for the viewers who follow it."""


class Copier:
    def __init__(self, host: Host, link: LinkState, statistics: Statistics, peers: Peers) -> None:
        self._host, self._link, self._statistics, self._peers = host, link, statistics, peers
        self._wanted: dict[tuple[int, str], _Copy] = {}
        self._tasks: dict[asyncio.Future[str], asyncio.Task[None]] = {}

    def fetch(self, order: Fetch) -> None:
        key, server = (order.server, order.content.id), self._host.servers[order.server]
        self._call_off(key, 0)
        try:
            incoming = server.begin_fill(order.content, may_be_followed=order.for_ticket > 0)
        except SourceError as error:
            self._report(order, error)
        else:
            copy = self._wanted[key] = _Copy(order, incoming, asyncio.Future())
            if order.content.digest:
                copy.digest.set_result(order.content.digest)
            task = self._tasks[copy.digest] = asyncio.create_task(self._run(copy))
            task.add_done_callback(lambda _: self._on_done(copy))
        self._link.hear(order.for_ticket)

    def take_digest(self, message: LateDigest) -> None:
        content = message.content
        copy = self._wanted.get((message.server, content.id))
        if copy and copy.order.content.version == content.version and not copy.digest.done():
            copy.digest.set_result(content.digest)

    def evict(self, order: Evict) -> None:
        self._call_off((order.server, order.content), order.linger_seconds)
        self._host.servers[order.server].evict(order.content, order.linger_seconds)

    def call_off_all(self) -> None:
        """The link has ended, and the next coordinator will know nothing of these copies."""
        for server, content in list(self._wanted):
            self.evict(Evict(server=server, content=content))

    async def aclose(self) -> None:
        for task in (tasks := list(self._tasks.values())):
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def _call_off(self, key: tuple[int, str], linger_seconds: float) -> None:
        """A fill that viewers are following, or may soon follow, goes on without being kept."""
        if (copy := self._wanted.pop(key, None)) is None:
            return
        self._report(copy.order, SourceError("it was called off"), is_fault=False)
        if not copy.digest.done():
            copy.digest.set_result("")

        def cancel_unless_followed() -> None:
            if not copy.incoming.fill.readers and (task := self._tasks.get(copy.digest)):
                task.cancel()

        linger_seconds *= copy.incoming.may_be_followed
        asyncio.get_running_loop().call_later(linger_seconds, cancel_unless_followed)

    async def _run(self, copy: _Copy) -> None:
        order, fill, error = copy.order, copy.incoming.fill, None
        try:
            await self._download(copy)
            async with asyncio.timeout(_DIGEST_SECONDS):
                digest = await asyncio.shield(copy.digest)
            if digest not in ("", fill.fingerprint.digest):
                raise WrongBytesError("the copy does not match its digest")
        except SourceError as failure:
            error = failure
        except TimeoutError:
            error = SourceError("its source or its digest was too late")
        fill.end(error)
        if self._wanted.get(key := (order.server, order.content.id)) is copy:
            del self._wanted[key]
            server = self._host.servers[order.server]
            if error:
                server.evict(order.content.id)
            else:
                server.keep(order.content.model_copy(update={"digest": digest}))
            self._report(order, error)

    async def _download(self, copy: _Copy) -> None:
        url, fill, ticket = copy.order.url, copy.incoming.fill, ticket_in(copy.order.url)
        await fill.ready()
        async with asyncio.timeout(longest_transfer(ticket) if ticket.fallback else None):
            start = ticket.span.start
            leg = await self._peers.open(url, start, start + fill.stop)
            with contextlib.closing(leg.source):
                await fill.download(ShiftedSource(leg.source, -start))

    def _on_done(self, copy: _Copy) -> None:
        copy.incoming.fill.end(SourceError("the copy was called off"))
        if not (task := self._tasks.pop(copy.digest)).cancelled():
            task.result()  # The event loop logs what this raises.

    def _report(self, order: Fetch, error: SourceError | None, *, is_fault: bool = True) -> None:
        name, version = order.content.id, order.content.version
        if error and is_fault:
            self._statistics.copy_failure = error.reason
            log.warning("a copy failed", extra={"id": name, "why": error.reason})
        self._statistics.copies["failed" if error else "arrived"] += 1
        report = Copied(server=order.server, content=name, arrived=not error, version=version)
        if isinstance(error, DigestError | WrongBytesError):
            report.wrong_source = ticket_in(order.url).audience
        self._link.report(report)
