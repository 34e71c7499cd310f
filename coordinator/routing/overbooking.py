"""Overbooking the servers whose streams are reserved by tickets that nobody claims.

A client that follows no redirect reserves a stream with each request, until the ticket runs out. A
flood of such requests would fill the servers in the engine while they stand idle. Real viewers
would go to the data center, and the policy would evict replicas to copy the flooded contents.

So a server is *in doubt* from the moment that half of its streams are reserved, until a pong shows
that its viewers do come. A server in doubt evicts nothing, and is given tickets that hold no stream
in the engine. The policy hears of such a request only if the ticket is claimed. The edge still
enforces its own limit, and sends a viewer for whom it has no stream to the data center.

A real crowd, as at a live event, fills one server after another. So once a pong has shown such a
crowd anywhere, the region is *trusted*, and only a pong can put a server in doubt.
"""

from collections import Counter
from collections.abc import Collection

from cdn_core.engine import Engine
from cdn_core.protocol.tickets import COPY, clock_ms
from coordinator.routing.fleet import Lease, RemoteEdge, RemoteServer

_SHARE_OF_STREAMS = 0.5
"""Tickets for this share of a server's streams raise a doubt. Less stops a flood sooner, and doubts
more real crowds."""
_FEWEST_RESERVED = 32
"""No doubt arises while the region has fewer streams reserved, since a few viewers are no flood."""
_CLAIM_MS = 500
"""A viewer who follows the redirect is expected within this time. More is kinder to distant
viewers, and delays the copies that a real crowd needs."""
_TRUST_MS = 60_000
"""The trust that a real crowd earns lasts this long. More delays fewer real crowds, and notices
more floods a second late."""


class Overbooking:
    def __init__(self, engine: Engine, servers: dict[int, RemoteServer], is_paced: bool) -> None:
        """Paced servers are never in doubt, because they must behave as in the simulator."""
        self._engine, self._servers, self._is_paced = engine, servers, is_paced
        self._in_doubt: dict[RemoteServer, float | None] = {}
        """When each doubt arose, or None once a pong has confirmed it."""
        self._trusted_until = 0.0

    def holder_to_overbook(self, content: int, zone: int) -> RemoteServer | None:
        """A holder in doubt, unless a trusted one that is as near to `zone` has a free stream."""
        if not self._in_doubt:
            return None
        holders = [self._servers[number] for number in self._engine.holding(content)]
        if len(self._engine.zones) > 1:
            usable = (each.id for each in holders if each.has_free_stream or each in self._in_doubt)
            holders = [self._servers[number] for number in self._engine.zones.nearest(usable, zone)]
        if any(each.has_free_stream and each not in self._in_doubt for each in holders):
            return None
        doubted = (each for each in holders if each in self._in_doubt)
        return min(doubted, key=lambda each: each.tickets / each.seat.streams, default=None)

    def note_reservation(self, server: RemoteServer) -> None:
        is_new = self._is_crowded(server) and server not in self._in_doubt
        if is_new and (now := clock_ms()) > self._trusted_until:
            self._doubt(server, now)

    def note_claim(self, lease: Lease) -> None:
        """Tell the policy of the request behind an overbooked ticket, whose viewer has come."""
        if lease.viewed is not None:
            self._engine.note_request(lease.viewed, lease.asked, lease.zone)

    def review(self, node: RemoteEdge, claimed: Collection[int]) -> None:
        """Judge an edge's servers by the serials of the tickets that a pong shows to be in use."""
        if self._is_paced:
            return
        now, unclaimed = clock_ms(), dict.fromkeys(self._in_doubt.keys() & node.servers, 0)
        in_use = Counter[RemoteServer]()
        for lease in list(node.leases.values()):
            if lease.serial in claimed:
                self._give_stream(lease)
                unclaimed.setdefault(lease.server, 0)
                in_use[lease.server] += lease.holds_stream
            elif lease.purpose != COPY and now - (lease.started or now) > _CLAIM_MS:
                unclaimed[lease.server] = unclaimed.get(lease.server, 0) + 1
        if any(count >= _SHARE_OF_STREAMS * each.seat.streams for each, count in in_use.items()):
            self._trust(now)
        for server, count in unclaimed.items():
            self._judge(server, count, now)

    def forget(self, server: RemoteServer) -> None:
        self._in_doubt.pop(server, None)

    def _judge(self, server: RemoteServer, unclaimed: int, now: float) -> None:
        flood = _SHARE_OF_STREAMS * server.seat.streams
        if server not in self._in_doubt:
            if unclaimed >= flood and self._is_crowded(server):
                self._doubt(server, None)
            elif self._is_crowded(server):
                self._trust(now)
        elif unclaimed >= flood / 2:  # Some of the tickets that raised the doubt were real.
            self._doubt(server, None)
        elif (since := self._in_doubt[server]) is None or now - since > _CLAIM_MS:
            self.forget(server)
            if since is not None:
                self._trust(now)
            self._engine.allow_evictions(server.id, True)

    def _is_crowded(self, server: RemoteServer) -> bool:
        return (
            len(server.leases) >= _SHARE_OF_STREAMS * server.seat.streams
            and not self._is_paced
            and self._engine.streams_in_use >= _FEWEST_RESERVED
        )

    def _trust(self, now: float) -> None:
        if None not in self._in_doubt.values():
            self._trusted_until = now + _TRUST_MS

    def _doubt(self, server: RemoteServer, since: float | None) -> None:
        if since is None:
            self._trusted_until = 0
        self._in_doubt[server] = since
        self._engine.allow_evictions(server.id, False)

    def _give_stream(self, lease: Lease) -> None:
        """Let an overbooked ticket that is in use hold a stream like any other."""
        if not (lease.holds_stream or lease.shares_stream) and lease.server.has_free_stream:
            self.note_claim(lease)
            self._engine.resume_service(lease.server.id, lease.viewed)
            lease.server.rebook(lease, holds_stream=True)
