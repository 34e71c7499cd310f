"""The data center and its origin, behind the interface of an aiohttp session."""

import contextlib
import itertools
from collections.abc import AsyncIterator
from typing import Any, Self

from pydantic import BaseModel

from cdn_core.protocol.contents import Content
from cdn_core.protocol.data_center_link import FINDING_BYTES, Edition, Finding, Look, Purge
from cdn_core.protocol.edge_link import DataCenterStatus, Introduction, Manifest
from cdn_core.protocol.packed_headers import pack
from cdn_core.protocol.tickets import clock_ms
from cdn_core.scenario.origin import catalog_version
from cdn_core.scenario.schema import Scenario
from data_center.gateway.event_outbox import Bulletin
from data_center.leaders import Leaders
from tests.schedules.timeline import Process
from tests.schedules.world import CENTER, World, generation_of

URL = f"http://{CENTER}"

_HEAD = pack([("content-type", "text/plain")])
_SPOOL_SECONDS = 1.0
_PATIENCE_SECONDS = 4


class Center:
    """A content's bytes are told by their generation, which is the end of each of its versions."""

    def __init__(self, world: World, scenario: Scenario, contents: int) -> None:
        self.generations = {str(number): 1 for number in range(contents)}
        self._world, self._origin = world, scenario.catalog.origin
        self.lifetimes: tuple[float, ...] = 0.5, 60, 60
        self._mean_size = scenario.catalog.size
        self._sizes = {name: self._draw_size() for name in self.generations}
        self._numbers = itertools.count(1)
        self._start()
        self.read_directory()

    def restart(self) -> None:
        self.process.kill()
        self._start()

    def change(self, name: str) -> None:
        self.generations[name] += 1
        self._sizes[name] = self._draw_size()

    def read_directory(self) -> None:
        self.contents = [
            Content(id=name, size=self._sizes[name], digest=f"0g{generation}", type="")
            for name, generation in self.generations.items()
        ]
        listed = str(sum(self.generations.values()))
        self._version = catalog_version(self._origin) if self._origin else listed

    def sends(self, name: str, version: str) -> bool:
        """A gateway also reports what it finds."""
        is_there = generation_of(version) == self.generations[name]
        if self._origin:
            is_there |= self._spools.get((name, version), 0) > self._world.timeline.now
            self.process.after(0, self._report, name, version, is_there)
        return is_there

    def status(self, query: dict[str, str], body: None) -> BaseModel:
        leader = self._leaders.hear(Introduction.model_validate(query))
        return DataCenterStatus(
            url=URL,
            session=self._session,
            now=clock_ms(),
            catalog_version=self._version,
            leader=leader.holder,
        )

    def catalog(self, query: dict[str, str] | None, body: None) -> BaseModel:
        contents = [each for each in self.contents if not query or each.id == query["id"]]
        return Manifest(version=self._version, contents=contents)

    def news(self, query: dict[str, str], body: None) -> Any:
        return self._bulletin.collect(query.get("receipt"))

    def purge(self, query: None, body: str) -> BaseModel:
        purge = Purge.model_validate_json(body)
        self._spools = {key: end for key, end in self._spools.items() if not purge.covers(key[0])}
        return purge

    def look(self, query: None, body: str) -> BaseModel:
        look, world = Look.model_validate_json(body), self._world
        name, generation = look.id, self.generations[look.id]
        if not look.may_store or world.happens(0.05):
            return Finding(status=world.random.choice((200, 404, 503)))
        if look.known and generation_of(look.known.version) == generation:
            return Finding(edition=look.known)
        version = f"{next(self._numbers)}g{generation}"
        self._spools[name, version] = world.timeline.now + _SPOOL_SECONDS
        self.process.after(world.delay(), self._report, name, version, not world.happens(0.05))
        edition = Edition(
            version=version,
            size=self._sizes[name],
            digest=world.random.choice(("", version)),
            head=_HEAD,
            age=0,
            lifetime=world.random.choice(self.lifetimes),
            grace=world.random.choice((0, 60)),
        )
        world.note("finds %s %s, fresh for %g s", name, version, edition.lifetime)
        return Finding(edition=edition)

    def _start(self) -> None:
        self.process, self._session = self._world.spawn(CENTER), str(next(self._numbers))
        self._leaders, self._bulletin = Leaders(), Bulletin()
        self._spools: dict[tuple[str, str], float] = {}

    def _report(self, name: str, version: str, is_there: bool) -> None:
        self._bulletin.report(name, version, version if is_there else None)

    def _draw_size(self) -> int:
        return round(self._mean_size * self._world.random.uniform(0.3, 1.7))


class Session:
    def __init__(self, world: World, center: Center, process: Process) -> None:
        self._world, self._center, self._process = world, center, process

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        pass

    @contextlib.asynccontextmanager
    async def request(self, method: str, url: str, **options: Any) -> AsyncIterator["Response"]:
        yield await self.post(url, **options)

    async def post(self, url: str, params: Any = None, data: Any = None, **_: Any) -> "Response":
        center = self._center
        route = getattr(center, url.removeprefix(f"{URL}/internal/"))
        answer = await self._world.ask(
            self._process, center.process, lambda: route(params, data), _PATIENCE_SECONDS
        )
        return Response(answer.model_dump_json().encode())


class Response:
    """It is its own stream. What passes through has no body."""

    status = 200

    def __init__(self, body: bytes) -> None:
        self.headers, self._body = {FINDING_BYTES: len(body)}, body

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        pass

    @property
    def content(self) -> Self:
        return self

    async def read(self, count: int = -1) -> bytes:
        return self._body

    readexactly = read

    async def iter_chunked(self, size: int) -> AsyncIterator[bytes]:
        yield b""

    def close(self) -> None:
        pass
