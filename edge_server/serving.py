"""Answering a ticket: from a replica, or from a fill that is passing through."""

import contextlib
import functools
import logging

import aiohttp
from starlette.types import Receive, Scope, Send
from yarl import URL

from cdn_core import clock
from cdn_core.protocol.contents import Content, DamagedError, FileBlob
from cdn_core.protocol.labels import version_in
from cdn_core.protocol.messages import Dropped, Released, Service
from cdn_core.protocol.tickets import (
    COPY,
    HIT,
    LOSS_REASONS,
    REFUSED,
    REST,
    RESUME,
    Ticket,
    clock_ms,
)
from cdn_core.web.addresses import at_host
from cdn_core.web.delivery import Delivery, check_in, deliver
from cdn_core.web.replies import own_target, redirect, refuse
from cdn_core.web.selection import select
from edge_server.copying import how_to_fetch
from edge_server.detour import detour
from edge_server.memory import Copy
from edge_server.node import Node
from edge_server.passage import Passage
from edge_server.server import Server

log = logging.getLogger(__name__)

_FARTHEST_AHEAD = 32 * 2**20
"""A range that starts further ahead of its fill goes to the data center: some seconds' download."""


async def serve_content(
    node: Node, scope: Scope, receive: Receive, send: Send, region: str, content_id: str
) -> None:
    place, pass_on = functools.partial(node.place_of, content_id), None
    if node.meter.is_capped:
        pass_on = functools.partial(_keep_player, node, scope, receive, send)
    ticket = await check_in(
        scope, send, content_id, node.doorkeeper, lambda: node.coordinator_url, place, pass_on
    )
    if ticket is None:
        return
    serial, carried = ticket.serial, None if ticket.purpose == COPY else content_id
    node.services[serial] = Service(server=ticket.server, serial=serial, content=carried)
    delivery = None
    try:
        if await node.has_heard(serial if ticket.purpose in LOSS_REASONS else 0):
            delivery = await _on_a_stream(node, scope, receive, send, ticket, content_id)
    finally:
        node.services.pop(serial, None)
    if delivery is None:
        await _refuse(node, scope, send, ticket)
    else:
        node.latest.append((clock.wall(), content_id, delivery.sent_bytes))
        _release(node, ticket, delivery)


async def _keep_player(node: Node, scope: Scope, receive: Receive, send: Send, url: str) -> bool:
    """A capped edge is out of the region, but a plain <video> that began there cannot leave."""
    uplink = node.servers[0].uplink
    if delivery := await detour(scope, receive, send, node.http, url, uplink, node.meter):
        node.sent_bytes += delivery.sent_bytes
    return delivery is not None


async def _on_a_stream(
    node: Node, scope: Scope, receive: Receive, send: Send, ticket: Ticket, content_id: str
) -> Delivery | None:
    """None if nothing has been sent."""
    server, began = node.servers[ticket.server], clock_ms()
    if server.busy_streams >= server.streams:
        return None
    server.busy_streams += 1
    try:
        delivery = await node.meter.counting(
            _size_wanted(server, scope, ticket, content_id) if node.meter.cap else 0,
            functools.partial(_from_disk, node, scope, receive, send, ticket, content_id),
        )
        may_detour = delivery is None and ticket.purpose == REST
        if may_detour and (url := node.onward_url(ticket, REST, own_target(scope))):
            delivery = await detour(scope, receive, send, node.http, url, server.uplink, node.meter)
    finally:
        server.busy_streams -= 1
    if delivery is not None:
        log.debug("served", extra={"server": server.name, "from": began, "to": clock_ms()})
    return delivery


def _size_wanted(server: Server, scope: Scope, ticket: Ticket, content_id: str) -> int:
    """A viewer may ask here for more than at the coordinator."""
    blob = server.find(content_id, version_in(ticket.version))
    if blob is None and content_id in server.incoming:
        blob = server.incoming[content_id][0]
    if blob is None:
        return 0
    _, _, start, stop = select(scope, blob.content, ticket.version)
    return stop - start


async def _from_disk(
    node: Node, scope: Scope, receive: Receive, send: Send, ticket: Ticket, content_id: str
) -> Delivery | None:
    server, delivery = node.servers[ticket.server], None
    stored = server.find(content_id, version_in(ticket.version))
    identity = [(b"x-edge-server", server.name.encode())]
    try:
        blob = (
            _opened(node, stored, ticket)
            if stored
            else _passage(node, server, scope, ticket, content_id)
        )
        if blob is not None:
            with contextlib.closing(blob):
                delivery = await deliver(
                    scope, receive, send, blob, ticket, identity, server.uplink
                )
    except DamagedError:
        pass
    if stored is None and ticket.purpose in (HIT, COPY):
        _drop(node, ticket.server, content_id)
    elif stored is not None and (delivery is None or delivery.damaged):
        _drop_damaged(node, ticket.server, stored)
    return delivery


def _opened(node: Node, replica: FileBlob, ticket: Ticket) -> Copy | FileBlob:
    """A paced body gains nothing from a copy in memory, nor does a replica that is leaving."""
    return replica.opened() if ticket.service or replica.file else node.memory.open(replica)


def _passage(
    node: Node, server: Server, scope: Scope, ticket: Ticket, content_id: str
) -> Passage | None:
    if ticket.purpose in (HIT, COPY) or content_id not in server.incoming:
        return None
    file, fill = server.incoming[content_id]
    if file.content.version != version_in(ticket.version):
        return None
    if select(scope, file.content, ticket.version).start > fill.fingerprint.size + _FARTHEST_AHEAD:
        return None
    resume = functools.partial(_resume, node, ticket, own_target(scope), file.content)
    return Passage(file.opened(), fill, resume)


async def _resume(
    node: Node, ticket: Ticket, target: str, content: Content, start: int
) -> aiohttp.ClientResponse:
    url = node.onward_url(ticket, RESUME, target)
    if url is None:
        raise OSError("the data center is not known")
    headers = {"Range": f"bytes={start}-", "If-Match": f'"{content.digest}"'}
    response = await node.http.get(
        URL(at_host(url), encoded=True),
        headers=headers,
        allow_redirects=False,
        **how_to_fetch(content),
    )
    if response.status != 206:
        response.close()
        raise OSError(f"the data center answered {response.status}")
    return response


def _release(node: Node, ticket: Ticket, delivery: Delivery) -> None:
    if ticket.purpose == COPY:
        node.requests["uploaded"] += 1
    elif delivery.complete:
        node.requests["served" if ticket.purpose == HIT else "passed"] += 1
    else:
        node.requests["abandoned"] += 1
    node.sent_bytes += delivery.sent_bytes
    node.report(
        Released(
            serial=ticket.serial,
            outcome="served" if delivery.complete else "abandoned",
            planned_seconds=delivery.planned_seconds,
            sent_bytes=delivery.sent_bytes,
            is_detour=delivery.is_detour,
        )
    )


def _drop_damaged(node: Node, index: int, blob: FileBlob) -> None:
    server, content_id = node.servers[index], blob.content.id
    if server.shelf.blobs.get(content_id) is blob:
        node.damaged += 1
        log.warning("dropped a damaged replica", extra={"server": server.name, "id": content_id})
        _drop(node, index, content_id)


def _drop(node: Node, index: int, content_id: str) -> None:
    if content_id not in node.servers[index].incoming:
        node.servers[index].shelf.remove(content_id)
        node.report(Dropped(server=index, content=content_id))


async def _refuse(node: Node, scope: Scope, send: Send, ticket: Ticket) -> None:
    """Send a viewer on to the data center. A peer just fails its copy."""
    node.requests["refused"] += 1
    node.report(Released(serial=ticket.serial, outcome="refused"))
    url = node.onward_url(ticket, REFUSED, own_target(scope))
    if ticket.purpose == COPY or url is None:
        await refuse(send, 503, "this server cannot serve that now", (b"retry-after", b"1"))
    else:
        await redirect(scope, send, url)
