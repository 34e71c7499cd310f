"""Asking the server of a download's URL, which may or may not be a coordinator."""

import asyncio
from collections.abc import Sequence
from typing import NamedTuple

import aiohttp

from cdn_core.errors import InputError
from cdn_core.http_caching.conditions import range_field
from cdn_core.http_caching.fields import Fields
from cdn_core.protocol.routes import AVOID, DIGEST, SLICE_SIZE, SLICES, VERSION
from cdn_core.protocol.tickets import ForgedError, Ticket, ticket_in
from cdn_core.serving.remote import is_route
from cdn_core.slices import Span
from cdn_core.web.client import NETWORK_ERRORS, HttpClient
from cdn_core.web.trust_store import why_unreachable
from edgecdn.download.address import Address
from edgecdn.download.partial_file import Identity

COMMON_FIELDS = ("user-agent", "edgecdn-get"), ("accept", "*/*"), ("accept-encoding", "identity")
ANSWER_SECONDS = 60.0
"""How long a server may be silent. A coordinator may have to wait for its origin."""
REDIRECTS = 301, 302, 303, 307, 308


class UnavailableError(InputError):
    """The server cannot be reached or cannot answer now, so a later try may succeed."""


class ChangedError(Exception):
    """The server no longer offers the version that is being downloaded."""


class Route(NamedTuple):
    url: str
    ticket: Ticket
    digest: str
    """It is empty until the coordinator knows it."""

    @property
    def identity(self) -> Identity:
        return Identity(self.ticket.version, self.ticket.size, self.ticket.slice_size)


class Server:
    def __init__(self, http: HttpClient, address: Address) -> None:
        self.http, self.address = http, address

    async def ask(self, method: str, fields: Fields = ()) -> aiohttp.ClientResponse:
        """The caller releases the answer. Raises UnavailableError if there is none."""
        url, authorization = self.address
        credentials = [("authorization", authorization)] if authorization else []
        try:
            async with asyncio.timeout(ANSWER_SECONDS):
                sent = [*COMMON_FIELDS, (SLICES, "1"), *credentials, *fields]
                return await self.http.request(method, url, sent)
        except NETWORK_ERRORS as error:
            why = why_unreachable(error).partition("?")[0]
            raise UnavailableError(f"cannot reach {self.address.shown}: {why}") from None

    async def identify(self) -> Identity | None:
        """The version that a coordinator offers, or None if the answer to a HEAD names none."""
        async with await self.ask("HEAD") as answer:
            version, cut = answer.headers.get(VERSION), answer.headers.get(SLICE_SIZE, "")
            size = answer.content_length
        is_stated = version and cut.isdecimal() and size is not None and answer.status == 200
        return Identity(version, size, int(cut)) if version and is_stated else None

    async def route(self, identity: Identity, span: Span, avoided: Sequence[str]) -> Route | None:
        """The route of a part of one slice, or None if the coordinator would send it itself.

        Raises ChangedError, UnavailableError or InputError.
        """
        avoid = [(AVOID, " ".join(avoided))] if avoided else []
        async with await self.ask("GET", [range_field(*span), *avoid]) as answer:
            if (route := self.route_in(answer)) and route.identity != identity:
                raise ChangedError
            if answer.status == 416:
                raise ChangedError
            if answer.status >= 400:
                raise self.refusal(answer)
            return route

    async def digest(self, identity: Identity, span: Span) -> str:
        """The digest of a slice, or nothing if it is not known yet. Raises as `route` does."""
        async with await self.ask("HEAD", [range_field(*span)]) as answer:
            if answer.status == 416 or answer.headers.get(VERSION) not in (None, identity.version):
                raise ChangedError
            if answer.status >= 400:
                raise self.refusal(answer)
            return answer.headers.get(DIGEST, "") if VERSION in answer.headers else ""

    def route_in(self, answer: aiohttp.ClientResponse) -> Route | None:
        """The route in an answer, if that is a coordinator's redirect to a holder."""
        if not (is_route(answer) and "location" in answer.headers):
            return None
        url = self.address.redirected(answer.headers["location"]).url
        try:
            return Route(url, ticket_in(url), answer.headers.get(DIGEST, ""))
        except ForgedError:
            return None

    def refusal(self, answer: aiohttp.ClientResponse) -> InputError:
        is_passing = answer.status >= 500 or answer.status in (408, 429)
        message = f"{self.address.shown} answered {answer.status} {answer.reason or ''}".rstrip()
        return UnavailableError(message) if is_passing else InputError(message)
