"""A machine with a real coordinator, whose supervisor starts it again."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any
from unittest import mock

from cdn_core.web.replies import CONTENT

from cdn_core.errors import InputError
from cdn_core.scenario.schema import Scenario
from coordinator import service
from coordinator.links.link import serve_link
from coordinator.routing.region import Region
from coordinator.serving.viewers import ContentRoutes, shortcut_for
from coordinator.state import redis_client
from tests.schedules.center_model import URL, Center, Session
from tests.schedules.redis_model import Client, Redis
from tests.schedules.wire import Link
from tests.schedules.world import TOKEN, World

TICKET_SECONDS = 0.5

_SETTINGS = service.Settings(TOKEN, "redis://redis", URL, "main", TICKET_SECONDS)


class Host:
    """It is also the coordinator's listener."""

    def __init__(self, world: World, name: str, scenario: Scenario, pace: float) -> None:
        self.name, self.process = name, world.spawn(name)
        self.process.is_alive = False
        self._world, self._scenario, self._pace = world, scenario, pace
        self._links: list[Link] = []

    @property
    def region(self) -> Region | None:
        """If it takes itself for the leader."""
        return self.coordinator.region if self.process.is_alive else None

    def url(self, towards: str) -> str:
        return f"http://{self.name}"

    url_at = url

    def start(self) -> None:
        if not self.process.is_alive:
            self.process = self._world.spawn(self.name, self._pace)
            self.process.call_soon(self._boot)
            self.process.start(self._run())
            self.coordinator: Any = SimpleNamespace(region=None)

    def kill(self) -> None:
        self.process.kill()
        for link in self._links:
            link.down.sever(is_noticed=self._world.random.random() < 0.7)
        self._links.clear()

    async def stop(self) -> None:
        await self.coordinator.drain()
        self.kill()

    def accept(self, link: Link) -> None:
        self._links.append(link)
        self.process.start(serve_link(self.coordinator, link))

    def route(self, name: str, follow: Callable[[str], None]) -> None:
        """As its web server does: by the shortcut if it can, and else by the application."""
        if self.region is None:
            return
        if url := self._shortcut(f"{CONTENT}{name}".encode()):
            follow(url)
        else:
            self.process.start(self._ask_application(name, follow))

    def _boot(self) -> None:
        self.coordinator = service.Coordinator(self._scenario, _SETTINGS, self)
        self._shortcut = shortcut_for(self.coordinator)
        self._application = ContentRoutes(self.coordinator, None)

    async def _run(self) -> None:
        try:
            await self.coordinator.run()
        except InputError as error:
            if "cannot reach Redis" not in str(error):
                raise
            self.kill()
            self._world.after(0.5, self.start)

    async def _ask_application(self, name: str, follow: Callable[[str], None]) -> None:
        async def send(message: dict[str, Any]) -> None:
            if message.get("status") == 307:
                follow(dict(message["headers"])[b"location"].decode())

        path = f"{CONTENT}{name}"
        scope = {"type": "http", "method": "GET", "path": path, "raw_path": path.encode()}
        scope |= {"query_string": b"", "headers": [], "scheme": "http"}
        await self._application(scope, self.process.create_future, send)


class _Unwatched(service.Leader):
    async def watch(self) -> None:
        await _wait_for_ever()


class _Unvisited(service.Reception):
    async def run(self) -> None:
        await _wait_for_ever()


async def _wait_for_ever(*arguments: object) -> None:
    await asyncio.Future()


@contextlib.contextmanager
def simulated_surroundings(world: World, redis: Redis, center: Center) -> Iterator[None]:
    """A coordinator's Redis client and HTTP session lead to the models, and it starts no thread.

    Viewers come only to leaders here, so a standby need not look for the one to pass them on to.
    No edge is invited.
    """
    timeline = world.timeline
    dialler = SimpleNamespace(from_url=lambda url, **options: Client(redis, timeline.running))
    with (
        mock.patch.object(redis_client, "Redis", dialler),
        mock.patch.multiple(
            service,
            open_session=lambda timeout: Session(world, center, timeline.running),
            load_aside=lambda policy: asyncio.sleep(0),
            gc=SimpleNamespace(freeze=lambda: None),
            Leader=_Unwatched,
            Reception=_Unvisited,
            publish_addresses=_wait_for_ever,
        ),
    ):
        yield
