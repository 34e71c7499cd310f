"""Who is present, and which class of the scenario each server that joins belongs to."""

from collections import Counter
from collections.abc import Mapping

from cdn_core.errors import InputError
from cdn_core.protocol.messages import (
    MAX_OFFERED_STREAMS,
    MAX_SERVERS_PER_PROCESS,
    Hello,
    Offer,
    Seat,
)
from cdn_core.scenario.cluster import Group
from cdn_core.scenario.schema import Scenario
from coordinator.routing.fleet import ClassTally, Node, Server, Terms

OTHER = "other"
"""The class of servers that state all that they have, and name no class."""


class Roster:
    def __init__(self, scenario: Scenario, contents: int) -> None:
        self.is_sized = scenario.cluster.fleet is not None
        self.servers: dict[int, Server] = {}
        self.classes = {group.name: ClassTally(group.name) for group in scenario.groups}
        self._invited = Counter[str]()
        """By class. They come on top of the scenario's servers, and take none of their places."""
        self._stream_rate = scenario.traffic.stream_rate
        unpaced = () if scenario.is_paced else scenario.cluster.fleet or ()
        self._uploads = {each.name: each.upload for each in unpaced}
        self._planned = {
            g.name: g if self.is_sized else g._replace(storage=min(g.storage, contents))
            for g in scenario.groups
        }

    def seats_for(
        self, hello: Hello, earlier: Mapping[str, str], terms: Terms | None = None
    ) -> list[Seat]:
        """`earlier` has the class that each server had before. Raises InputError to refuse."""
        offer, streams = hello.offer, self._streams_of(hello.offer)
        groups = self._groups_for(offer, streams)
        if terms:
            return self._seats_within(terms, hello, streams, groups)
        known = [name for name in groups if name in self.classes]
        present = Counter({n: self.classes[n].servers - self._invited[n] for n in known})
        planned, count = sum(group.servers for group in groups.values()), len(hello.inventories)
        if offer.parts:
            part = -(-planned // offer.parts)
            count = max(min(part, planned - present.total(), MAX_SERVERS_PER_PROCESS), 0)
        names: dict[int, str] = {}
        for index in range(count):
            name = earlier.get(f"{hello.node}/{index}", "")
            if name in groups and (
                present[name] < groups[name].servers or present.total() >= planned
            ):
                names[index] = name
                present[name] += 1
        for index in range(count):
            if index not in names:
                # Sainte-Laguë's rule: the scenario's mix at any size, and its counts at its own.
                names[index] = min(
                    groups, key=lambda n: (present[n] + 0.5) / (groups[n].servers or 1e-9)
                )
                present[names[index]] += 1
        return [
            Seat(
                server_class=group.name,
                storage=offer.storage or group.storage,
                streams=streams or group.streams,
                upload=None if streams else self._uploads.get(group.name),
            )
            for group in (groups[names[index]] for index in range(count))
        ]

    def add(self, node: Node, number: int, seat: Seat) -> Server:
        tally = self.classes.setdefault(seat.server_class, ClassTally(seat.server_class))
        server = self.servers[number] = Server(node, len(node.servers), number, seat, tally)
        node.servers.append(server)
        self._count(server, 1)
        return server

    def remove(self, server: Server) -> None:
        del self.servers[server.id]
        server.tally.busy_streams -= len(server.leases)
        self._count(server, -1)

    def groups(self) -> dict[Group, list[Server]]:
        """Those that are present, with equal servers together."""
        equal: dict[tuple[int, int], list[Server]] = {}
        for server in self.servers.values():
            equal.setdefault((server.seat.storage, server.seat.streams), []).append(server)
        return {
            Group(servers[0].seat.server_class, len(servers), *shape): servers
            for shape, servers in sorted(equal.items())
        }

    def _seats_within(
        self, terms: Terms, hello: Hello, streams: int | None, groups: Mapping[str, Group]
    ) -> list[Seat]:
        """What it leaves unsaid comes from the smallest class, as far as the terms allow."""
        offer, count = hello.offer, len(hello.inventories)
        if offer.parts or not count:
            raise InputError("--servers: an invited edge hosts a number of servers, not a part")
        if count * (streams or 1) > terms.streams:
            raise InputError(
                f"its invitation is for {terms.streams:,} streams; lower --servers or --streams"
            )
        if count * (offer.storage or 1) > terms.storage:
            raise InputError(f"its invitation is for {terms.storage:,} bytes; lower --storage")
        if offer.upload and (streams or 0) * self._stream_rate > offer.upload:
            raise InputError(f"--upload is less than --streams of {8 * self._stream_rate:,} bit/s")
        group = min(groups.values(), key=lambda each: (each.streams, each.storage))
        seat = Seat(
            server_class=group.name,
            storage=offer.storage or min(group.storage, terms.storage // count),
            streams=streams or min(group.streams, terms.streams // count),
            upload=None if streams else self._uploads.get(group.name),
        )
        return [seat] * count

    def _count(self, server: Server, change: int) -> None:
        server.tally.servers += change
        server.tally.storage += change * server.seat.storage
        server.tally.streams += change * server.seat.streams
        if server.node.terms:
            self._invited[server.tally.name] += change

    def _streams_of(self, offer: Offer) -> int | None:
        if not self.is_sized and (offer.storage or offer.upload or offer.streams):
            raise InputError("--storage, --upload and --streams need a scenario with cluster.fleet")
        if offer.streams or offer.upload is None:
            return offer.streams
        if offer.upload < self._stream_rate:
            raise InputError(f"--upload is less than one stream of {8 * self._stream_rate:,} bit/s")
        return min(offer.upload // self._stream_rate, MAX_OFFERED_STREAMS)

    def _groups_for(self, offer: Offer, streams: int | None) -> Mapping[str, Group]:
        if offer.server_class in self._planned:
            return {offer.server_class: self._planned[offer.server_class]}
        if offer.server_class is not None:
            known = ", ".join(self._planned)
            raise InputError(
                f"--class: the scenario has no {offer.server_class!r:.30}, only {known}"
            )
        if offer.storage and streams:
            planned = sum(group.servers for group in self._planned.values())
            return {OTHER: Group(OTHER, planned, offer.storage, streams)}
        return self._planned
