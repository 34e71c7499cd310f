"""The data center: its real service, in front of a model of each kind of origin.

A content has one generation after another. Each generation has bytes of its own, so any part of a
body tells which generation it belongs to.
"""

import asyncio
import hashlib
import itertools
from collections.abc import Iterator, Mapping
from urllib.parse import parse_qsl

from cdn_core.http_caching.conditions import Head
from cdn_core.http_caching.errors import HttpError
from cdn_core.protocol.contents import Content
from cdn_core.protocol.data_center_link import (
    DataCenterStatus,
    EventBatch,
    Found,
    Introduction,
    Lookup,
    Manifest,
    Purge,
    StoredResponse,
)
from cdn_core.protocol.edge_link import PROTOCOL
from cdn_core.protocol.packed_headers import pack
from cdn_core.protocol.tickets import COPY, SEED, Ticket, clock_ms
from cdn_core.protocol.urls import Target
from cdn_core.scenario.origin import catalog_version
from cdn_core.scenario.schema import Scenario
from cdn_core.serving.delivery import Leg, Response
from cdn_core.serving.heads import cache_status, holders_head
from cdn_core.slices import Span, slice_at, slice_id, slice_size_for, slices_of
from cdn_core.storage.source import Source, SourceError
from cdn_core.web.request import Request
from cdn_core.web.response_writer import ResponseWriter
from data_center.gateway.event_outbox import EventOutbox
from data_center.listed.listed_origin import Listed, ListedOrigin
from data_center.origin import Origin
from data_center.service import DataCenter
from tests.schedules.network import Client, Network, Service, reply
from tests.schedules.world import CENTER, TOKEN, World

_PACKED_HEADERS = pack([("content-type", "text/plain")])
_DOWNLOAD_KEPT_SECONDS = 1.0
"""The gateway can still send a version for this long, even if the web server has another."""
_PIECE_BYTES, _LONGEST_READ_SECONDS = 64, 0.1


class Files:
    """Every generation of every content. Generations are counted from 1."""

    def __init__(self, world: World, contents: int, mean_size: int, slice_size: int) -> None:
        self.bodies: dict[str, list[bytes]] = {str(number): [] for number in range(contents)}
        self.lifetimes: tuple[float, ...] = 0.5, 60, 60
        """A web server draws from these how long each of its responses is fresh."""
        self.read_seconds, self.hang_ups = 0.0, 0
        """A staged test can make every read this much slower, and so many reads fail."""
        self._world, self._mean_size, self.slice_size = world, mean_size, slice_size
        for name in self.bodies:
            self.change(name)

    def generation(self, name: str) -> int:
        return len(self.bodies[name])

    def change(self, name: str) -> None:
        size = round(self._mean_size * self._world.random.uniform(0.3, 1.7))
        label = f"{name} {self.generation(name) + 1}".encode()
        self.bodies[name].append(hashlib.shake_128(label).digest(size))

    def describe(self, name: str) -> Content:
        body = self.bodies[name][-1]
        return Content(id=name, size=len(body), digest=_digest_of(body), type="text/plain")

    def replicas(self, name: str) -> Iterator[tuple[Content, bytes]]:
        """What edges store of the latest generation: each of its slices, or else the whole."""
        whole, body = self.describe(name), self.bodies[name][-1]
        if not (slice_size := slice_size_for(whole.size, self.slice_size)):
            yield whole, body
            return
        for span in slices_of(whole.size, slice_size):
            part = body[span.start : span.stop]
            own = {"id": slice_id(name, span), "size": span.length, "digest": _digest_of(part)}
            yield whole.model_copy(update=own | {"edition": whole.version}), part


class DataCenterMachine:
    def __init__(self, network: Network, scenario: Scenario, files: Files) -> None:
        self._network, self._world, self._files = network, network.world, files
        self._origin_url, self._versions = scenario.catalog.origin, itertools.count(1)
        self._start()

    def restart(self) -> None:
        self.process.kill()
        self._start()

    def notice_changes(self) -> None:
        """Have a directory read again. A web server's changes are found only by asking it."""
        if isinstance(self.origin, _Directory):
            self.process.start(self.origin.reload())

    def _start(self) -> None:
        world, files, url = self._world, self._files, self._origin_url
        self.process = world.spawn(CENTER)
        self.origin = (
            _Gateway(world, files, url, self._versions) if url else _Directory(world, files)
        )
        self.service = DataCenter(self.origin, TOKEN)
        self.service.peers.http = Client(self._network, self.process)
        handlers = {**self.service.handlers, "/internal/": self._answer_coordinator}
        self._network.services[CENTER] = Service(self.process, handlers)

    async def _answer_coordinator(self, request: Request, writer: ResponseWriter) -> None:
        route, _, text = request.target.removeprefix("/internal/").partition("?")
        query = dict(parse_qsl(text))
        if route == "status":
            answer = self._status(Introduction.model_validate(query))
        elif route == "events":
            answer = await self.origin.events(query["region"], query.get("receipt"))
        elif route == "purge":
            self.origin.purge(answer := Purge.model_validate_json(request.body))
        else:
            assert route == "catalog"
            answer = self.origin.manifest()
        reply(writer, answer.model_dump_json())

    def _status(self, caller: Introduction) -> DataCenterStatus:
        leader = self.service.leaders.hear(caller)
        return DataCenterStatus(
            protocol=PROTOCOL,
            url=f"http://{CENTER}",
            session=self.service.verifier.session,
            now=clock_ms(),
            catalog_version=self.origin.version,
            leader=leader.holder,
            leader_url=leader.url,
        )


class _SlowSource(Source):
    """It gives a body in small pieces, each after a wait, and may break off during the storm."""

    def __init__(self, world: World, files: Files, body: bytes) -> None:
        self.body, self._world, self._files = body, world, files

    async def read(self, offset: int, most: int) -> bytes:
        world, files = self._world, self._files
        seconds = _LONGEST_READ_SECONDS * world.random.random() * world.is_stormy
        await asyncio.sleep(seconds + files.read_seconds)
        if files.hang_ups or world.happens(0.04):
            files.hang_ups = max(files.hang_ups - 1, 0)
            raise SourceError("the origin has hung up")
        return self.body[offset : offset + min(most, _PIECE_BYTES)]


def _sometimes_corrupted(world: World, ticket: Ticket, response: Response) -> Response:
    """Change the bytes of a few copies that no viewer follows, so that only a digest can tell."""
    if ticket.purpose in (COPY, SEED) and world.happens(0.03):
        world.reached["corrupted copies"] += 1
        response.leg.source.body = response.leg.source.body[::-1]
    return response


class _Directory(ListedOrigin):
    def __init__(self, world: World, files: Files) -> None:
        self._world, self._files = world, files
        super().__init__(self._read(), files.slice_size)

    async def reload(self) -> None:
        self._list(self._read())

    async def open(self, request: Request, target: Target, ticket: Ticket, exact: bool) -> Response:
        response = await super().open(request, target, ticket, exact)
        return _sometimes_corrupted(self._world, ticket, response)

    def _read(self) -> dict[str, Listed]:
        self._bodies = {name: bodies[-1] for name, bodies in self._files.bodies.items()}
        return {name: self._listed(name) for name in self._bodies}

    def _listed(self, name: str) -> Listed:
        digests = [part.digest for part, _ in self._files.replicas(name) if part.id != name]
        return Listed(self._files.describe(name), digests)

    def _source(self, content: Content) -> Source:
        return _SlowSource(self._world, self._files, self._bodies[content.id])


class _Gateway(Origin):
    """A web server behind the gateway. A version's name ends in `g` and its generation."""

    def __init__(self, world: World, files: Files, url: str, numbers: itertools.count) -> None:
        self.version = catalog_version(url)
        self._world, self._files, self._numbers, self._outbox = world, files, numbers, EventOutbox()
        self._kept_until: dict[tuple[str, str, int], float] = {}
        """By the content, the version and the first byte of each download."""

    def manifest(self) -> Manifest:
        return Manifest(version=self.version, contents=[])

    async def reload(self) -> None:
        raise AssertionError("a web server has no list to read again")

    async def look_up(self, lookup: Lookup) -> Found | Response:
        world, name, response = self._world, lookup.path, lookup.known
        if world.happens(0.05):
            return self._for_one_viewer(name, world.random.choice((200, 404, 503)))
        if lookup.bypass:
            return self._for_one_viewer(name, 200)
        content = self._files.describe(name)
        if response is None or generation_of(response.version) != self._files.generation(name):
            response = self._new_version(content, slice_size_for(content.size, lookup.slice_size))
        update = {"edition": response.version, "digest": response.digest}
        return Found(content=content.model_copy(update=update), spelled=name, response=response)

    async def open(self, request: Request, target: Target, ticket: Ticket, exact: bool) -> Response:
        head = holders_head(request, ticket.content, ticket)
        stop = min(head.stop, slice_at(ticket.size, ticket.slice_size, head.start).stop)
        try:
            leg = await self.open_slice(request, target, ticket, Span(head.start, stop))
        except SourceError as error:
            if exact:
                raise HttpError(502, error.reason) from None
            return self._for_one_viewer(target.content_id, 200)
        return _sometimes_corrupted(self._world, ticket, Response(head, leg))

    async def open_slice(self, request: Request, target: Target, ticket: Ticket, span: Span) -> Leg:
        world, name, version = self._world, target.content_id, ticket.version
        part = slice_at(ticket.size, ticket.slice_size, span.start)
        assert span.stop <= part.stop, "the gateway is asked for more than one slice at once"
        is_latest = generation_of(version) == self._files.generation(name)
        is_kept = self._kept_until.get((name, version, part.start), 0) > world.timeline.now
        if is_latest and ticket.slice_size and not is_kept:
            self._download(name, version, part)
        else:
            self._report(name, version, part, is_latest or is_kept)
        if not (is_latest or is_kept):
            raise SourceError("the origin no longer has this version")
        return Leg(_SlowSource(world, self._files, self._body_of(name, version)), span.stop)

    def count_sent(self, ticket: Ticket, sent_bytes: int) -> bool:
        return False

    async def events(self, region: str, receipt: str | None) -> EventBatch:
        return await self._outbox.collect(receipt)

    def purge(self, purge: Purge) -> None:
        kept = self._kept_until
        self._kept_until = {key: until for key, until in kept.items() if not purge.covers(key[0])}

    def stats(self) -> Mapping[str, int]:
        return {"contents": len(self._kept_until)}

    def _download(self, name: str, version: str, part: Span) -> None:
        """Keep a whole content or a slice for a while, and report its digest a little later."""
        world = self._world
        self._kept_until[name, version, part.start] = world.timeline.now + _DOWNLOAD_KEPT_SECONDS
        is_complete = not world.happens(0.05 * part.length / len(self._body_of(name, version)))
        world.timeline.running.after(world.delay(), self._report, name, version, part, is_complete)

    def _new_version(self, content: Content, slice_size: int) -> StoredResponse:
        """A content that is cut has no digest, and each slice waits until it is asked for."""
        world, name = self._world, content.id
        version = f"{next(self._numbers)}g{self._files.generation(name)}"
        if not slice_size:
            self._download(name, version, Span(0, content.size))
        response = StoredResponse(
            version=version,
            size=content.size,
            digest="" if slice_size else world.random.choice(("", content.digest)),
            slice_size=slice_size,
            head=_PACKED_HEADERS,
            age=0,
            lifetime=world.random.choice(self._files.lifetimes),
            grace=world.random.choice((0, 60)),
        )
        world.note("finds %s %s, fresh for %g s", name, version, response.lifetime)
        return response

    def _for_one_viewer(self, name: str, status: int) -> Response:
        body = self._files.bodies[name][-1] if status == 200 else b""
        fields = [("content-length", str(len(body))), cache_status("passed")]
        leg = Leg(_SlowSource(self._world, self._files, body), len(body))
        return Response(Head(status, fields, 0, len(body)), leg)

    def _report(self, name: str, version: str, part: Span, is_there: bool) -> None:
        body = self._body_of(name, version)
        if not is_there:
            self._outbox.report(name, version, None)
        else:
            about = name if part.length == len(body) else slice_id(name, part)
            self._outbox.report(about, version, _digest_of(body[part.start : part.stop]))

    def _body_of(self, name: str, version: str) -> bytes:
        return self._files.bodies[name][generation_of(version) - 1]


def _digest_of(body: bytes) -> str:
    return hashlib.sha256(body).hexdigest()


def generation_of(version: str) -> int:
    """The generation that a version of a web server's content stands for."""
    return int(version.partition("g")[2])
