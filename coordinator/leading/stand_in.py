"""Answering viewers without a region: through the leader, or else from the data center.

It remembers nothing of a content, so it cannot hand out what has been purged or reloaded.
"""

import re
from collections.abc import Iterator

from prometheus_client.core import Metric
from starlette.types import Receive, Scope, Send

from cdn_core.protocol.contents import Content
from cdn_core.protocol.labels import label_of
from cdn_core.protocol.tickets import REFUSED, clock_ms
from cdn_core.web.fields import directives
from cdn_core.web.metrics import counter, counters
from cdn_core.web.renewal import DATA_CENTER, STAY_AT
from cdn_core.web.replies import CONTENT, NO_BODY, Refusal, header, redirect
from cdn_core.web.selection import select
from coordinator.caching.passing import look_for, pass_answer, pass_response
from coordinator.leading.leader import PASSED_ON, send_back
from coordinator.origin import OriginError
from coordinator.routes.relay import Relay, is_our_redirect
from coordinator.routing.entries import Entry
from coordinator.routing.rerouting import passing_entry
from coordinator.service import Coordinator

_ROUTE = re.compile(r"/[^/]*/")
_LOOKS_OF_PATIENCE = 4
"""A leader may need three requests to the origin for one answer."""


class StandIn:
    def __init__(self, coordinator: Coordinator, relay: Relay) -> None:
        self._coordinator, self._relay, self._origin = coordinator, relay, coordinator.origin
        self._origin_timeout = coordinator.scenario.catalog.origin_timeout
        self._requests = {"leader": 0, "data_center": 0}
        self._bytes = 0

    async def serve(
        self, scope: Scope, receive: Receive, send: Send, name: str, *, is_relayed: bool
    ) -> None:
        """Raises Refusal if it has not answered."""
        if header(scope, PASSED_ON):
            return await send_back(send)
        place = header(scope, STAY_AT) if scope["method"] == "GET" else None
        is_relayed &= not place
        # The bytes are relayed here, so that they outlast the leader.
        path = _ROUTE.sub(CONTENT, scope["raw_path"].decode("latin-1"), count=1)
        seconds = _LOOKS_OF_PATIENCE * self._origin_timeout
        if (response := await self._coordinator.leader.pass_on(scope, path, seconds)) is not None:
            self._requests["leader"] += 1
            if not (is_relayed and is_our_redirect(response)):
                return await pass_response(response, receive, send)
            response.release()
            url = response.headers["location"]
        elif place not in (None, DATA_CENTER):
            raise Refusal(503, "only a leader can reserve a stream", (b"retry-after", b"1"))
        elif (found := await self._from_data_center(scope, receive, send, name, place)) is None:
            return None
        else:
            url = found
        if is_relayed:
            return await self._relay.serve(scope, receive, send, url)
        return await redirect(scope, send, url)

    def metrics(self) -> Iterator[Metric]:
        meaning = "Requests answered while not leading."
        yield counters("stand_in_requests", meaning, "through", self._requests)
        yield counter("stand_in_bytes", "What those asked of the data center.", self._bytes)

    async def _from_data_center(
        self, scope: Scope, receive: Receive, send: Send, name: str, place: str | None
    ) -> str | None:
        """The URL there, or None if the request has been answered."""
        await self._origin.was_asked.wait()
        if self._origin.problem:
            why = "; ".join(self._coordinator.why_not_ready())
            reason = f"neither a leader nor the data center answers: {why}"
            raise Refusal(503, reason, (b"retry-after", b"1"))
        if self._coordinator.has_origin:
            entry = await self._look(scope, receive, send, name)
        else:
            entry = await self._find(name)
        self._requests["data_center"] += 1
        if entry is None:
            return None
        status, headers, start, stop = select(scope, entry.content, entry.label)
        if scope["method"] == "HEAD" or (start == stop and not place):
            await send({"type": "http.response.start", "status": status, "headers": headers})
            await send(NO_BODY)
            return None
        self._bytes += stop - start
        # No leader has counted a byte of it, so the data center reports them all to the next.
        return self._coordinator.office.origin_url(entry, REFUSED, 0, clock_ms(), 0)

    async def _find(self, name: str) -> Entry:
        try:
            content = await self._origin.content(self._coordinator.http, name)
        except OriginError:
            raise Refusal(502, "the data center cannot be asked for this content") from None
        if content is None:
            raise Refusal(404, "no such content")
        return passing_entry(content, content.version, is_open=False)

    async def _look(self, scope: Scope, receive: Receive, send: Send, name: str) -> Entry | None:
        """What may be shared is redirected as usual, or a <video> would fail at its next range.

        Its edition is new, and only this viewer's ticket ever names it.
        """
        look = look_for(self._coordinator, scope, name)
        wishes = directives(look.fields)
        if "only-if-cached" in wishes:
            raise Refusal(504, "nothing fresh is known, and the request says only-if-cached")
        look.may_store &= "no-store" not in wishes
        answer = await self._origin.look(self._coordinator.http, self._origin_timeout, look)
        if (edition := answer.finding.edition) is None:
            sent = await pass_answer(answer, receive, send)
            self._bytes += sent
            return None
        version = edition.version
        content = Content(id=look.id, size=edition.size, digest="", type="", edition=version)
        return passing_entry(content, label_of(version, edition.age, edition.head), is_open=True)
