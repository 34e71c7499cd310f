"""Deciding when to probe each invited edge, and setting aside the edges that fail."""

import asyncio
import functools
import heapq
import logging
import operator
from collections import Counter
from collections.abc import Collection
from typing import NoReturn

import aiohttp

from cdn_core import clock
from cdn_core.protocol.tickets import HIT, PROBE
from cdn_core.web.client import open_session
from coordinator.invited.probe import REFUSING, WRONG_BYTES, Fault, NoVerdictError, Probe, Prober
from coordinator.invited.probe_budget import LONGEST_BYTES, chance
from coordinator.invited.sessions import EdgeSession, TrialSession
from coordinator.invited.token_bucket import TokenBucket
from coordinator.routing.fleet import RemoteServer
from coordinator.routing.ticket_issuer import TicketIssuer

log = logging.getLogger(__name__)

PROBES_PER_SECOND, LONG_BYTES_PER_SECOND = 50, 8 * 2**20
"""These limits are for the whole region. Edges that have traffic are probed first."""

_TICK_SECONDS = 0.2
_GAP_SECONDS = 1.5, 2.8
"""The range of the random gap between two probes of an edge that has traffic."""
_IDLE_GAP_SECONDS = 600
"""While an edge has no traffic, the gap between its probes doubles up to this limit."""
_ROUND_SECONDS, _IDLE_PER_ROUND = 1.0, 5
"""Each round probes at most so many idle edges, as a probe costs about twenty heartbeats."""
_STALL_SECONDS = 0.5
"""A tick this late means that the coordinator stalled, so a slow probe is not the edge's fault."""
_REPORT_SECONDS = 0.2
"""How long an edge's report of a dropped replica or of its cap may trail its answer."""
_MOST_FAILURES, _MOST_REFUSALS, _TRIAL_PASSES = 3, 5, 3
_DUE_AT = operator.attrgetter("due_at")


class HealthChecks:
    def __init__(self, issuer: TicketIssuer, sessions: Collection[EdgeSession]) -> None:
        self.outcomes = Counter[str]()
        self.spent_bytes = 0
        self._issuer, self._sessions = issuer, sessions
        self._probe_rate = TokenBucket(PROBES_PER_SECOND, PROBES_PER_SECOND * _TICK_SECONDS * 2)
        self._long_bytes = TokenBucket(LONG_BYTES_PER_SECOND, LONGEST_BYTES)
        self._ticked_at = self._stalled_at = self._next_round = 0.0
        self._http: aiohttp.ClientSession
        self._probes: asyncio.TaskGroup | None = None

    async def run(self) -> NoReturn:
        # Each probe opens a new connection, as a new viewer would.
        http = open_session(aiohttp.ClientTimeout(), is_reused=False, auto_decompress=False)
        async with http as self._http, asyncio.TaskGroup() as self._probes:
            try:
                while True:
                    self._tick()
                    await asyncio.sleep(_TICK_SECONDS)
            finally:
                self._probes = None

    def probe_if_due(self, session: EdgeSession) -> None:
        """Start a waiting probe on a free stream, before a busy edge's next viewer takes it."""
        if not session.awaits_stream or session.node.gone.is_set() or self._probes is None:
            return
        free = [server for server in session.node.servers if session.is_free(server)]
        if not free:
            return
        now, chosen = clock.monotonic(), self._choose(session, free)
        session.awaits_stream, session.to_repeat = False, None
        session.probed_at, session.due_at = now, now + chance.uniform(*_GAP_SECONDS)
        if chosen is None:
            self._probes.create_task(self._check_reachable(session))
            return
        server, probe = chosen
        purpose = HIT if session.stores(server, probe.entry) else PROBE
        session.reserve(server, probe.entry)
        asked, entry = probe.end - probe.start, probe.entry
        _, url = self._issuer.lease(
            server, entry, purpose, asked, probe.service_ms, is_counted=False
        )
        session.invitee.budget.pay(probe)
        self._long_bytes.take(probe.cost)
        self.spent_bytes += probe.cost
        self._probes.create_task(self._probe(session, server, probe, url, purpose == HIT))

    def _tick(self) -> None:
        now = clock.monotonic()
        if self._is_late():
            self._stalled_at = now
        self._ticked_at = now
        due = [each for each in self._sessions if each.due_at <= now and _is_urgent(each)]
        due.sort(key=_DUE_AT)
        if now >= self._next_round:
            self._next_round = now + _ROUND_SECONDS
            idle = (
                each
                for each in self._sessions
                if each.due_at <= now and _is_idle_probe_due(each, now)
            )
            due += heapq.nsmallest(_IDLE_PER_ROUND, idle, key=_DUE_AT)
        for session in due:
            if not session.awaits_stream and session.due_at <= now and self._probe_rate.level >= 1:
                self._probe_rate.take(1)
                session.awaits_stream = True
            self.probe_if_due(session)

    def _is_late(self) -> bool:
        return clock.monotonic() - self._ticked_at > _TICK_SECONDS + _STALL_SECONDS

    def _choose(
        self, session: EdgeSession, free: list[RemoteServer]
    ) -> tuple[RemoteServer, Probe] | None:
        """Pick a recently requested content, weighted by size, or else any stored content."""
        catalog, budget = session.region.catalog, session.invitee.budget
        if (again := session.to_repeat) and catalog.is_current(again.entry):
            return max(free, key=lambda server: session.stores(server, again.entry)), again
        longest = self._long_bytes.level if _has_activity(session) else 0
        recent = [
            (server, entry, service_ms)
            for server, entry, service_ms in (session.recent if _has_activity(session) else ())
            if server in free and entry.size and catalog.is_current(entry)
        ]
        if recent:
            [(server, entry, service_ms)] = chance.choices(recent, [r[1].size for r in recent])
        elif held := session.inventory(server := chance.choice(free)):
            entry = catalog.by_number[chance.choice(held)]
            service_ms = entry.service_ms
        else:
            return None
        return (server, budget.choose(entry, service_ms, longest)) if entry.size else None

    async def _check_reachable(self, session: EdgeSession) -> None:
        began = clock.monotonic()
        session.invitee.budget.probes += 1
        self._judge(session, await self._prober(session).check_reachable(), None, began)

    async def _probe(
        self, session: EdgeSession, server: RemoteServer, probe: Probe, url: str, is_stored: bool
    ) -> None:
        began, entry = clock.monotonic(), probe.entry
        rate: float = session.region.scenario.traffic.stream_rate
        if probe.service_ms:
            rate = min(rate, 1000 * entry.size / probe.service_ms)
        reference = functools.partial(self._issuer.data_center_url, entry, PROBE)
        try:
            fault = await self._prober(session).ask(
                probe, url, rate if is_stored else None, reference
            )
        except NoVerdictError:
            self.outcomes["no_verdict"] += 1
            return
        if fault and fault.kind != WRONG_BYTES:
            await asyncio.sleep(_REPORT_SECONDS)
            if session.node.gone.is_set() or not session.stores(server, entry):
                # The edge may have been waiting for the data center, but it must be reachable.
                self.outcomes["no_verdict"] += 1
                if not session.node.gone.is_set() and (
                    fault := await self._prober(session).check_reachable()
                ):
                    self._judge(session, fault, None, began)
                return
        self._judge(session, fault, probe, began)

    def _prober(self, session: EdgeSession) -> Prober:
        return Prober(self._http, self._issuer.data_center, session.invitee.quota.who.address)

    def _judge(
        self, session: EdgeSession, fault: Fault | None, probe: Probe | None, began: float
    ) -> None:
        is_proof = fault is not None and fault.kind == WRONG_BYTES
        if fault and not is_proof and (self._stalled_at > began or self._is_late()):
            self.outcomes["no_verdict"] += 1
            return
        self.outcomes[fault.kind if fault else "passed"] += 1
        invitee = session.invitee
        if fault is None:
            session.failures, session.passes = 0, session.passes + 1
            has_passed = isinstance(session, TrialSession) and session.passes >= _TRIAL_PASSES
            if has_passed and not session.node.gone.is_set():
                log.info("an edge has passed its trial", extra={"node": session.node.name})
                invitee.fault = invitee.failed_probe = None
                session.end()
            return
        session.failures, session.to_repeat, session.due_at = session.failures + 1, probe, 0
        is_out = session.failures >= (_MOST_REFUSALS if fault.kind == REFUSING else _MOST_FAILURES)
        has_failed = is_proof or (is_out and not session.node.gone.is_set())
        if has_failed and not invitee.seconds_to_trial:
            dismissal = invitee.set_aside(fault, probe)
            # Wrong bytes count against the edge even if it has reconnected meanwhile.
            for each in [each for each in self._sessions if each.invitee is invitee]:
                each.end(dismissal)


def _is_suspect(session: EdgeSession) -> bool:
    return session.failures > 0 or isinstance(session, TrialSession)


def _has_activity(session: EdgeSession) -> bool:
    return _is_suspect(session) or session.active_at > session.probed_at


def _is_urgent(session: EdgeSession) -> bool:
    has_traffic = bool(session.recent) and session.active_at > session.probed_at
    return has_traffic or session.awaits_stream or _is_suspect(session)


def _is_idle_probe_due(session: EdgeSession, now: float) -> bool:
    gap = min(session.probed_at - session.active_at, _IDLE_GAP_SECONDS)
    return now >= session.probed_at + gap or _has_activity(session)
