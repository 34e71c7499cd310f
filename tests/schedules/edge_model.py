"""What `edge_server` does, without the bytes. Tickets are checked by the real doorkeeper.

Where a real edge refuses an order that does not fit, or a viewer for whom it has no stream, this
one ends the schedule: the coordinator should never have asked.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from cdn_core.protocol import messages
from cdn_core.protocol.contents import Content
from cdn_core.protocol.edge_keys import Identity, key_of
from cdn_core.protocol.packed_headers import version_in
from cdn_core.protocol.tickets import COPY, HIT, LOSS_REASONS, Doorkeeper, Signer, Ticket, clock_ms
from edge_server.link import _SILENCE_SECONDS
from tests.schedules.server_model import Copy, Server
from tests.schedules.wire import Link
from tests.schedules.world import TOKEN, Violation, World

_RETRY_SECONDS, _ORDER_SECONDS, _DIGEST_SECONDS = 0.25, 1.0, 5.0
_NOT_WELCOMED = -1

Disk = list[dict[str, Content]]


class Visit(NamedTuple):
    """Someone on the way with a ticket."""

    name: str
    ticket: str
    oldest_allowed: tuple[int, int] = 0, 0
    is_strict: bool = False
    """It was routed when all had settled."""
    on_end: Callable[[bool], object] = bool


class Edge:
    """One life of one process. `dial` gives it a link or None, and `fetch` follows a URL."""

    def __init__(
        self,
        world: World,
        name: str,
        disk: Disk,
        dial: Callable[["Edge"], Link | None],
        fetch: Callable[[str, Callable[[bool], None]], None],
    ) -> None:
        self.name, self.disk, self.process = name, disk, world.spawn(name)
        self.servers = [Server(f"{name}/{i}", stored) for i, stored in enumerate(disk)]
        self.services: dict[int, messages.Service] = {}
        self.link: Link | None = None
        self._world, self._dial, self._fetch = world, dial, fetch
        self._signer = Signer(key_of(Identity(name), Signer(TOKEN)))
        self._doorkeeper = Doorkeeper(self._signer)
        self._heard_up_to, self._heard_at, self._is_sized = _NOT_WELCOMED, 0.0, False
        self._waiting: dict[int, tuple[Ticket, Visit]] = {}
        self._after(world.delay(), self._connect)

    @property
    def is_at_rest(self) -> bool:
        link, is_welcome = self.link, self._heard_up_to != _NOT_WELCOMED
        is_quiet = link is not None and not (link.up.in_flight or link.down.in_flight)
        is_busy = self.services or any(server.incoming for server in self.servers)
        return is_quiet and is_welcome and not is_busy

    def kill(self) -> None:
        self.process.kill()
        if self.link:
            self.link.sever()
        self.link = None

    def obey(self, link: Link, frame: bytes | None) -> None:
        if link is self.link and frame is None:
            self._hang_up()
        if link is not self.link or frame is None:
            return
        self._heard_at, world, ordered = self._world.timeline.now, self._world, []
        is_first_frame = self._heard_up_to == _NOT_WELCOMED
        for order in messages.TO_EDGE.validate_json(frame):
            match order:
                case messages.Ping():
                    busy = list(self.services)
                    self._say(messages.Pong(ping_sent=order.sent, now=clock_ms(), busy=busy))
                case messages.Evict():
                    self._evict(order, is_sifted=is_first_frame)
                case messages.Fetch():
                    ordered.append(self._take_order(order))
                case messages.Vouch():
                    self._vouch(order)
                case messages.Welcome():
                    world.note("is welcomed by %s", link.coordinator.name)
                    for server, seat in zip(self.servers, order.seats, strict=True):
                        server.storage, server.streams = seat.storage, seat.streams
                    self._is_sized, self._heard_up_to = order.is_sized, max(self._heard_up_to, 0)
        for copy in ordered:
            self._begin(copy)
        for server in self.servers:
            server.check_storage(self._is_sized)
        self._wake_viewers()

    def receive(self, visit: Visit) -> None:
        ticket = self._doorkeeper.admit(visit.ticket, visit.name) if self.process.is_alive else None
        if ticket is None:
            self._world.note("turns away a void ticket for %s", visit.name)
            visit.on_end(False)
            return
        serial, carried = ticket.serial, None if ticket.purpose == COPY else visit.name
        self.services[serial] = messages.Service(
            server=ticket.server, serial=serial, content=carried
        )
        self._waiting[serial] = ticket, visit
        self._wake_viewers()
        if serial in self._waiting:
            self._after(_ORDER_SECONDS, self._stop_waiting, serial)

    def _after(self, seconds: float, step: Callable[..., object], *arguments: Any) -> None:
        self.process.after(seconds, lambda: self.process.is_alive and step(*arguments))

    def _connect(self) -> None:
        if (link := self._dial(self)) is None:
            return self._after(_RETRY_SECONDS, self._connect)
        self.link, self._heard_at = link, self._world.timeline.now
        self._doorkeeper, self._heard_up_to = Doorkeeper(self._signer), _NOT_WELCOMED
        inventories = [{name: each.version for name, each in held.items()} for held in self.disk]
        self._world.note("says hello to %s with %s", link.coordinator.name, inventories)
        hello = messages.Hello(
            protocol=messages.PROTOCOL,
            node=self.name,
            url=f"http://{self.name}",
            session=self._doorkeeper.session,
            now=clock_ms(),
            inventories=inventories,
            services=list(self.services.values()),
        )
        self._report(hello)
        return self._listen(link)

    def _listen(self, link: Link) -> None:
        left = self._heard_at + _SILENCE_SECONDS - self._world.timeline.now
        if link is self.link and left > 1e-6:
            self._after(left, self._listen, link)
        elif link is self.link:
            self._hang_up()

    def _hang_up(self) -> None:
        assert self.link is not None
        self._world.note("has lost its link")
        for server in self.servers:
            for copy in list(server.incoming.values()):
                self._end(copy, False)
        self.link.up.send(None)
        self.link = None
        self._after(self._world.delay(), self._connect)

    def _say(self, message: messages.FromEdge) -> None:
        if self.link is not None:
            self.link.up.send(messages.FROM_EDGE.dump_json([message]))

    def _report(self, message: messages.FromEdge) -> None:
        self._say(message)
        if self.link and self._world.happens(0.01):
            self._world.note("sees its link break")
            self.link.sever()
        if self._world.happens(0.1):
            self._after(self._world.random.random(), self._repeat, self.link, message)

    def _repeat(self, link: Link | None, message: messages.FromEdge) -> None:
        if link is self.link and self._world.is_stormy:
            self._world.reached["repeated messages"] += 1
            self._world.note("repeats %s", "its hello" if message.kind == "hello" else message)
            self._say(message)

    def _evict(self, order: messages.Evict, is_sifted: bool) -> None:
        server, name = self.servers[order.server], order.content
        self._world.note("/%d is to evict %s", order.server, name)
        if copy := server.incoming.get(name):
            self._end(copy, False)
        if content := server.stored.pop(name, None):
            self._world.reached["evictions"] += not is_sifted
            if order.linger_seconds:
                server.leaving[name] = content, self._world.timeline.now + order.linger_seconds

    def _take_order(self, order: messages.Fetch) -> Copy:
        server, content = self.servers[order.server], order.content
        source = order.url.split("/")[2]
        self._world.note(
            "/%d is to fetch %s %s from %s", order.server, content.id, content.version, source
        )
        if content.id in server.incoming:
            raise Violation("storage", f"{server.name} is to fetch {content.id} twice")
        server.stored.pop(content.id, None)
        copy = server.incoming[content.id] = Copy(order, is_vouched=bool(content.digest))
        return copy

    def _begin(self, copy: Copy) -> None:
        self._heard_up_to = max(self._heard_up_to, copy.order.for_ticket)
        if self._is_under_way(copy):
            copy.has_begun = True
            self._fetch(copy.order.url, lambda ok: self._after(0, self._on_bytes, copy, ok))

    def _on_bytes(self, copy: Copy, are_whole: bool) -> None:
        copy.has_bytes = are_whole = are_whole and not self._world.happens(0.1)
        if are_whole and not copy.is_vouched:
            self._after(_DIGEST_SECONDS, self._end, copy, False)
        else:
            self._end(copy, are_whole)

    def _vouch(self, word: messages.Vouch) -> None:
        copy = self.servers[word.server].incoming.get(word.content.id)
        if copy and copy.order.content.version == word.content.version:
            copy.is_vouched = True
            if copy.has_bytes:
                self._end(copy, True)

    def _is_under_way(self, copy: Copy) -> bool:
        return self.servers[copy.order.server].incoming.get(copy.order.content.id) is copy

    def _end(self, copy: Copy, arrived: bool) -> None:
        if not self._is_under_way(copy):
            return
        index, content = copy.order.server, copy.order.content
        del self.servers[index].incoming[content.id]
        if arrived:
            self.servers[index].stored[content.id] = content
        self._world.reached["copies" if arrived else "failed copies"] += 1
        self._world.note("/%d %s %s", index, "stores" if arrived else "fails to copy", content.id)
        if copy.has_begun:
            name, version = content.id, content.version
            self._report(
                messages.Copied(server=index, content=name, arrived=arrived, version=version)
            )

    def _wake_viewers(self) -> None:
        for serial, (ticket, visit) in list(self._waiting.items()):
            if self._heard_up_to >= (serial if ticket.purpose in LOSS_REASONS else 0):
                del self._waiting[serial]
                self._serve(ticket, visit)

    def _stop_waiting(self, serial: int) -> None:
        if waiting := self._waiting.pop(serial, None):
            self._release(*waiting, "refused")

    def _serve(self, ticket: Ticket, visit: Visit) -> None:
        world, server, name = self._world, self.servers[ticket.server], visit.name
        place, version = server.name, version_in(ticket.version)
        if server.busy_streams >= server.streams:
            raise Violation("streams", f"ticket {ticket.serial} finds all streams of {place} busy")
        may_pass = ticket.purpose not in (HIT, COPY)
        content = server.find(name, version, world.timeline.now, may_pass=may_pass)
        if content is None and not may_pass:
            if visit.is_strict:
                raise Violation("content", f"a viewer was sent to {place}, which lacks {name}")
            self._drop(ticket.server, name)
        elif world.is_stormy and content in server.damaged and server.stored.get(name) is content:
            # Damage that came to light later would be a new fault, in a cluster taken as settled.
            server.damaged.remove(content)
            self._drop(ticket.server, name)
            content = None
        if content is None:
            return self._release(ticket, visit, "refused")
        world.check_bytes(name, version, visit.oldest_allowed)
        world.note(
            "/%d serves %s %s, %s ticket %d",
            ticket.server,
            name,
            version,
            ticket.purpose,
            ticket.serial,
        )
        world.reached[{HIT: "hits", COPY: "peer uploads"}.get(ticket.purpose, "pulls through")] += 1
        world.reached["hits once settled"] += visit.is_strict and ticket.purpose == HIT
        server.busy_streams += 1
        seconds = world.random.random() * (2 if world.happens(0.1) else 0.3)
        return self._after(seconds, self._finish, ticket, visit)

    def _drop(self, index: int, name: str) -> None:
        if name not in self.servers[index].incoming:
            self.servers[index].stored.pop(name, None)
            self._world.reached["dropped replicas"] += 1
            self._world.note("/%d drops %s", index, name)
            self._report(messages.Dropped(server=index, content=name))

    def _finish(self, ticket: Ticket, visit: Visit) -> None:
        self.servers[ticket.server].busy_streams -= 1
        self._release(ticket, visit, "abandoned" if self._world.happens(0.05) else "served")

    def _release(self, ticket: Ticket, visit: Visit, outcome: Any) -> None:
        self.services.pop(ticket.serial, None)
        self._world.note("/%d has %s ticket %d", ticket.server, outcome, ticket.serial)
        self._report(messages.Released(serial=ticket.serial, outcome=outcome))
        visit.on_end(outcome == "served")
