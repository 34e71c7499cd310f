"""Reading from an origin as the data center's service does, with no cluster around it."""

import contextlib

from cdn_core.protocol.tickets import NOT_STORED, Ticket
from cdn_core.protocol.urls import Target
from cdn_core.slices import Span, slice_at
from cdn_core.web.request import Request


def ticket_for(content, slice_size, packed_headers="", **claims):
    times = dict.fromkeys(("server", "serial", "issued", "lifetime", "service", "after_order"), 0)
    return Ticket(
        **{"audience": "0", "asked": 0, "age": 0, "purpose": NOT_STORED, **times, **claims},
        size=content.size,
        version=content.version,
        packed_headers=packed_headers,
        slice_size=slice_size,
    )


def request_for(name, span=None):
    """The request and the target that an origin is given."""
    fields = [(b"range", b"bytes=%d-%d" % (span[0], span[1] - 1))] if span else []
    target = Target("default", name, name, name, None, False)
    return Request("GET", f"/content/{name}", fields, "127.0.0.1"), target


async def read_leg(leg, start):
    body = bytearray()
    with contextlib.closing(leg.source):
        while (offset := start + len(body)) < leg.stop:
            piece = await leg.source.read(offset, leg.stop - offset)
            assert piece
            body += piece
    return bytes(body)


async def read_span(origin, name, ticket, span=None):
    """The bytes of a response, slice after slice. Raises HttpError."""
    asked = request_for(name, span)
    head, leg, _ = await origin.open(*asked, ticket, True)
    body = await read_leg(leg, head.start)
    while (offset := head.start + len(body)) < head.stop:
        stop = min(head.stop, slice_at(ticket.size, ticket.slice_size, offset).stop)
        body += await read_leg(await origin.open_slice(*asked, ticket, Span(offset, stop)), offset)
    return body
