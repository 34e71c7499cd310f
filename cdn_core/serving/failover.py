"""Finding one source after another for a response, each by a route from the coordinator."""

import functools
from collections.abc import Awaitable, Callable

from cdn_core.http_caching.conditions import SELECTING, Head
from cdn_core.protocol.routes import ANYWHERE, CURRENT, MAX_FAILURES, PEER, SITE, Reroute
from cdn_core.protocol.tickets import ticket_in
from cdn_core.serving.delivery import Leg, Response
from cdn_core.serving.remote import Peers
from cdn_core.storage.source import SourceError
from cdn_core.web.request import Request

AskRoute = Callable[[Reroute], Awaitable[str | None]]
"""It returns the URL of the next route, or None if nobody can send the rest."""
OpenLeg = Callable[[str, int, int], Awaitable[Leg]]
"""It follows a route, for the bytes from a start to a stop. Raises SourceError."""

_FORWARDED = SELECTING | {"origin", SITE}
_PROGRESS_BYTES = 2**20
"""Earlier failures are forgotten once a source has sent this much."""


class Failover:
    """The routes of one response. All of them are for the version that the first one named."""

    def __init__(
        self, url: str, ask_route: AskRoute, open_leg: OpenLeg, near: str = ANYWHERE
    ) -> None:
        self._url, self._ask_route, self._open_leg, self._near = url, ask_route, open_leg, near
        self._failed: list[str] = []
        self._leg_start = 0

    async def proxy(self, request: Request, peers: Peers) -> Response:
        """Follow the route in the viewer's place, trying other holders until one answers."""
        # A proxy before the holder may compress. The body passes as it is, so the viewer chooses.
        fields = [("accept-encoding", request.headers.get("accept-encoding", "identity"))]
        fields += [(PEER, CURRENT), *(f for f in request.headers.items() if f[0] in _FORWARDED)]
        while True:
            try:
                response, version = await peers.ask(self._url, fields)
            except SourceError as error:
                await self._reroute(None, error)
            else:
                if version != ticket_in(self._url).version:
                    return response
                return response._replace(next_leg=functools.partial(self.next_leg, response.head))

    async def next_leg(self, head: Head, offset: int, error: SourceError | None) -> Leg:
        """Open the rest of the body that this head announced. Raises SourceError."""
        if error is None or offset - max(self._leg_start, head.start) >= _PROGRESS_BYTES:
            self._failed.clear()
        self._leg_start = offset
        while True:
            await self._reroute(head.stop - offset, error)
            try:
                return await self._open_leg(self._url, offset, head.stop)
            except SourceError as failure:
                error = failure

    async def _reroute(self, rest: int | None, error: SourceError | None) -> None:
        if error:
            self._failed.append(ticket_in(self._url).audience)
        asked = Reroute(url=self._url, rest=rest, failed=self._failed, near=self._near)
        if len(self._failed) == MAX_FAILURES or not (url := await self._ask_route(asked)):
            raise error or SourceError("nobody can send the rest of this content")
        self._url = url
