"""A gateway's responses: to whoever has a ticket, and to a coordinator that has a look taken."""

import contextlib
from collections.abc import AsyncIterator

from starlette.types import Receive, Scope, Send

from cdn_core.protocol.contents import Content
from cdn_core.protocol.editions import FINDING_BYTES, Edition, Finding, Look
from cdn_core.protocol.labels import Fields, version_in
from cdn_core.protocol.tickets import Ticket
from cdn_core.web.fields import encoded, end_to_end, value_of
from cdn_core.web.outlet import Outlet
from cdn_core.web.replies import ANY_ORIGIN, Headers, Refusal, header, refuse
from cdn_core.web.selection import safeguards, select
from data_center import caching
from data_center.gateway import Gateway, is_whole
from data_center.spool import Spool
from data_center.upstream import Reply

_FARTHEST_AHEAD = 8 * 2**20
"""A range that starts further ahead of a download is asked of the origin by itself."""

Pieces = AsyncIterator[bytes | bytearray]


async def serve_ticket(
    gateway: Gateway,
    scope: Scope,
    receive: Receive,
    send: Send,
    region: str,
    content_id: str,
    ticket: Ticket,
) -> int:
    """The bytes sent. An edge gets the ticket's edition or none, and a viewer what there is now."""
    version = version_in(ticket.version)
    is_edge, wanted, reply = version == ticket.version, header(scope, b"range"), None
    if is_edge:
        scope = {**scope, "headers": [each for each in scope["headers"] if each[0] == b"range"]}
    asked = [each for each in end_to_end(scope["headers"]) if each[0] != "accept-encoding"]
    try:
        spool = gateway.spools.by_version.get(version)
        if is_whole(wanted):
            spool = await gateway.spool_of(region, content_id, version)
        elif not (spool and _selected(scope, spool, ticket)[2] <= spool.arrived + _FARTHEST_AHEAD):
            # Others may come to share this response, so it is asked for with nothing personal.
            part = [each for each in asked if each[0] in ("range", "if-range")]
            reply, spool = await gateway.ask(region, "GET", content_id, part), None
            is_usable = not is_edge or bool(caching.conditions(reply.fields))
            if is_usable and (spool := gateway.share(region, content_id, version, reply)):
                reply = None
            elif not (is_usable and gateway.confirm(region, content_id, version, reply)):
                reply.close()
                reply = None
        if spool is not None:
            return await _from_spool(gateway, scope, receive, send, region, spool, ticket)
        if is_edge and reply is None:
            raise Refusal(502, "the origin no longer has this edition")
        reply = reply or await gateway.ask(region, "GET", content_id, asked)
        headers = encoded(for_a_viewer(reply, ticket.purpose))
        if is_edge:
            headers = [each for each in headers if each[0] != b"content-encoding"]
        return await _pour(receive, send, reply.status, headers, reply.pieces())
    except Refusal as refusal:
        await refuse(send, *refusal.args)
        return 0
    finally:
        if reply is not None:
            reply.close()


async def serve_look(gateway: Gateway, look: Look, receive: Receive, send: Send) -> int:
    """The bytes that passed through."""
    try:
        found = await gateway.look(look)
    except Refusal as refusal:
        status, reason = refusal.args
        fields = [("content-type", "text/plain; charset=utf-8"), ("cache-control", "no-store")]
        finding = Finding(status=status, fields=[*fields, ("access-control-allow-origin", "*")])
        return await _tell(receive, send, finding, _only(f"{reason}\n".encode()))
    if isinstance(found, Edition):
        return await _tell(receive, send, Finding(edition=found), _only(b""))
    with contextlib.closing(found):
        finding = Finding(status=found.status, fields=for_a_viewer(found, "passed"))
        return await _tell(receive, send, finding, found.pieces())


def for_a_viewer(reply: Reply, why: str) -> Fields:
    fields = [each for each in reply.fields if each[0] != "date"]
    added = safeguards(value_of(fields, "content-type"))
    if value_of(fields, "access-control-allow-origin") is None:
        added += [ANY_ORIGIN, (b"access-control-expose-headers", b"*")]
    return [*fields, *(each for each in end_to_end(added) if each not in fields), _status(why)]


async def _from_spool(
    gateway: Gateway,
    scope: Scope,
    receive: Receive,
    send: Send,
    region: str,
    spool: Spool,
    ticket: Ticket,
) -> int:
    status, headers, start, stop = _selected(scope, spool, ticket)
    if spool.version == ticket.version:
        headers = [each for each in headers if each[0] != b"etag"]
        if spool.digest:
            # The first report may have reached the coordinator before the edition did.
            gateway.bulletins[region].report(spool.id, spool.version, spool.digest)
    with spool.reading():
        headers += encoded([_status(ticket.purpose)])
        return await _pour(receive, send, status, headers, spool.pieces(start, stop))


def _selected(scope: Scope, spool: Spool, ticket: Ticket) -> tuple[int, Headers, int, int]:
    content = Content(id=spool.id, size=spool.size, digest="", type="application/octet-stream")
    return select(scope, content, ticket.version)


def _status(why: str) -> tuple[str, str]:
    return "cache-status", f"edgecdn; fwd=miss; detail={why}"


async def _tell(receive: Receive, send: Send, finding: Finding, body: Pieces) -> int:
    head = finding.model_dump_json().encode()

    async def pieces() -> Pieces:
        yield head
        async for piece in body:
            yield piece

    headers = [(FINDING_BYTES.encode(), b"%d" % len(head))]
    return max(await _pour(receive, send, 200, headers, pieces()) - len(head), 0)


async def _only(piece: bytes) -> Pieces:
    yield piece


async def _pour(receive: Receive, send: Send, status: int, headers: Headers, body: Pieces) -> int:
    """Raises Refusal only while nothing has been sent. Later it leaves the response unfinished."""
    piece = await anext(body, b"")
    await send({"type": "http.response.start", "status": status, "headers": headers})
    async with Outlet(receive, send) as outlet:
        with contextlib.suppress(Refusal):
            while piece:
                await outlet.write(memoryview(piece), is_last=False)
                piece = await anext(body, b"")
            await outlet.write(b"", is_last=True)
    return outlet.sent_bytes
