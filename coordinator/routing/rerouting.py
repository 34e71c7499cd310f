"""A relayed request whose holder has failed. Its tickets say all that is needed to go on."""

import functools
import re
from urllib.parse import unquote, urlsplit

from pydantic import BaseModel, Field, field_validator

from cdn_core.protocol.contents import Content
from cdn_core.protocol.ids import target_of
from cdn_core.protocol.labels import version_in
from cdn_core.protocol.tickets import ForgedError, Ticket, ticket_in
from cdn_core.web.replies import before_ticket, content_path, split_query
from coordinator.routing.entries import Entry

REROUTE = "/internal/reroute"

_CONTENT_PATH = re.compile(r"(?:/regions/[^/]+)?/content/")


class Failure(BaseModel):
    urls: list[str] = Field(min_length=1)
    """Those that were tried, in order."""
    rest: int | None = Field(default=None, ge=1)
    """The bytes that are missing, if the response has begun."""

    @field_validator("urls")
    @classmethod
    def _have_tickets(cls, urls: list[str]) -> list[str]:
        try:
            return [url for url in urls if ticket_in(url)]
        except ForgedError:
            raise ValueError("each must end in a ticket") from None

    @functools.cached_property
    def tickets(self) -> list[Ticket]:
        return list(map(ticket_in, self.urls))

    @property
    def asked(self) -> int:
        """What the next ticket stands for. Nothing, if nothing was counted for the last."""
        counted = self.tickets[-1].asked
        return min(self.rest or counted, counted)

    def has_tried(self, session: str) -> bool:
        return any(ticket.audience == session for ticket in self.tickets)

    def entry(self, *, is_open: bool) -> Entry:
        """A ticket with a bare version is good for that edition or none, also at a gateway."""
        url, label = urlsplit(self.urls[0]), self.tickets[0].version
        name = unquote(_CONTENT_PATH.split(url.path, maxsplit=1)[-1])
        query, _ = split_query({"query_string": url.query.encode()})
        name, version = name if query is None else f"{name}?{query}", version_in(label)
        content = Content(id=name, size=0, digest="", type="", edition=version)
        return passing_entry(content, version if self.rest else label, is_open=is_open)


def passing_entry(content: Content, label: str, *, is_open: bool) -> Entry:
    """For one ticket. It is in no catalog."""
    target = before_ticket(target_of(content.id) if is_open else content_path(content.id))
    return Entry(-1, content, content.size, content.version, label, target, 0)
