"""When invited edges are probed, and what follows from the verdicts."""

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
from cdn_core.protocol.tickets import HIT, PROBE, REST, clock_ms
from cdn_core.web.client import open_session
from coordinator.guests.bucket import Bucket
from coordinator.guests.probe import REFUSING, WRONG_BYTES, Caller, Fault, NoVerdictError, Probe
from coordinator.guests.sampling import LONGEST_BYTES, chance
from coordinator.guests.visits import Trial, Visit
from coordinator.routing.box_office import BoxOffice
from coordinator.routing.fleet import Server

log = logging.getLogger(__name__)

PROBES_PER_SECOND, LONG_BYTES_PER_SECOND = 50, 8 * 2**20
"""For the whole region. Those that have traffic go first."""

_TICK_SECONDS = 0.2
_GAP_SECONDS = 1.5, 2.8
"""Between the probes of an edge that has traffic."""
_IDLE_GAP_SECONDS = 600
"""Without traffic, the gaps double up to this."""
_ROUND_SECONDS, _IDLE_PER_ROUND = 1.0, 5
"""So many edges without traffic are probed in each round. A probe costs some twenty heartbeats."""
_STALL_SECONDS = 0.5
"""A tick that is this late may be why a probe was."""
_REPORT_SECONDS = 0.2
"""How long the edge's word that it has dropped a replica, or is capped, may trail its answer."""
_STRIKES, _REFUSALS, _PASSES = 3, 5, 3
_DUE_AT = operator.attrgetter("due_at")


class Inspector:
    def __init__(self, office: BoxOffice, visits: Collection[Visit]) -> None:
        self.outcomes = Counter[str]()
        self.spent_bytes = 0
        self._office, self._visits = office, visits
        self._turns = Bucket(PROBES_PER_SECOND, PROBES_PER_SECOND * _TICK_SECONDS * 2)
        self._long_bytes = Bucket(LONG_BYTES_PER_SECOND, LONGEST_BYTES)
        self._ticked_at = self._stalled_at = self._next_round = 0.0
        self._http: aiohttp.ClientSession
        self._probes: asyncio.TaskGroup | None = None

    async def run(self) -> NoReturn:
        # Each probe dials anew, as a new viewer would.
        http = open_session(aiohttp.ClientTimeout(), is_reused=False, auto_decompress=False)
        async with http as self._http, asyncio.TaskGroup() as self._probes:
            try:
                while True:
                    self._tick()
                    await asyncio.sleep(_TICK_SECONDS)
            finally:
                self._probes = None

    def offer(self, visit: Visit) -> None:
        """A stream may have come free. A busy edge's next viewer would take it before any tick."""
        if not visit.is_called or visit.node.gone.is_set() or self._probes is None:
            return
        free = [server for server in visit.node.servers if visit.is_free(server)]
        if not free:
            return
        now, chosen = clock.monotonic(), self._choose(visit, free)
        visit.is_called, visit.to_repeat = False, None
        visit.probed_at, visit.due_at = now, now + chance.uniform(*_GAP_SECONDS)
        if chosen is None:
            self._probes.create_task(self._knock(visit))
            return
        server, probe = chosen
        purpose = HIT if visit.stores(server, probe.entry) else REST
        visit.reserve(server, probe.entry)
        url = self._office.lease_for_probe(
            server, probe.entry, purpose, probe.end - probe.start, probe.service_ms, clock_ms()
        )
        visit.guest.allowance.pay(probe)
        self._long_bytes.take(probe.cost)
        self.spent_bytes += probe.cost
        self._probes.create_task(self._probe(visit, server, probe, url, purpose == HIT))

    def _tick(self) -> None:
        now = clock.monotonic()
        if self._is_late():
            self._stalled_at = now
        self._ticked_at = now
        due = [each for each in self._visits if each.due_at <= now and _is_urgent(each)]
        due.sort(key=_DUE_AT)
        if now >= self._next_round:
            self._next_round = now + _ROUND_SECONDS
            idle = (each for each in self._visits if each.due_at <= now and _is_wanted(each, now))
            due += heapq.nsmallest(_IDLE_PER_ROUND, idle, key=_DUE_AT)
        for visit in due:
            if not visit.is_called and visit.due_at <= now and self._turns.level >= 1:
                self._turns.take(1)
                visit.is_called = True
            self.offer(visit)

    def _is_late(self) -> bool:
        return clock.monotonic() - self._ticked_at > _TICK_SECONDS + _STALL_SECONDS

    def _choose(self, visit: Visit, free: list[Server]) -> tuple[Server, Probe] | None:
        """What viewers have just been sent there for, by size, or else anything that it stores."""
        entries, allowance = visit.region.entries, visit.guest.allowance
        if (again := visit.to_repeat) and entries.is_current(again.entry):
            return max(free, key=lambda server: visit.stores(server, again.entry)), again
        longest = self._long_bytes.level if _has_news(visit) else 0
        recent = [
            (server, entry, service_ms)
            for server, entry, service_ms in (visit.recent if _has_news(visit) else ())
            if server in free and entry.size and entries.is_current(entry)
        ]
        if recent:
            [(server, entry, service_ms)] = chance.choices(recent, [r[1].size for r in recent])
        elif held := visit.inventory(server := chance.choice(free)):
            entry = entries.by_number[chance.choice(held)]
            service_ms = entry.service_ms
        else:
            return None
        return (server, allowance.choose(entry, service_ms, longest)) if entry.size else None

    async def _knock(self, visit: Visit) -> None:
        began = clock.monotonic()
        visit.guest.allowance.probes += 1
        self._judge(visit, await self._caller(visit).knock(), None, began)

    async def _probe(
        self, visit: Visit, server: Server, probe: Probe, url: str, is_stored: bool
    ) -> None:
        began, entry = clock.monotonic(), probe.entry
        rate: float = visit.region.scenario.traffic.stream_rate
        if probe.service_ms:
            rate = min(rate, 1000 * entry.size / probe.service_ms)
        reference = functools.partial(self._office.origin_url, entry, PROBE, 0)
        try:
            fault = await self._caller(visit).ask(
                probe, url, rate if is_stored else None, lambda: reference(clock_ms())
            )
        except NoVerdictError:
            self.outcomes["no_verdict"] += 1
            return
        if fault and fault.kind != WRONG_BYTES:
            await asyncio.sleep(_REPORT_SECONDS)
            if visit.node.gone.is_set() or not visit.stores(server, entry):
                # It may have been waiting for the data center, but it must still be within reach.
                self.outcomes["no_verdict"] += 1
                if not visit.node.gone.is_set() and (fault := await self._caller(visit).knock()):
                    self._judge(visit, fault, None, began)
                return
        self._judge(visit, fault, probe, began)

    def _caller(self, visit: Visit) -> Caller:
        return Caller(self._http, self._office.origin, visit.guest.terms.who.address)

    def _judge(self, visit: Visit, fault: Fault | None, probe: Probe | None, began: float) -> None:
        is_proof = fault is not None and fault.kind == WRONG_BYTES
        if fault and not is_proof and (self._stalled_at > began or self._is_late()):
            self.outcomes["no_verdict"] += 1
            return
        self.outcomes[fault.kind if fault else "passed"] += 1
        guest = visit.guest
        if fault is None:
            visit.strikes, visit.passes = 0, visit.passes + 1
            if (
                isinstance(visit, Trial)
                and visit.passes >= _PASSES
                and not visit.node.gone.is_set()
            ):
                log.info("an edge has passed its trial", extra={"node": visit.node.name})
                guest.fault = guest.evidence = None
                visit.end()
            return
        visit.strikes, visit.to_repeat, visit.due_at = visit.strikes + 1, probe, 0
        is_out = visit.strikes >= (_REFUSALS if fault.kind == REFUSING else _STRIKES)
        if (is_proof or (is_out and not visit.node.gone.is_set())) and not guest.seconds_to_trial:
            dismissal = guest.set_aside(fault, probe)
            # Wrong bytes count against it even if it has dialled anew meanwhile.
            for each in [each for each in self._visits if each.guest is guest]:
                each.end(dismissal)


def _has_news(visit: Visit) -> bool:
    return visit.active_at > visit.probed_at or visit.strikes > 0 or isinstance(visit, Trial)


def _is_urgent(visit: Visit) -> bool:
    has_traffic = bool(visit.recent) and visit.active_at > visit.probed_at
    return has_traffic or visit.is_called or visit.strikes > 0 or type(visit) is Trial


def _is_wanted(visit: Visit, now: float) -> bool:
    gap = min(visit.probed_at - visit.active_at, _IDLE_GAP_SECONDS)
    return now >= visit.probed_at + gap or _has_news(visit)
