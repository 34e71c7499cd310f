"""A machine with a real coordinator, whose supervisor starts it again."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from unittest import mock

from cdn_core.errors import InputError
from cdn_core.http_caching.errors import HttpError
from cdn_core.protocol.routes import REROUTE, Reroute
from cdn_core.scenario.schema import Scenario
from cdn_core.web.request import Request
from cdn_core.web.response_writer import ResponseWriter
from coordinator.invited.enrolment import Enrolment
from coordinator.leading import leadership
from coordinator.leading.leader_client import NOT_LEADING, PASSED_ON, WHO_LEADS
from coordinator.routing import policy_switching
from coordinator.routing.region import Region
from coordinator.service import Coordinator
from coordinator.settings import Settings
from coordinator.state import redis_client
from tests.schedules import redis_model
from tests.schedules.links import CoordinatorSocket, Link
from tests.schedules.network import Client, Network, Service, reply
from tests.schedules.world import CENTER, TOKEN

COORDINATORS = "A", "B"
TICKET_SECONDS = 0.5

_SETTINGS = Settings(TOKEN, "redis://redis", f"http://{CENTER}", "default", TICKET_SECONDS)


@dataclass
class NamedListener:
    """A Listener for the simulated network, on which a machine's name is its address."""

    name: str
    advertised: None = None
    certificate: None = None

    def url(self, towards: str) -> str:
        return f"http://{self.name}"

    url_at = url


class CoordinatorMachine:
    def __init__(
        self,
        network: Network,
        name: str,
        scenario: Scenario,
        least_timer_seconds: float,
        on_link: Callable[["CoordinatorMachine"], None],
    ) -> None:
        """`on_link` is called whenever an edge dials this coordinator while it leads."""
        self.name, self.process = name, network.world.spawn(name)
        self.process.is_alive = False
        self._network, self._world, self._scenario = network, network.world, scenario
        self._least_timer_seconds, self._on_link = least_timer_seconds, on_link
        self._links: list[Link] = []

    @property
    def region(self) -> Region | None:
        """The region, if this coordinator takes itself for the leader."""
        return self.coordinator.leadership.region if self.process.is_alive else None

    def start(self) -> None:
        if self.process.is_alive:
            return
        self.process = process = self._world.spawn(self.name, self._least_timer_seconds)
        listener, client = NamedListener(self.name), Client(self._network, process)
        with self._world.timeline.inside(process):
            self.coordinator = Coordinator(self._scenario, _SETTINGS, listener, client)
        handlers = {**self.coordinator.handlers, REROUTE: self._reroute, WHO_LEADS: self._who_leads}
        self._network.services[self.name] = Service(process, handlers, self._serve_link)
        process.start(self._run())

    def kill(self) -> None:
        self.process.kill()
        for link in self._links:
            link.down.sever(is_noticed=self._world.random.random() < 0.7)
        self._links.clear()

    async def stop(self) -> None:
        await self.coordinator.drain()
        self.kill()

    async def _run(self) -> None:
        try:
            await self.coordinator.run()
        except InputError as error:
            if "cannot reach Redis" not in str(error):
                raise
            self.kill()
            self._world.after(0.5, self.start)

    async def _serve_link(self, socket: CoordinatorSocket) -> None:
        if self.region is not None:
            self._links.append(socket.link)
            self._on_link(self)
        await self.coordinator.links.serve(socket)

    # These two routes are FastAPI's in a real process, and building that takes too long here.

    async def _reroute(self, request: Request, writer: ResponseWriter) -> None:
        if PASSED_ON in request.headers and self.region is None:
            raise HttpError(*NOT_LEADING)
        asked = Reroute.model_validate_json(request.body)
        url = await self.coordinator.viewers.reroute(asked) or ""
        is_next_slice = asked.is_later_slice or asked.lead
        cause = "a failure" if asked.failed else "a slice" if is_next_slice else "a pause"
        self._world.reached[f"reroutes after {cause}"] += 1
        self._world.note("reroutes %s bytes after %s to %s", asked.rest, cause, url.split("?")[0])
        reply(writer, url)

    def _who_leads(self, request: Request, writer: ResponseWriter) -> None:
        reply(writer, self.coordinator.store.holder if self.region else "")


@contextlib.contextmanager
def coordinators_without_threads(redis: redis_model.Redis) -> Iterator[None]:
    """Lead a coordinator's Redis client to the model, and keep it from starting any thread.

    No edge is invited here, so the work for invited edges is left out.
    """

    async def nothing(*arguments: object) -> None:
        await asyncio.sleep(0)

    async def for_ever(*arguments: object) -> None:
        await asyncio.Future()

    def from_url(url: str, **options: object) -> redis_model.Client:
        return redis_model.Client(redis, redis.world.timeline.running)

    with (
        mock.patch.object(redis_client, "Redis", SimpleNamespace(from_url=from_url)),
        mock.patch.multiple(leadership, load_aside=nothing, gc=SimpleNamespace(freeze=int)),
        mock.patch.object(policy_switching, "load_aside", nothing),
        mock.patch.object(Enrolment, "run", for_ever),
    ):
        yield
