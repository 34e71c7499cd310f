"""The gateway with no cluster around it, asked as a coordinator, a viewer or an edge would ask."""

import hashlib

from cdn_core.protocol.data_center_link import Lookup
from cdn_core.protocol.tickets import COPY, NO_VIEWER
from cdn_core.scenario.schema import Catalog
from cdn_core.slices import slice_id, slices_of
from data_center.gateway.web_origin import WebOrigin
from tests.tickets import read_span, ticket_for

SLICE = 300_000


class Gateway(WebOrigin):
    def __init__(self, url, **keys):
        super().__init__(url, Catalog(origin=url, **keys))
        self._receipt = None

    async def ask(self, name, *fields, method="GET", known=None, slice_size=SLICE):
        """A Found, or the response for one viewer."""
        return await self.look_up(
            Lookup(
                region="default",
                catalog_version=self.version,
                method=method,
                **dict.fromkeys(("path", "spelled", "key"), name),
                fields=fields,
                epoch="1",
                slice_size=slice_size,
                known=known and known.response,
            )
        )

    async def view(self, found, span=None, **claims):
        stored = found.response
        ticket = ticket_for(found.content, stored.slice_size, stored.head, **claims)
        return await read_span(self, found.content.id, ticket, span)

    async def fill(self, found, index):
        """Read a slice as an edge does that is going to store it."""
        span = list(slices_of(found.content.size, found.response.slice_size))[index]
        return await self.view(found, span, asked=NO_VIEWER, purpose=COPY)

    async def reports(self):
        """The id and the digest in each event since the last call."""
        self._upstream.outboxes["default"].count(0)  # This spares the wait for an event.
        self._receipt = self._receipt or (await self.events("default", None)).receipt
        batch = await self.events("default", self._receipt)
        self._receipt = batch.receipt
        return [(event.id, event.digest) for event in batch.events]


def slice_reports(name, body):
    spans = slices_of(len(body), SLICE)
    return [(slice_id(name, s), hashlib.sha256(body[s.start : s.stop]).hexdigest()) for s in spans]
