"""Routing without a region: through the leader, or else straight to the data center.

A follower remembers nothing of a content, so it cannot hand out what has been purged or reloaded.
"""

import contextlib
from collections.abc import Callable, Iterator

from prometheus_client.core import Metric

from cdn_core.http_caching.errors import HttpError
from cdn_core.http_caching.fields import directives
from cdn_core.protocol.cluster_token import bearer
from cdn_core.protocol.routes import ASKED_BY, REROUTE, Reroute
from cdn_core.protocol.tickets import REFUSED
from cdn_core.protocol.urls import CONTENT
from cdn_core.serving.delivery import UNKNOWN_STOP, Leg, Response
from cdn_core.serving.heads import head_for
from cdn_core.serving.remote import EDGE_SILENCE_SECONDS, is_route, passed_on
from cdn_core.storage.source import EmptySource
from cdn_core.web.client import NETWORK_ERRORS
from cdn_core.web.metrics import counter, counters
from cdn_core.web.request import Request
from coordinator.catalog.catalog import NOT_CACHED, Entry
from coordinator.leading.leader_client import NOT_LEADING, PASSED_ON, LeaderClient
from coordinator.routing.ticket_issuer import TicketIssuer


class Follower:
    def __init__(
        self,
        leader: LeaderClient,
        issuer: TicketIssuer,
        token: str,
        why_not_ready: Callable[[], list[str]],
    ) -> None:
        self._leader, self._issuer, self._data_center = leader, issuer, issuer.data_center
        self._token, self._why_not_ready = token, why_not_ready
        self._requests = {"leader": 0, "data_center": 0}
        self._bytes = 0

    async def route(self, request: Request, spelled: str) -> str | Response:
        """The URL at which a request is served, or else its response. Raises HttpError."""
        if PASSED_ON in request.headers:
            raise HttpError(*NOT_LEADING)
        # A relayed request asks for a route too, so that its body outlasts the leader.
        fields = [*request.fields, *(f for f in request.headers.items() if f[0] == ASKED_BY)]
        seconds = self._data_center.answer_seconds + 1
        answer = await self._leader.pass_on(request.method, CONTENT + spelled, fields, seconds)
        if answer is None:
            return await self._from_data_center(request, spelled)
        self._requests["leader"] += 1
        if not is_route(answer):
            return passed_on(answer, request.method)
        answer.release()
        return answer.headers["location"]

    async def reroute(self, asked: Reroute) -> str | None:
        fields = [*bearer(self._token).items(), ("content-type", "application/json")]
        body = asked.model_dump_json().encode()
        if answer := await self._leader.ask("POST", REROUTE, fields, EDGE_SILENCE_SECONDS, body):
            with contextlib.suppress(*NETWORK_ERRORS):
                async with answer:
                    if answer.status == 200:
                        return await answer.text()
        return self._issuer.rest_at_data_center(asked, 0)

    def metrics(self) -> Iterator[Metric]:
        meaning = "Requests answered while not leading."
        yield counters("stand_in_requests", meaning, "through", self._requests)
        yield counter("stand_in_bytes", "Bytes that those asked of the data center.", self._bytes)

    async def _from_data_center(self, request: Request, spelled: str) -> str | Response:
        """What may be shared is redirected as usual, or a <video> would fail at its next range."""
        await self._data_center.was_asked.wait()
        if self._data_center.problem:
            reasons = "; ".join(self._why_not_ready())
            why = f"neither a leader nor the data center answers: {reasons}"
            raise HttpError(503, why, ("retry-after", "1"))
        lookup = self._data_center.lookup_for(request, spelled)
        wishes = directives(lookup.fields)
        if "only-if-cached" in wishes:
            raise HttpError(*NOT_CACHED)
        lookup.may_store &= "no-store" not in wishes
        found = await self._data_center.look_up(lookup)
        self._requests["data_center"] += 1
        if isinstance(found, Response):
            if found.head.stop != UNKNOWN_STOP:
                self._bytes += found.head.stop - found.head.start
            return found
        entry = Entry(found.content, found.spelled)
        if found.response:
            entry.packed_headers, entry.age = found.response.head, int(found.response.age)
        head = head_for(request, entry.content, entry.packed_headers, entry.age)
        if head.start == head.stop:
            return Response(head, Leg(EmptySource(), head.stop))
        self._bytes += head.stop - head.start
        # No leader has counted a byte of it, so the data center reports them all to the next.
        return self._issuer.data_center_url(entry, REFUSED, asked=0)
