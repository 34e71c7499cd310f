"""Finding one source after another for a response, each by a route from the coordinator."""

import functools
from collections.abc import Awaitable, Callable

from cdn_core.http_caching.conditions import SELECTING, Head
from cdn_core.protocol.routes import ANYWHERE, CURRENT, MAX_FAILURES, PEER, SITE, Reroute
from cdn_core.protocol.tickets import Ticket, ticket_in
from cdn_core.serving.delivery import Ending, Leg, Release, Response
from cdn_core.serving.heads import holders_head
from cdn_core.serving.remote import Peers
from cdn_core.serving.slice_chain import SliceChain
from cdn_core.storage.source import DigestError, SourceError
from cdn_core.web.request import Request

AskRoute = Callable[[Reroute], Awaitable[str | None]]
"""It returns the URL of the next route, or None if nobody can send the rest."""
OpenLeg = Callable[[str, int, int], Awaitable[Leg]]
"""It follows a route, for the bytes from a start to a stop, or to the end of the route's slice if
that comes first. Raises SourceError."""

_FORWARDED = SELECTING | {"origin", SITE}
_PROGRESS_BYTES = 2**20
"""Earlier failures are forgotten once a source has sent this much."""


def _release_nothing(ending: Ending, sent_bytes: int, error: SourceError | None) -> None:
    """The slices' holders have streams, so a pause ends the leg even if it has none of its own."""


class Failover:
    """The routes of one response. All of them are for the version that the first one named."""

    def __init__(
        self,
        url: str,
        ask_route: AskRoute,
        open_leg: OpenLeg,
        near: str = ANYWHERE,
        release_lead: Release = _release_nothing,
    ) -> None:
        """`release_lead` is called whenever a run of slices ends, as it does at a pause."""
        self._url, self._ask_route, self._open_leg, self._near = url, ask_route, open_leg, near
        self._release_lead = release_lead
        self._failed: list[str] = []
        self._leg_start, self._is_later_slice, self._has_chain = 0, False, False

    @property
    def ticket(self) -> Ticket:
        """The ticket of the latest route."""
        return ticket_in(self._url)

    @functools.cached_property
    def is_paced(self) -> bool:
        """This is asked for each piece of the body, and all routes of a response agree on it."""
        return self.ticket.service > 0

    def following(self) -> "Failover":
        routes = Failover(self._url, self._ask_route, self._open_leg, self._near)
        routes._is_later_slice = True
        return routes

    async def proxy(self, request: Request, peers: Peers) -> Response:
        """Follow the route in the viewer's place, trying other holders until one answers."""
        if (ticket := self.ticket).slice_size and ticket.fallback:
            # Slices are taken from edges one by one, since each may have to be checked.
            head = holders_head(request, ticket.content, ticket)
            if head.stop:
                leg = await self.first_leg(head)
                return Response(head, leg, functools.partial(self.next_leg, head))
        # A proxy before the holder may compress. The body passes as it is, so the viewer chooses.
        fields = [("accept-encoding", request.headers.get("accept-encoding", "identity"))]
        fields += [(PEER, CURRENT), *(f for f in request.headers.items() if f[0] in _FORWARDED)]
        while True:
            try:
                (head, leg, _), version = await peers.ask(self._url, fields)
            except SourceError as error:
                await self._reroute(self.ticket.span.start, None, error)
            else:
                if version != self.ticket.version:
                    return Response(head, leg)
                return Response(head, leg, functools.partial(self.next_leg, head))

    async def first_leg(self, head: Head) -> Leg:
        """Open the body that this head announces, by the first route if that can be done."""
        try:
            leg = await self._open_leg(self._url, head.start, head.stop)
        except SourceError as error:
            leg = await self.open(head, head.start, error)
        return self.joined(head, head.start, leg)

    async def next_leg(self, head: Head, offset: int, error: SourceError | None) -> Leg:
        """Open the rest of the body that this head announced. Raises SourceError."""
        if error and self._has_chain:
            raise error  # The chain of slices has tried the other holders already.
        return self.joined(head, offset, await self.open(head, offset, error))

    def joined(self, head: Head, start: int, leg: Leg) -> Leg:
        """This leg, followed by the later slices of the body if the content is cut."""
        self._has_chain = self.ticket.slice_size > 0
        if not self._has_chain:
            return leg
        return Leg(SliceChain(self, head, start, leg), head.stop, release=self._release_lead)

    async def open(self, head: Head, offset: int, error: SourceError | None) -> Leg:
        """Open the body by a new route, which may end with a slice. Raises SourceError."""
        if error is None or offset - max(self._leg_start, head.start) >= _PROGRESS_BYTES:
            self._failed.clear()
        self._leg_start = offset
        while True:
            await self._reroute(offset, head.stop - offset, error)
            try:
                return await self._open_leg(self._url, offset, head.stop)
            except SourceError as failure:
                error = failure

    async def _reroute(self, start: int, rest: int | None, error: SourceError | None) -> None:
        if error:
            self._failed.append(self.ticket.audience)
        asked = Reroute(
            url=self._url,
            start=start,
            rest=rest,
            failed=self._failed,
            had_wrong_bytes=isinstance(error, DigestError),
            near=self._near,
            is_later_slice=self._is_later_slice,
        )
        if len(self._failed) == MAX_FAILURES or not (url := await self._ask_route(asked)):
            raise error or SourceError("nobody can send the rest of this content")
        self._url = url
