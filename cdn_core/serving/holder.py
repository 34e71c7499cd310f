"""What an edge and the data center do with a request, so that neither sends a viewer back.

A request with a good ticket is served. For any other, the holder asks the coordinator for a route.
It serves the request if that route leads to itself. Otherwise it redirects the viewer onwards,
once, or proxies the route for a viewer who cannot be redirected. So no viewer sees a URL twice.

An exclusive zone's edge knows no networks. It takes a viewer for one of its zone's only if a ticket
is sealed for the viewer's address, or if the route that it has just got for that address is for its
zone. It redirects every other viewer, including one who would otherwise be proxied.
"""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

from cdn_core.http_caching.errors import HttpError
from cdn_core.http_caching.fields import without
from cdn_core.http_caching.storability import is_personal
from cdn_core.protocol.routes import ANYWHERE, CENTRAL, PEER, SITE_URL
from cdn_core.protocol.tickets import ForgedError, Ticket, TicketVerifier, ticket_in
from cdn_core.protocol.urls import CONTENT, ONWARD, RELAY, Target, parse_target
from cdn_core.protocol.zone_tags import split_tags
from cdn_core.serving.delivery import Response
from cdn_core.serving.failover import Failover
from cdn_core.serving.methods import answer_other_method
from cdn_core.serving.remote import Peers, is_route, passed_on
from cdn_core.serving.route_client import RouteClient
from cdn_core.web.connection import Work
from cdn_core.web.request import Request
from cdn_core.web.response_writer import ResponseWriter

MAX_PROXIED = 4096
"""The most responses that one process proxies at once."""

AddressOf = Callable[[Request], str]
"""It gives the address of a request's viewer."""


class ViewerRequest:
    """One request at a holder, with what is known of it so far."""

    __slots__ = ("may_redirect", "request", "target", "ticket", "url", "writer")

    def __init__(self, request: Request, writer: ResponseWriter, target: Target) -> None:
        self.request, self.writer, self.target, self.url = request, writer, target, request.target
        self.may_redirect = not target.is_onward
        self.ticket: Ticket | None = None
        """The viewer's latest ticket, whether or not it is still good."""


class Holder(ABC):
    def __init__(self, verifier: TicketVerifier, peers: Peers, address_of: AddressOf) -> None:
        self.verifier, self.peers, self._address_of = verifier, peers, address_of
        self._proxied = 0

    def handle(self, request: Request, writer: ResponseWriter) -> Work | None:
        if request.method not in ("GET", "HEAD"):
            answer_other_method(request, writer)
            return None
        try:
            viewer = ViewerRequest(request, writer, target := parse_target(request.target))
            if target.ticket is None:
                return self.find_route(viewer)
            ticket = self.verifier.verify(target.ticket, target.subject)
        except ValueError:
            raise HttpError(404, "no such content") from None
        except ForgedError:
            raise HttpError(403, "this ticket was not issued for this content") from None
        viewer.ticket = ticket
        if request.method == "GET" and self.verifier.admit(ticket, target.ticket):
            if not ticket.viewer or self.has_own_ticket(viewer):
                return self.serve(viewer, ticket)
            self.decline(ticket)
        if PEER in request.headers:
            raise HttpError(503, "this ticket is no longer good")
        # A plain <video> comes back to this URL for its later ranges, and fails if it is sent to
        # another origin. A request under CORS states its origin, and may be redirected anywhere.
        viewer.may_redirect &= "range" not in request.headers or "origin" in request.headers
        return self.find_route(viewer)

    @abstractmethod
    def serve(self, viewer: ViewerRequest, ticket: Ticket) -> Work | None:
        """Answer a request whose ticket has been admitted, or return a coroutine that will."""

    @abstractmethod
    def routes(self, region: str) -> RouteClient: ...

    @abstractmethod
    def near(self, viewer: ViewerRequest, ticket: Ticket) -> str:
        """Where the coordinator should route a viewer who has been sent here with this ticket."""

    @abstractmethod
    async def pass_on(self, viewer: ViewerRequest, response: Response) -> bool:
        """Deliver another service's response, or return False if this holder may not."""

    @property
    def exclusive_zone(self) -> str | None:
        """The tag of the only zone whose viewers this holder may serve, if there is one."""
        return None

    def name_as_proxy(self, viewer: ViewerRequest) -> str:
        """What the coordinator calls this holder when it reads a route in this viewer's place."""
        return CENTRAL

    def decline(self, ticket: Ticket) -> None:  # noqa: B027 - only an edge's tickets reserve anything
        """Give back what a ticket has reserved, since it has come from the wrong address."""

    def has_own_ticket(self, viewer: ViewerRequest) -> bool:
        """Whether the viewer's ticket, good or not, is sealed for the viewer's address."""
        ticket, address = viewer.ticket, self._address_of(viewer.request)
        return ticket is not None and self.verifier.is_sealed_for(ticket, address)

    @contextlib.contextmanager
    def failover(self, viewer: ViewerRequest, url: str) -> Iterator[Failover]:
        """The routes of a response that this holder proxies, of which `url` is the first."""
        yield Failover(url, self.routes(viewer.target.region).reroute, self.peers.open)

    def admit_own(self, url: str) -> Ticket | None:
        """Spend the ticket of a route that leads to this process, or return None if it does not."""
        target = parse_target(url)
        try:
            ticket = self.verifier.verify(text := target.ticket or "", target.subject)
        except ForgedError:
            return None
        return ticket if self.verifier.admit(ticket, text) else None

    async def hand_on(self, viewer: ViewerRequest, url: str) -> None:
        """Have the viewer served by another holder, at this URL."""
        if not viewer.may_redirect and self._proxied < MAX_PROXIED:
            with self.failover(viewer, url) as failover:
                if await self._proxy(viewer, await failover.proxy(viewer.request, self.peers)):
                    return
        self._redirect(viewer, url + ONWARD)

    async def find_route(self, viewer: ViewerRequest) -> None:
        """Answer a request without a good ticket. Raises HttpError if no coordinator answers."""
        routes, spelled = self.routes(viewer.target.region), viewer.target.spelled
        near = self.near(viewer, viewer.ticket) if viewer.ticket else ANYWHERE
        will_proxy = not viewer.may_redirect and self._proxied < MAX_PROXIED
        via = self.name_as_proxy(viewer) if will_proxy else None
        address = self._address_of(viewer.request)
        answer = await routes.route(viewer.request, spelled, near, address, via)
        if is_route(answer):
            answer.release()
            url = routes.located(answer.headers["location"])
            if self.exclusive_zone not in (None, split_tags(ticket_in(url).zones)[0]):
                return viewer.writer.redirect(viewer.request.reachable(url + ONWARD))
            if (ticket := self.admit_own(url)) is None:
                return await self.hand_on(viewer, url)
            viewer.url, viewer.target = url, parse_target(url)._replace(region=viewer.target.region)
            work = self.serve(viewer, ticket)
            return await work if work else None
        # The answer needs no holder, or is for this viewer alone. A viewer has its cookies only for
        # the coordinator's host, so it goes there for an answer that depends on who is asking.
        response = passed_on(answer, viewer.request.method, self.peers.data_center_seconds)
        response = response._replace(
            head=response.head._replace(fields=without(response.head.fields, SITE_URL))
        )
        needs_identity = viewer.may_redirect and is_personal(answer.status, response.head.fields)
        is_barred = self.exclusive_zone is not None and not self.has_own_ticket(viewer)
        if is_barred or needs_identity or not await self._proxy(viewer, response):
            answer.release()
            # A viewer who has a ticket has been at `/content`, and `/relay` sends nobody on.
            route = CONTENT if viewer.target.ticket is None else RELAY
            site = answer.headers.get(SITE_URL)
            base = f"{routes.located(site)}/" if site else f"{routes.coordinator()}{route}"
            if is_barred:
                return viewer.writer.redirect(viewer.request.reachable(base + spelled))
            self._redirect(viewer, base + spelled)
        return None

    async def _proxy(self, viewer: ViewerRequest, response: Response) -> bool:
        self._proxied += 1
        try:
            return self._proxied <= MAX_PROXIED and await self.pass_on(viewer, response)
        finally:
            self._proxied -= 1
            response.leg.source.close()

    def _redirect(self, viewer: ViewerRequest, url: str) -> None:
        if viewer.target.is_onward:
            raise HttpError(503, "this server cannot serve that now", ("retry-after", "1"))
        viewer.writer.redirect(viewer.request.reachable(url))
