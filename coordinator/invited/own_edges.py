"""Admitting the operator's own edges, which have the token.

Their bytes and their messages are trusted, so the health checks ask only whether an edge answers at
its URL. A new edge, or one that was set aside, is asked before it joins. An edge that has passed
before joins at once, so that a failover does not wait for thousands of checks.
"""

import math

from cdn_core import clock
from cdn_core.protocol.edge_link import Hello
from coordinator.invited.edge_record import DismissedError, EdgeRecord
from coordinator.invited.health_checks import TRIAL_PASSES, HealthChecks
from coordinator.invited.probe import Fault
from coordinator.invited.sessions import OwnSession
from coordinator.routing.announcement import Announcement
from coordinator.routing.region import Region

_FIRST_BACKOFF_SECONDS, _LONGEST_BACKOFF_SECONDS = 1, 4
"""A longer wait would save hellos, and keep an edge that has been mended idle for longer."""
_GONE_SECONDS = 3 * _LONGEST_BACKOFF_SECONDS
"""An edge that has not come for its next trial within this time has stopped, and is forgotten."""


class _OwnEdge(EdgeRecord):
    advice = (
        "; check --host, --advertise and the firewall, or give --no-address-check if viewers can"
        " reach that address and the coordinator cannot"
    )
    heard_at = -math.inf

    def backoff_range(self, fault: Fault) -> tuple[float, float]:
        return _FIRST_BACKOFF_SECONDS, _LONGEST_BACKOFF_SECONDS


class OwnEdges:
    def __init__(self, health_checks: HealthChecks) -> None:
        self._health_checks = health_checks
        self._set_aside: dict[str, _OwnEdge] = {}

    async def try_out(self, hello: Hello) -> None:
        """Check the edge's URL, if that has to come first. Raises DismissedError if it fails."""
        name = hello.node
        is_on_trial = name in self._set_aside
        if hello.address_check != "never" and (is_on_trial or hello.address_check == "first"):
            began, times = clock.monotonic(), TRIAL_PASSES if is_on_trial else 1
            fault = await self._health_checks.check_before_joining(hello, times)
            hello.now += 1000 * (clock.monotonic() - began)
            if fault:
                record = self._set_aside.get(name) or _OwnEdge(name)
                self._remember(record)
                raise DismissedError(record.set_aside(fault))
        if passed := self._set_aside.pop(name, None):
            passed.pass_trial()

    def admit(self, region: Region, hello: Hello, announced: Announcement | None) -> OwnSession:
        session = OwnSession(
            _OwnEdge(hello.node), region, region.edges.join(hello, None, announced)
        )
        if hello.address_check != "never":
            self._health_checks.own_sessions.add(session)
        return session

    def end_session(self, session: OwnSession) -> None:
        session.end()
        self._health_checks.own_sessions.discard(session)
        if isinstance(record := session.record, _OwnEdge) and record.fault:
            self._remember(record)

    def set_aside(self) -> list[EdgeRecord]:
        oldest = clock.monotonic() - _GONE_SECONDS
        return [record for record in self._set_aside.values() if record.heard_at > oldest]

    def _remember(self, record: _OwnEdge) -> None:
        """The records are kept in the order of their last trials, so the stale ones come first."""
        records, record.heard_at = self._set_aside, clock.monotonic()
        records.pop(record.name, None)
        records[record.name] = record
        while (oldest := next(iter(records.values()))).heard_at < record.heard_at - _GONE_SECONDS:
            del records[oldest.name]
