"""Deciding when to probe each edge, and setting aside the edges that fail.

An invited edge is asked for bytes. An edge with the token is only asked who it is.
"""

import asyncio
import functools
import heapq
import itertools
import operator
from collections import Counter
from collections.abc import Collection, Iterator
from typing import NoReturn

import aiohttp

from cdn_core import clock
from cdn_core.protocol.edge_link import Hello
from cdn_core.protocol.tickets import HIT, PROBE
from cdn_core.web.client import open_session
from coordinator.invited.probe import REFUSING, WRONG_BYTES, Fault, NoVerdictError, Probe, Prober
from coordinator.invited.probe_budget import LONGEST_BYTES, chance
from coordinator.invited.sessions import EdgeSession, OwnSession, Session, TrialSession
from coordinator.invited.token_bucket import TokenBucket
from coordinator.routing.fleet import RemoteServer
from coordinator.routing.ticket_issuer import TicketIssuer

PROBES_PER_SECOND, LONG_BYTES_PER_SECOND = 50, 8 * 2**20
"""These limits are for the whole region. Edges that have traffic are probed first."""
TRIAL_PASSES = 3

_TICK_SECONDS = 0.2
_GAP_SECONDS = 1.5, 2.8
"""The range of the random gap between two probes of an edge that has traffic."""
_ROUND_SECONDS, _IDLE_PER_ROUND = 1.0, 5
"""Each round probes at most so many idle edges, as a probe costs about twenty heartbeats."""
_STALL_SECONDS = 0.5
"""A tick this late means that the coordinator stalled, so a slow probe is not the edge's fault."""
_REPORT_SECONDS = 0.2
"""How long an edge's report of a dropped replica or of its cap may trail its answer."""
_MOST_FAILURES, _MOST_REFUSALS = 3, 5
_DUE_AT = operator.attrgetter("due_at")


class HealthChecks:
    def __init__(self, issuer: TicketIssuer, invited: Collection[EdgeSession]) -> None:
        self.own_sessions: set[OwnSession] = set()
        self.outcomes = Counter[str]()
        self.spent_bytes = 0
        self._issuer, self._invited = issuer, invited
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

    async def check_before_joining(self, hello: Hello, times: int) -> Fault | None:
        """Ask on so many connections at once who answers at the URL. Raises NoVerdictError."""
        began, prober = clock.monotonic(), self._prober(hello.url)
        checks = (prober.check_reachable(hello.node, hello.session) for _ in range(times))
        fault = next(filter(None, await asyncio.gather(*checks)), None)
        if fault and not fault.is_certain and self._has_stalled_since(began):
            raise NoVerdictError
        self.outcomes[fault.kind if fault else "passed"] += 1
        return fault

    def probe_if_due(self, session: Session) -> None:
        """Start a waiting probe on a free stream, before a busy edge's next viewer takes it."""
        if not session.awaits_stream or session.node.gone.is_set() or self._probes is None:
            return
        if isinstance(session, OwnSession):
            session.forget_unclaimed()
            _schedule_next(session)
            self._probes.create_task(self._check_reachable(session))
        elif isinstance(session, EdgeSession):
            self._probe_invited(session, self._probes)

    def _probe_invited(self, session: EdgeSession, probes: asyncio.TaskGroup) -> None:
        free = [server for server in session.node.servers if session.is_free(server)]
        if not free:
            return
        if session.to_repeat is None:
            session.to_repeat, session.reported = session.reported, None
        chosen = self._choose(session, free)
        _schedule_next(session)
        if chosen is None:
            session.invitee.budget.probes += 1
            probes.create_task(self._check_reachable(session))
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
        probes.create_task(self._probe(session, server, probe, url, purpose == HIT))

    def _sessions(self) -> Iterator[Session]:
        return itertools.chain(self._invited, self.own_sessions)

    def _tick(self) -> None:
        now = clock.monotonic()
        if self._is_late():
            self._stalled_at = now
        self._ticked_at = now
        due = [each for each in self._sessions() if each.due_at <= now and each.is_urgent(now)]
        due.sort(key=_DUE_AT)
        if now >= self._next_round:
            self._next_round = now + _ROUND_SECONDS
            idle = (
                each
                for each in self._sessions()
                if each.due_at <= now and each.wants_idle_probe(now)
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
        longest = self._long_bytes.level if session.has_activity else 0
        recent = [
            (server, entry, service_ms)
            for server, entry, service_ms in (session.recent if session.has_activity else ())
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

    async def _check_reachable(self, session: Session, *, may_pass: bool = True) -> None:
        began, node = clock.monotonic(), session.node
        try:
            fault = await self._prober(node.url).check_reachable(node.name, node.session)
        except NoVerdictError:
            self.outcomes["no_verdict"] += 1
            return
        if fault or may_pass:
            self._judge(session, fault, None, began)

    async def _probe(
        self, session: EdgeSession, server: RemoteServer, probe: Probe, url: str, is_stored: bool
    ) -> None:
        began, entry = clock.monotonic(), probe.entry
        rate: float = session.region.scenario.traffic.stream_rate
        if probe.service_ms:
            rate = min(rate, 1000 * entry.size / probe.service_ms)
        reference = functools.partial(self._issuer.data_center_url, entry, PROBE)
        try:
            fault = await self._prober(session.node.url).ask(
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
                if not session.node.gone.is_set():
                    await self._check_reachable(session, may_pass=False)
                return
        self._judge(session, fault, probe, began)

    def _prober(self, url: str) -> Prober:
        return Prober(self._http, self._issuer.data_center, url)

    def _has_stalled_since(self, began: float) -> bool:
        return self._stalled_at > began or self._is_late()

    def _judge(
        self, session: Session, fault: Fault | None, probe: Probe | None, began: float
    ) -> None:
        is_doubtful = fault is not None and not fault.is_certain
        if is_doubtful and (self._has_stalled_since(began) or session.is_excused(began)):
            self.outcomes["no_verdict"] += 1
            return
        self.outcomes[fault.kind if fault else "passed"] += 1
        record, is_present = session.record, not session.node.gone.is_set()
        if fault is None:
            session.failures, session.passes = 0, session.passes + 1
            if isinstance(session, TrialSession) and session.passes >= TRIAL_PASSES and is_present:
                record.pass_trial()
                session.end()
            return
        session.failures, session.to_repeat, session.due_at = session.failures + 1, probe, 0
        most = _MOST_REFUSALS if fault.kind == REFUSING else _MOST_FAILURES
        is_out = is_present and (fault.is_certain or session.failures >= most)
        if (is_out or fault.kind == WRONG_BYTES) and not record.seconds_to_trial:
            dismissal = record.set_aside(fault, probe)
            # Wrong bytes count against the edge even if it has reconnected meanwhile.
            for each in [each for each in self._sessions() if each.record is record]:
                each.end(dismissal)


def _schedule_next(session: Session) -> None:
    session.awaits_stream, session.to_repeat = False, None
    session.probed_at = clock.monotonic()
    session.due_at = session.probed_at + chance.uniform(*_GAP_SECONDS)
