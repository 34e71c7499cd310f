"""A tiny cluster of real coordinators and edges, with its viewers and its operator."""

import functools
from typing import Any

from cdn_core.http_caching.errors import HttpError
from cdn_core.protocol.data_center_link import Purge
from cdn_core.scenario.schema import Scenario
from cdn_core.scenario.zones import NO_ZONE
from coordinator.leading import purging
from coordinator.routing.region import Region
from tests.schedules.coordinator_machine import COORDINATORS, CoordinatorMachine
from tests.schedules.data_center_model import DataCenterMachine, Files
from tests.schedules.edge_machine import EdgeMachine
from tests.schedules.network import Network
from tests.schedules.redis_model import Redis
from tests.schedules.viewers import Habits, Viewers, Visit
from tests.schedules.world import EDGES, EXCLUSIVE_EDGE, INSIDER, OUTSIDER, Violation, World

CONTENTS = 6
SLICE_BYTES = 50
"""A content that is cut has two to four slices, and a full slice has two blocks."""
_KNOWN_SLICES = 9
POLICIES: dict[str, dict[str, Any]] = {
    "the preset": {"preset": "recommended"},
    "pull-through LRU": {"eviction": "lru", "copy_source": "through", "virtual_losses": False},
    "LRL with peer copies": {"eviction": "lrl", "copy_source": "peer", "virtual_losses": True},
    "LRL": {"eviction": "lrl", "copy_source": "origin", "virtual_losses": True},
}
_FLEET = [
    {"name": "home", "count": 2, "storage": 200, "streams": 1},
    {"name": "rack", "count": 1, "storage": 300, "upload": "8 kbit/s"},
]
_WIDE_FLEET = [{"name": "rack", "count": 3, "storage": 250, "streams": 2}]
"""A peer feeds a pull-through only on a server that has a stream to spare for the next viewer."""
_TRAFFIC = {"stream_rate": "4 kbit/s", "service_seconds": 0.2}
"""A content of the mean size takes 0.2 s, and the rack's upload is enough for two streams."""
_FILES = {"contents": CONTENTS, "size": 100}
_ORIGIN = {"origin": "http://origin/", "size": 100, "origin_timeout": 1}
KINDS: dict[str, dict[str, Any]] = {
    "the paper's servers": {"cluster": {"servers": 3, "slots": 2}, "catalog": _FILES},
    "a fleet in bytes": {"cluster": {"fleet": _FLEET}, "catalog": _FILES},
    "an origin": {"cluster": {"fleet": _FLEET}, "catalog": _ORIGIN},
    "an origin on slots": {"cluster": {"servers": 3, "slots": 2}, "catalog": _ORIGIN},
}
CUT_KINDS = {
    "an origin in slices": KINDS["an origin"],
    "a fleet in slices": {"cluster": {"fleet": _WIDE_FLEET}, "catalog": _FILES},
}
_ZONES = [
    {"name": "town", "networks": [OUTSIDER]},
    {"name": "campus", "networks": [INSIDER], "exclusive": True},
]
_ZONED_FLEET = [
    _WIDE_FLEET[0] | {"name": "town", "zone": "town", "count": 2},
    _WIDE_FLEET[0] | {"name": "campus", "zone": "campus", "count": 1},
]
_IN_ZONES = {"zones": _ZONES, "fleet": _ZONED_FLEET}
ZONED_KINDS = {
    "a fleet in zones": {"cluster": _IN_ZONES, "catalog": _FILES},
    "an origin in slices and zones": {"cluster": _IN_ZONES, "catalog": _ORIGIN},
}
CUT_KINDS["an origin in slices and zones"] = ZONED_KINDS["an origin in slices and zones"]
KINDS |= CUT_KINDS | ZONED_KINDS
_DISK_SECONDS = 0.005
"""An edge's disk has caught up with its tables after this long."""


@functools.cache
def scenario_of(kind: str, policy: str) -> Scenario:
    """Slices are smaller than a scenario may ask, and so are an origin's tables, which overflow."""
    placement = "empty" if "origin" in KINDS[kind]["catalog"] else "proportional"
    rules = {"placement": placement, **POLICIES[policy]}
    scenario = Scenario(**KINDS[kind], traffic=_TRAFFIC, policy=rules)
    tiny = {"max_contents": CONTENTS - 1}
    if kind in CUT_KINDS:
        tiny |= {"slice_size": SLICE_BYTES, "max_slices": _KNOWN_SLICES}
    return scenario.model_copy(update={"catalog": scenario.catalog.model_copy(update=tiny)})


class Cluster:
    def __init__(self, world: World, redis: Redis, scenario: Scenario, lateness: float) -> None:
        """The coordinators' timers take at least `lateness` seconds."""
        self.world, self.redis, network = world, redis, Network(world)
        self.has_origin = scenario.catalog.origin is not None
        self.files = Files(world, CONTENTS, scenario.catalog.size, scenario.catalog.slice_bytes)
        self.center = DataCenterMachine(network, scenario, self.files)
        self.coordinators = [
            CoordinatorMachine(network, name, scenario, lateness, self._count_terms)
            for name in COORDINATORS
        ]
        zones = {EXCLUSIVE_EDGE: "campus"} if scenario.cluster.zones else {}
        self.edges = {
            name: EdgeMachine(network, name, n, zones.get(name)) for name, n in EDGES.items()
        }
        self.viewers, self.purges_under_way = Viewers(network, self.files, bool(zones)), 0
        self._last_term: tuple[CoordinatorMachine, Region | None] | None = None

    @property
    def leaders(self) -> list[CoordinatorMachine]:
        """The coordinators that take themselves for the leader."""
        return [machine for machine in self.coordinators if machine.region is not None]

    def start(self) -> None:
        """Start one coordinator, and the edges on used disks, which may hold too much."""
        random, files = self.world.random, self.files
        self.coordinators[0].start()
        for edge in self.edges.values():
            for server in range(EDGES[edge.name]):
                for name in random.sample(list(files.bodies), random.randint(1, 3)):
                    for replica in files.replicas(name):
                        edge.leave_on_disk(server, *replica)
            edge.start()

    def kill(self) -> None:
        for part in (*self.coordinators, *self.edges.values(), self.center, self.viewers):
            part.process.kill()

    def view(
        self, name: str, at: CoordinatorMachine | None = None, habits: Habits | None = None
    ) -> Visit:
        """Send a viewer to a coordinator. Unless one is named, that is mostly a leader."""
        world, leaders = self.world, self.leaders
        if at is None:
            running = [machine for machine in self.coordinators if machine.process.is_alive]
            is_any = not leaders or world.happens(0.1)
            at = world.random.choice((running or self.coordinators) if is_any else leaders)
        world.reached["views with two leaders"] += len(leaders) > 1
        world.reached["views at a follower"] += bool(leaders) and at not in leaders
        return self.viewers.view(name, at.name, habits or Habits())

    def purge(self, leader: CoordinatorMachine, names: list[str]) -> None:
        """The operator replaces these files at the origin, and then purges them."""
        for name in names:
            self.files.change(name)
        leader.process.start(self._purge(leader, {n: self.files.generation(n) for n in names}))

    def is_at_rest(self) -> bool:
        """Whether one leader has every edge, and nobody has anything left to do."""
        if len(leaders := self.leaders) != 1 or self.purges_under_way or self.viewers.under_way:
            return False
        region, center = leaders[0].region, leaders[0].coordinator.data_center
        nodes, edges = region.membership.nodes.values(), self.edges.values()
        return (
            all(edge.is_at_rest for edge in edges)
            and {node.session for node in nodes} == {each.edge.verifier.session for each in edges}
            and center.status.session == self.center.service.verifier.session
            and not any(node.leases for node in nodes)
            and not (region.replicator.is_paused or region.placement.backlog)
            and not region.engine.moves_under_way
        )

    def stays_at_rest(self) -> bool:
        """Let a moment pass for the disks if the cluster is at rest, and say if it still is."""
        if not self.is_at_rest():
            return False
        self.world.timeline.run_for(_DISK_SECONDS)
        return self.is_at_rest()

    def check_records(self) -> None:
        """At rest, what the leader has on record must be what the edges have on their disks."""
        region = self.leaders[0].region
        if region.meter.has_zones and (stray := region.meter.totals()[0][NO_ZONE].asked):
            raise Violation("zones", f"{stray} of the viewers' bytes are counted for no zone")
        for name, edge in self.edges.items():
            replicas = 0
            for server in region.membership.nodes[name].servers:
                entries = [region.catalog.by_number[c] for c in region.engine.inventory(server.id)]
                recorded = {(entry.content.id, entry.version) for entry in entries}
                real = set(edge.stored(server.index).items())
                replicas += len(real)
                if missing := sorted(recorded - real):
                    raise Violation("content", f"{server.name} is taken to store {missing}")
                if unknown := sorted(real - recorded):
                    raise Violation("storage", f"{server.name} stores {unknown} off the record")
                at_edge = edge.host.servers[server.index].busy_streams
                if at_edge or region.engine.busy_streams(server.id):
                    raise Violation("streams", f"a stream of {server.name} is never freed")
            if (files := len(edge.content_files())) != replicas:
                raise Violation("storage", f"{name} has {files} files for {replicas} replicas")

    async def _purge(self, leader: CoordinatorMachine, generations: dict[str, int]) -> None:
        world, names = self.world, list(generations)
        asked = Purge(prefixes=["/"]) if len(names) == CONTENTS else Purge(ids=names)
        amnesties = world.amnesties
        world.note("is to purge %s", names)
        self.purges_under_way += 1
        try:
            await purging.purge(leader.coordinator.leadership, asked)
        except HttpError as refusal:
            world.note("refuses the purge of %s: %s", names, refusal.reason)
            return
        finally:
            self.purges_under_way -= 1
        world.note("has purged %s", names)
        world.reached["purges"] += 1
        for name in names if amnesties == world.amnesties else ():
            world.purged[name] = max(world.purged.get(name, 0), generations[name])
        for each in self.leaders:
            # The purging leader is seldom asked, since a new version would hide an old in Redis.
            for name in names if each is not leader or world.random.random() < 0.3 else ():
                self.view(name, each)

    def _count_terms(self, leader: CoordinatorMachine) -> None:
        if self._last_term and leader.region is not self._last_term[1]:
            self.world.reached["new terms" if leader is self._last_term[0] else "failovers"] += 1
        self._last_term = leader, leader.region
