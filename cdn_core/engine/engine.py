"""The engine's interface for Python, which checks its arguments and calls the compiled code."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cdn_core.compiled.bundle import lengthen
from cdn_core.engine import entry_points, policy_modules, pools, state
from cdn_core.engine.inventories import Inventories
from cdn_core.engine.state import NOBODY, ORIGIN, SMALL, UPLOADING
from cdn_core.engine.zones import Zones
from cdn_core.scenario.cluster import Cluster
from cdn_core.scenario.zones import NO_ZONE

_NO_MOVES: Sequence["Move"] = ()
_ALL = 2**62
"""A size that exceeds every content and every server's storage."""
_SIZE_DRIFT = 0.1
"""The typical size is left alone while the true mean is within this share of it. A smaller share
keeps it more exact, and makes the policy rebuild its tables more often.
"""


class Move(NamedTuple):
    """An order to `server` to drop the `victims` and to copy `content` from `source`.

    The source is a peer's number, ORIGIN, or THROUGH for a pull-through from the origin. A peer has
    one of its streams taken for the upload. The caller releases any stream that was taken, and
    calls `Engine.end_move` once the replica should count.
    """

    server: int
    victims: tuple[int, ...]
    content: int
    source: int
    is_through: bool = False
    """Whether `server` serves the request in hand from the fill. One of its streams then carries
    the content, unless it is the request's lead.
    """


class Engine:
    """Records the state of a cluster, and asks a policy what to do. It has no clock and does no
    I/O.

    Contents and servers are numbered from 0. Compiled code checks no bounds, so this class does,
    and raises ValueError for a number that it does not know. No replica moves until
    `cdn_core.policies.adopt` has given the engine a policy.
    """

    def __init__(
        self,
        sizes: ArrayLike,
        rng: np.random.Generator,
        *,
        is_sized: bool = False,
        cluster: Cluster | None = None,
    ) -> None:
        """Start with no servers, and with the zones of `cluster`.

        `sizes` are in bytes if `is_sized`, and otherwise in slots.
        """
        whole = np.maximum(np.asarray(sizes), 1).astype(np.int64)
        self.contents, self._smallest = len(whole), int(whole.min())
        self.state = state.allocate(whole, rng)
        self.state.config.typical_size, self.state.config.is_sized = whole.mean(), is_sized
        self.zones = Zones(self.state, cluster)
        # Python reads an array of one element many times faster than it reads a record.
        self._config: NDArray[Any] = self.state.config.base
        self._counters: NDArray[Any] = self.state.counters.base
        self._request: NDArray[Any] = self.state.request.base
        self.modules: Sequence[policy_modules.PolicyModule] = ()
        self.failure: str | None = None
        """What a user's policy did wrong. No replica moves until another policy is adopted."""

    def plug_in(self, new: Sequence[policy_modules.PolicyModule]) -> None:
        """Replace the policy by these modules. The replicas stay where they are."""
        self.modules, self.failure = new, None
        policy_modules.plug_in(self.state, new)
        self.attend()

    def limit_moves(self, limit: int) -> None:
        """Begin no move while `limit` moves are under way. A limit of zero pauses adaptation."""
        self.state.config.move_limit = limit

    def attend(self) -> None:
        """Do what compiled code cannot do itself: lengthen the pools, and describe a policy's
        fault.
        """
        pools.make_room(self.state)
        policy_modules.fit(self.state, self.modules)
        self.failure = self.failure or next(filter(None, (p.failure() for p in self.modules)), None)
        self.state.counters.interrupted = self.failure is not None

    def join(
        self,
        storage: ArrayLike,
        streams: ArrayLike,
        inventories: Inventories,
        uploads: ArrayLike = 0,
        zones: ArrayLike = NO_ZONE,
    ) -> list[int]:
        """Add one idle server for each inventory, and return their numbers.

        `uploads` are in bytes a second, and are given only if responses are not paced.

        The numbers of servers that have left are used again. Joining may begin moves, so call
        `collect` afterwards.
        """
        st, (starts, contents, replicas) = self.state, inventories
        lengths = np.diff(starts)
        storage, streams = (np.broadcast_to(x, len(lengths)) for x in (storage, streams))
        if (streams < 1).any() or (storage < 0).any():
            raise ValueError("a server needs a stream, and storage that is not negative")
        for zone in np.unique(zones).tolist():
            self.zones.known(zone)
        if replicas is None:
            replicas = inventories.checked_counts(storage, self.column("size"))
        if (needed := int(np.count_nonzero(st.servers["streams"])) + len(lengths)) > len(
            st.servers
        ):
            for name in ("servers", "free", "rows", "open", "roomy"):
                lengthen(st, name, max(needed, 2 * len(getattr(st, name))))
        servers = np.flatnonzero(st.servers["streams"] == 0)[: len(lengths)]
        most = np.clip(storage // self._smallest, 1, self.contents)
        given = {"storage": storage, "streams": streams, "max_replicas": most, "roomy_at": NOBODY}
        given |= {"upload": uploads, "keeps_replicas": False, "zone": zones}
        for name, values in given.items():
            st.servers[name][servers] = values
        self.zones.regroup()
        slots = np.maximum(lengths, np.minimum(most, SMALL))
        st.counters.most_slots = max(st.counters.most_slots, slots.max(initial=0))
        pools.make_room(st, len(servers), int(slots.sum()), replicas)
        policy_modules.fit(st, self.modules)
        for module in self.modules:
            for column in module.memory.arrays("servers").values():
                column[servers] = 0
            module.joined()
        entry_points.join(st, servers, starts, contents)
        self.attend()
        return [int(server) for server in servers]

    def leave(self, server: int, serving: Iterable[int | None] = ()) -> None:
        """Remove a server, with its replicas and the copies on their way to it.

        `serving` names the content that each of its busy streams carries, with None for an upload.
        """
        carried = np.array([self._carried(content) for content in serving], np.int64)
        if len(carried) != self.busy_streams(server):
            raise ValueError(f"server {server} has {self.busy_streams(server)} busy streams")
        entry_points.leave(self.state, server, carried)

    def request(
        self,
        content: int,
        now: float,
        asked: int | None = None,
        *,
        zone: int = NO_ZONE,
        lead: int = NOBODY,
        offset: int = 0,
        has_more: bool = False,
    ) -> tuple[int, Sequence[Move]]:
        """Reserve a stream of a holder of `content`. Return that server and the moves that began.

        The server is NOBODY if the request is lost. `asked` is how much of the content's size the
        request wants, if it does not want all of it. If a peer feeds a pull-through, the request is
        a hit, and the server is that move's. `zone` is the viewer's.

        `lead` is a server that already has a stream for the response of which `content` is a slice,
        and `offset` is where that slice begins. The lead is chosen if it holds the slice, and is
        preferred for a pull-through. No stream is taken on the lead, so none is released. A
        response's first slice has no lead, and `has_more` says whether further slices follow it.
        """
        wanted = _ALL if asked is None else asked
        if lead != NOBODY:
            self._present(lead)
        server, count = entry_points.request(
            self.state,
            self.zones.known(zone),
            self._known(content),
            wanted,
            now,
            lead,
            offset,
            has_more,
        )
        return server, self.collect() if count else _NO_MOVES

    def take_lead(self, content: int, zone: int = NO_ZONE) -> int:
        """Reserve a stream for `content` on a lightly loaded server near `zone`.

        Return that server, which need not hold the content, or NOBODY if the fleet has too few free
        streams to spare one.
        """
        return int(entry_points.take_lead(self.state, self._known(content), self.zones.known(zone)))

    def release(self, server: int, content: int | None, now: float) -> Sequence[Move]:
        """Free a stream that served `content`, or an upload for None. Return the moves that
        began.
        """
        if (count := entry_points.release(self.state, server, self._carried(content), now)) < 0:
            raise ValueError(f"server {server} is not busy")
        return self.collect() if count else _NO_MOVES

    def note_request(self, content: int, asked: int, zone: int = NO_ZONE) -> None:
        """Tell the policy of a request that a holder has served without the engine's choosing."""
        entry_points.note_request(self.state, self._known(content), asked, self.zones.known(zone))

    def allow_evictions(self, server: int, is_allowed: bool) -> None:
        """While evictions are not allowed, a server takes only copies that fit in its free room."""
        self.state.servers["keeps_replicas"][self._present(server)] = not is_allowed

    def resume_service(self, server: int, content: int | None) -> None:
        """Record that a stream of a server which has just joined is already busy."""
        if not self.state.free[self._present(server)]:
            raise ValueError(f"server {server} is full")
        entry_points.resume_service(self.state, server, self._carried(content))

    def seed(self, server: int, content: int) -> Sequence[Move]:
        """Begin to copy `content` from the data center, if the server has room and lacks it.

        Return the moves that began.
        """
        if self.room(server) >= self.column("size")[self._known(content)]:
            return self.place(server, content, ORIGIN)
        return self.collect()

    def place(self, server: int, content: int, source: int) -> Sequence[Move]:
        """Begin to copy `content` to a server, which evicts by the policy's rule if it must.

        `source` is ORIGIN or an available holder. Return the moves that began. There are none if
        the server has or awaits the content, or cannot make room for it.
        """
        self._present(server)
        if source != ORIGIN and not (source in self.holding(content) and self.state.free[source]):
            raise ValueError(f"server {source} is not an available holder of content {content}")
        if source != ORIGIN and not self.zones.may_send(source, self.zones.of(server)):
            raise ValueError(f"server {source} may not send to the zone of server {server}")
        if self._counters["interrupted"][0]:
            self.attend()
        entry_points.place(self.state, server, self._known(content), source)
        return self.collect()

    def pin(self, server: int, content: int, is_pinned: bool = True) -> None:
        """Keep a stored or awaited replica from being evicted, or allow that again.

        The pin goes with the replica, if that is dropped or its copy fails.
        """
        if not entry_points.pin(self.state, self._present(server), self._known(content), is_pinned):
            raise ValueError(f"server {server} neither stores nor awaits content {content}")

    def pinning(self, content: int) -> list[int]:
        """Return the servers on which `content` is pinned. Those that still await it come last."""
        st, record = self.state, self.state.contents[self._known(content)]
        first, end = st.spans[content].tolist()
        holders = st.holders[first:end]
        servers: list[int] = holders["server"][st.pinned[holders["replica"]] > 0].tolist()
        r = record.first_incoming
        for _ in range(record.incoming):
            servers += [int(st.replicas[r].server)] if st.pinned[r] else []
            r = st.replicas[r].link
        return servers

    def pinned_bytes(self, server: int) -> int:
        """Return the storage that a server's pinned replicas take, including those on their way."""
        return int(self.state.servers["pinned"][self._present(server)])

    def end_move(self, server: int, content: int, *, arrived: bool) -> bool:
        """Finish or abort a move. Return False if no such move was under way.

        A replica that arrives may begin further moves, so call `collect` afterwards.
        """
        return entry_points.end_move(
            self.state, self._present(server), self._known(content), arrived
        )

    def drop(self, server: int, content: int) -> bool:
        """Remove a replica, and return whether the server had it."""
        return entry_points.remove(self.state, self._present(server), self._known(content))

    def define(self, content: int, size: int) -> None:
        """Give a new size to a content that no server holds or awaits.

        A size below the smallest that the engine was built with is raised to that size, so build an
        engine whose sizes will change with a content of size 1.
        """
        self.state.contents[self._unclaimed(content)].size = max(size, self._smallest)

    def forget(self, content: int) -> None:
        """Reset the number of a content that no server holds, so that another content can use it.

        Services of the old content may still be under way, and are released as usual.
        """
        record = self.state.contents[self._unclaimed(content)]
        for module in self.modules:
            module.forget(content)
        record.size, record.requests, record.losses, record.lost_at = self._smallest, 0, 0, -1
        record.awaits_peer = record.is_led = False

    def reconsider_sizes(self, defined: int) -> None:
        """Set the typical size to the mean of the first `defined` contents, if that has drifted.

        Contents that have no size yet, or that no server could store, are left out of the mean.
        """
        st, sizes = self.state, self.column("size")[:defined]
        servers = st.servers
        sizes = sizes[(sizes > 1) & (sizes <= (servers["storage"].max(initial=0) or _ALL))]
        if not len(sizes) or abs(sizes.mean() / st.config.typical_size - 1) < _SIZE_DRIFT:
            return
        st.config.typical_size = typical = int(sizes.mean())
        present = servers[servers["present"]]
        st.counters.slots = np.clip(present["storage"] // typical, 1, present["max_replicas"]).sum()
        has_room = servers["storage"] - servers["used"] >= typical
        roomy = np.flatnonzero(servers["present"] & has_room)
        servers["roomy_at"], st.counters.roomy_servers = NOBODY, len(roomy)
        st.roomy[: len(roomy)], servers["roomy_at"][roomy] = roomy, np.arange(len(roomy))
        self.zones.regroup()
        for module in self.modules:
            module.joined()

    def holding(self, content: int) -> list[int]:
        """Return the servers that store `content`."""
        first, end = self.state.spans[self._known(content)].tolist()
        return [int(server) for server in self.state.holders["server"][first:end]]

    def awaiting(self, content: int) -> list[int]:
        """Return the servers to which a copy of `content` is on its way."""
        record, servers = self.state.contents[self._known(content)], []
        r = record.first_incoming
        for _ in range(record.incoming):
            servers.append(int(self.state.replicas[r].server))
            r = self.state.replicas[r].link
        return servers

    def collect(self) -> list[Move]:
        """Return the moves that have begun since the last call. The caller must carry them out."""
        st, counters, moves, start = self.state, self._counters, [], 0
        begun = st.new_moves[: counters["new_moves"][0]].tolist()
        for server, content, source, is_through, end in begun:
            victims = tuple(st.victims[start:end].tolist())
            moves.append(Move(server, victims, content, source, is_through))
            start = end
        counters["new_moves"] = counters["victims"] = 0
        if counters["interrupted"][0] and not self.failure:
            self.attend()
        return moves

    def inventory(self, server: int, *, incoming: bool = False) -> list[int]:
        """Return the contents that a server stores, followed with `incoming` by those on their
        way.
        """
        record, pieces = self.state.servers[self._present(server)], [np.zeros(0, np.int32)]
        number, end = record.extent, record.top
        while end > 0:
            first, start, number = self.state.extents[number].tolist()
            pieces.append(self.state.replicas["content"][first : first + max(end - start, 0)])
            end = min(end, start)
        held = np.concatenate(pieces[::-1])
        awaited = -2 - held[held < NOBODY] if incoming else held[:0]
        return [*held[held >= 0].tolist(), *awaited.tolist()]

    def room(self, server: int) -> int:
        """Return the storage that neither a replica nor a copy on its way has taken."""
        servers = self.state.servers
        return int(servers["storage"][self._present(server)] - servers["used"][server])

    def busy_streams(self, server: int) -> int:
        return int(self.state.servers["streams"][self._present(server)] - self.state.free[server])

    def column(self, name: str) -> NDArray[Any]:
        """Return a writable view of one field of `state.CONTENT`, for all contents."""
        return self.state.contents[name]

    def available(self, first: int = 0, count: int | None = None) -> NDArray[np.int64]:
        """Return Z, the number of available holders, for `count` contents from `first` on."""
        counts = np.zeros(min(count or self.contents, self.contents - self._known(first)), np.int64)
        entry_points.count_available(self.state, first, counts)
        return counts

    def stored(self, server: int) -> int:
        """Return the number of replicas that a server stores."""
        return int(self.state.servers["stored"][self._present(server)])

    def open_servers(self) -> NDArray[np.bool_]:
        """Return, for each server that is present, whether it has a free stream."""
        is_open: NDArray[np.bool_] = self.state.free[self.state.servers["present"]] > 0
        return is_open

    def configure(self, *, typical_size: float, copy_time: float) -> None:
        """Set the size of an ordinary content, and the mean services that a copy takes."""
        self.state.config.typical_size, self.state.config.copy_time = typical_size, copy_time

    @property
    def typical_size(self) -> int:
        return int(self._config["typical_size"][0])

    @property
    def now(self) -> float:
        """The time of the latest request or release."""
        return float(self._request["now"][0])

    @property
    def last_loss(self) -> int:
        """The sequence number of the latest loss, real or virtual."""
        return int(self._counters["last_loss"][0])

    @last_loss.setter
    def last_loss(self, number: int) -> None:
        self.state.counters.last_loss = number

    @property
    def replicas(self) -> int:
        return int(self._counters["replicas"][0])

    @property
    def storage(self) -> int:
        """The storage of all the servers that are present."""
        return int(self._counters["storage"][0])

    @property
    def largest_storage(self) -> int:
        return int(self.state.servers["storage"].max(initial=0))

    @property
    def streams_in_use(self) -> int:
        return int(self._counters["busy_streams"][0])

    @property
    def moves_under_way(self) -> int:
        return int(self._counters["moves_under_way"][0])

    @property
    def servers(self) -> int:
        return int(self._counters["servers"][0])

    @property
    def streams(self) -> int:
        return int(self._counters["streams"][0])

    @property
    def busy(self) -> int:
        """The number of servers that have no free stream."""
        return int(self._counters["full_servers"][0])

    @property
    def losses(self) -> int:
        """The number of real losses so far."""
        return int(self._counters["losses"][0])

    @property
    def virtual_losses(self) -> int:
        return int(self._counters["virtual_losses"][0])

    def _carried(self, content: int | None) -> int:
        return UPLOADING if content is None else self._known(content)

    def _known(self, content: int) -> int:
        if not 0 <= content < self.contents:
            raise ValueError(f"no content {content}")
        return content

    def _unclaimed(self, content: int) -> int:
        if self.column("claims")[self._known(content)]:
            raise ValueError(f"content {content} is held or awaited")
        return content

    def _present(self, server: int) -> int:
        servers = self.state.servers
        if not (0 <= server < len(servers) and servers["present"][server]):
            raise ValueError(f"no server {server}")
        return server
