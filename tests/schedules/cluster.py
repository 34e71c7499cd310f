"""A tiny cluster of real coordinators and modelled edges, its viewers, and its operator."""

import functools
from collections.abc import Callable
from typing import Any

from cdn_core.web.replies import CONTENT, Refusal
from coordinator.caching import purging

from cdn_core.protocol.data_center_link import Purge
from cdn_core.protocol.packed_headers import version_in
from cdn_core.scenario.schema import Scenario
from coordinator.routing.region import Region
from tests.schedules.center_model import Center
from tests.schedules.edge_model import Disk, Edge, Visit
from tests.schedules.host import Host
from tests.schedules.redis_model import Redis
from tests.schedules.wire import Link
from tests.schedules.world import CENTER, Violation, World

CONTENTS = 6
POLICIES: dict[str, dict[str, Any]] = {
    "the preset": {"preset": "recommended"},
    "pull-through LRU": {"eviction": "lru", "copy_source": "through", "virtual_losses": False},
    "LRL with peer copies": {"eviction": "lrl", "copy_source": "peer", "virtual_losses": True},
    "LRL": {"eviction": "lrl", "copy_source": "origin", "virtual_losses": True},
}
_FLEET = [
    {"name": "home", "count": 2, "storage": 200_000, "streams": 1},
    {"name": "rack", "count": 1, "storage": 300_000, "streams": 2},
]
_FILES = {"contents": CONTENTS, "size": 100_000}
_ORIGIN = {"origin": "http://origin/", "size": 100_000}
KINDS: dict[str, dict[str, Any]] = {
    "the paper's servers": {"cluster": {"servers": 3, "slots": 2}, "catalog": _FILES},
    "a fleet in bytes": {"cluster": {"fleet": _FLEET}, "catalog": _FILES},
    "an origin": {"cluster": {"fleet": _FLEET}, "catalog": _ORIGIN},
    "an origin on slots": {"cluster": {"servers": 3, "slots": 2}, "catalog": _ORIGIN},
}
_SERVERS_OF = {"e1": 2, "e2": 1}


@functools.cache
def scenario_of(kind: str, policy: str) -> Scenario:
    """An origin's table is made shorter than a scenario may ask, so that it overflows."""
    placement = "empty" if "origin" in KINDS[kind]["catalog"] else "proportional"
    scenario = Scenario(**KINDS[kind], policy={"placement": placement, **POLICIES[policy]})
    catalog = scenario.catalog.model_copy(update={"max_contents": CONTENTS - 1})
    return scenario.model_copy(update={"catalog": catalog})


class Cluster:
    def __init__(self, world: World, scenario: Scenario, pace: float) -> None:
        self.world, self.has_origin = world, scenario.catalog.origin is not None
        self.redis, self.center = Redis(world), Center(world, scenario, CONTENTS)
        self.hosts = [Host(world, name, scenario, pace) for name in ("A", "B")]
        self.edges: dict[str, Edge] = {}
        self.purges_under_way = 0
        self._last_region: Region | None = None
        self._last_host: Host | None = None
        for name, servers in _SERVERS_OF.items():
            self.start_edge(name, [self._used_disk() for _ in range(servers)])

    @property
    def leaders(self) -> list[Host]:
        """Those that take themselves for it."""
        return [host for host in self.hosts if host.region is not None]

    def start_edge(self, name: str, disk: Disk) -> None:
        if name not in self.edges or not self.edges[name].process.is_alive:
            self.edges[name] = Edge(self.world, name, disk, self._dial, self._fetch)

    def view(self, name: str, host: Host | None = None) -> None:
        if leaders := self.leaders:
            host = host or self.world.random.choice(leaders)
            self.world.reached["views with two leaders"] += len(leaders) > 1
            visit = Visit(name, "", self.world.oldest_allowed(name), self.world.is_settled)
            host.process.call_soon(host.route, name, functools.partial(self._follow, visit))

    def purge(self, host: Host, names: list[str]) -> None:
        """The operator replaces these files at the origin, and then purges them."""
        for name in names:
            self.center.change(name)
        host.process.start(self._purge(host, {n: self.center.generations[n] for n in names}))

    def is_at_rest(self) -> bool:
        """One leader has every edge, and neither it nor they have anything left to do."""
        if len(leaders := self.leaders) != 1 or self.purges_under_way:
            return False
        region, process = leaders[0].region, leaders[0].process
        return (
            all(e.is_at_rest and e.link.coordinator is process for e in self.edges.values())
            and len(region.nodes) == len(self.edges)
            and not any(node.leases for node in region.nodes.values())
            and not (region.paused or region.filler.backlog or region.engine.moves_under_way)
        )

    def check_books(self) -> None:
        """At rest, the leader's books must be the edges' truth."""
        region = self.leaders[0].region
        for name, edge in self.edges.items():
            for server, stored in zip(region.nodes[name].servers, edge.disk, strict=True):
                entries = [region.entries.by_number[c] for c in region.engine.inventory(server.id)]
                booked = {(entry.content.id, entry.version) for entry in entries}
                real = {(content.id, content.version) for content in stored.values()}
                if missing := sorted(booked - real):
                    raise Violation("content", f"{server.name} is taken to store {missing}")
                if unknown := sorted(real - booked):
                    raise Violation("storage", f"{server.name} stores {unknown} off the books")
                if region.engine.busy_streams(server.id):
                    raise Violation("streams", f"a stream of {server.name} is never freed")

    async def _purge(self, host: Host, generations: dict[str, int]) -> None:
        world, names = self.world, list(generations)
        asked = Purge(prefixes=["/"]) if len(names) == CONTENTS else Purge(ids=names)
        amnesties = world.amnesties
        world.note("is to purge %s", names)
        self.purges_under_way += 1
        try:
            await purging.purge(host.coordinator, asked)
        except Refusal as refusal:
            world.note("refuses the purge of %s: %s", names, refusal.args[1])
            return
        finally:
            self.purges_under_way -= 1
        world.note("has purged %s", names)
        world.reached["purges"] += 1
        for name in names if amnesties == world.amnesties else ():
            world.purged[name] = max(world.purged.get(name, 0), generations[name])
        for leader in self.leaders:
            # Mostly not its own, where a new edition would cover up an old one in Redis.
            for name in names if leader is not host or world.random.random() < 0.3 else ():
                self.view(name, leader)

    def _used_disk(self) -> dict[str, Any]:
        """It may hold too much. To an origin's coordinator all of it is unknown."""
        chosen = self.world.random.sample(self.center.contents, self.world.random.randint(1, 3))
        return {content.id: content for content in chosen}

    def _dial(self, edge: Edge) -> Link | None:
        world = self.world
        if not (hosts := [h for h in self.leaders if world.connects(edge.name, h.name)]):
            return None
        host = world.random.choice(hosts)
        if host.region is not self._last_region and self._last_host is not None:
            world.reached["new terms" if host is self._last_host else "failovers"] += 1
        self._last_host, self._last_region = host, host.region
        host.accept(link := Link(world, edge.process, host.process, edge.obey))
        return link

    def _fetch(self, url: str, on_end: Callable[[bool], None]) -> None:
        name = url.partition(CONTENT)[2].partition("?")[0]
        self._follow(Visit(name, "", on_end=on_end), url)

    def _follow(self, visit: Visit, url: str) -> None:
        world, place = self.world, url.split("/")[2]
        visit = visit._replace(ticket=url.rpartition("ticket=")[2])
        if visit.on_end is bool:
            world.note("sends a viewer of %s to %s", visit.name, place)
            if world.happens(0.05):
                return
        if place == CENTER:
            world.after(world.delay(CENTER), self._visit_center, visit)
        else:
            self.edges[place].process.after(world.delay(), self.edges[place].receive, visit)
        if visit.on_end is not bool:
            world.after(5, visit.on_end, False)

    def _visit_center(self, visit: Visit) -> None:
        world, version = self.world, version_in(visit.ticket.split(".")[-3])
        world.check_bytes(visit.name, version, visit.oldest_allowed)
        is_sent = world.connects(CENTER, CENTER) and self.center.sends(visit.name, version)
        world.after(0.2 * world.random.random(), visit.on_end, is_sent)
