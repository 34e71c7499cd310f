"""The coordinator's life: stand by, lead the region for a term, and hand it over."""

import asyncio
import contextlib
import gc
import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import aiohttp

from cdn_core.errors import InputError
from cdn_core.protocol.contents import Content
from cdn_core.protocol.messages import HEARTBEAT_SECONDS
from cdn_core.protocol.tickets import Signer
from cdn_core.scenario.origin import catalog_version
from cdn_core.scenario.policy import Policy
from cdn_core.scenario.schema import Scenario
from cdn_core.tasks import race
from cdn_core.web.addresses import Listener
from cdn_core.web.client import open_session
from coordinator.access_log import AccessLog
from coordinator.guests.reception import Reception
from coordinator.leading.election import Election
from coordinator.leading.leader import Leader, publish_addresses
from coordinator.leading.mandate import Mandate
from coordinator.leading.term import Premises, Term
from coordinator.origin import Origin, OriginError
from coordinator.routes.history import History
from coordinator.routing.box_office import BoxOffice
from coordinator.routing.region import Region
from coordinator.routing.steering import load_aside
from coordinator.state.counters import Counters
from coordinator.state.redis_client import RedisProblem
from coordinator.state.saving import Saver
from coordinator.state.store import LockLostError, Saved, Store

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    token: str
    redis_url: str
    data_center_url: str
    region: str
    ticket_seconds: float
    access_log: Path | None = None


class Coordinator:
    def __init__(self, scenario: Scenario, settings: Settings, listener: Listener) -> None:
        self.scenario, self.settings, self.listener = scenario, settings, listener
        gateway = scenario.catalog.origin and catalog_version(scenario.catalog.origin)
        self.store = Store(settings.redis_url, settings.region)
        self.origin = Origin(
            settings.data_center_url, settings.token, settings.region, listener, gateway
        )
        self.history = History()
        self.http: aiohttp.ClientSession
        self.leader: Leader
        path = settings.access_log
        self._access_log = AccessLog(path, has_queries=bool(gateway)) if path else None
        self.office = BoxOffice(self.origin, Signer(settings.token), settings.ticket_seconds)
        self.reception = Reception(self.store.client, settings.region, settings.token, self.office)
        self._election = Election(self.store)
        self._saver = Saver(self.store, self._election)
        self._term: Term | None = None
        self._earlier_terms = Counters()
        self._draining, self._handed_over = asyncio.Event(), asyncio.Event()
        self._is_compiled = False

    @property
    def region(self) -> Region | None:
        """Only while this coordinator leads it, and has its catalog."""
        return self._term.region if self._term else None

    @property
    def redis_problem(self) -> str | None:
        return self._election.redis_problem

    @property
    def has_origin(self) -> bool:
        return self.origin.gateway is not None

    @property
    def mandate(self) -> Mandate | None:
        return self._term.mandate if self._term else None

    @property
    def surely_leads(self) -> bool:
        return self._term is not None and self._term.mandate.is_sure

    async def run(self) -> None:
        self.http = open_session(aiohttp.ClientTimeout(sock_connect=2))
        self.leader = Leader(self.store, self.origin, self.http)
        async with self.http, contextlib.aclosing(self.store.client):
            await race(
                self._run(),
                self.reception.run(),
                publish_addresses(self.store, self.origin, self.listener),
                *([self._access_log.run()] if self._access_log else []),
            )

    async def saved(self, region: Region) -> None:
        """Wait until Redis has what this region has changed so far."""
        await self._saver.saved(region)

    async def drain(self) -> None:
        log.info("draining")
        self._draining.set()
        await self._handed_over.wait()

    async def reload_catalog(self) -> None:
        if self.has_origin:
            raise InputError("an origin has no list to reread; purge what has changed instead")
        if self._term:
            await self._term.reload_catalog()

    async def change_policy(self, changes: Mapping[str, Any]) -> Policy | None:
        """The policy in force afterwards, or None if this coordinator does not lead."""
        if self._term:
            await self._term.change_policy(changes)
        return self.region.scenario.policy if self.region else None

    def own_counters(self) -> Counters:
        """What this process has counted. The region's totals fall back to Redis's after a crash."""
        return self._earlier_terms + self._term.counters if self._term else self._earlier_terms

    def why_not_ready(self) -> list[str]:
        reasons = [self.redis_problem] if self.redis_problem else []
        if self._term is None:
            return [*reasons, self._role_without_term()]
        if self.origin.problem:
            reasons.append(self.origin.problem)
        if self.region is None:
            reasons.append("the catalog is not loaded")
        elif self.region.engine.servers == 0:
            reasons.append("no edge server has joined")
        elif not self._term.was_filled:
            reasons.append("the initial placement is not done")
        return reasons

    def _role_without_term(self) -> str:
        if self._draining.is_set():
            return "shutting down"
        if self._election.has_lost:
            return "standing by: another coordinator leads this region"
        return "starting" if self._is_compiled else "starting; the first start compiles the engine"

    async def _run(self) -> None:
        try:
            await race(self._take_turns(), self._draining.wait())
        finally:
            await self._hand_over()
        self._handed_over.set()
        await self._stand_by()  # Relayed streams may yet need another holder.

    async def _stand_by(self) -> None:
        await race(self.leader.watch(), self._follow_data_center(), self._keep_manifest())

    async def _follow_data_center(self) -> None:
        while True:
            await self.origin.poll(self.http, None, math.inf)
            await asyncio.sleep(HEARTBEAT_SECONDS)

    async def _keep_manifest(self) -> None:
        origin = self.origin
        while True:
            is_news = not origin.problem and origin.status.catalog_version != origin.kept_version
            if is_news and self._election.has_lost and not self.has_origin:
                with contextlib.suppress(OriginError):
                    await origin.keep_manifest(self.http)
            await asyncio.sleep(HEARTBEAT_SECONDS / 5)

    async def _win(self) -> Saved:
        if not self._is_compiled:
            await load_aside(self.scenario.policy)
            gc.freeze()
            self._is_compiled = True
            await self._election.check_redis(lambda: self.origin.status.leader is not None)
        return await self._election.win()

    async def _take_turns(self) -> None:
        election = self._election
        shared = self.scenario, self.http, self.origin, self.store, election, self._saver
        premises = Premises(*shared, self.history, self._build_region)
        while True:
            winning = asyncio.create_task(self._win())
            await race(asyncio.wait_for(winning, None), self._stand_by())
            saved = winning.result()
            self._term = Term(premises, saved)
            log.info("leading", extra={"region": self.settings.region})
            await self._term.run()
            log.warning("another coordinator has taken over")
            election.has_lost = True
            if region := self._step_down():
                region.close()

    def _build_region(self, contents: list[Content], saved: Saved) -> Region:
        return Region(self.scenario, contents, self.office, saved, self._access_log)

    def _step_down(self) -> Region | None:
        """Stop routing. The edges stay until the region that is returned is closed."""
        region, self._earlier_terms, self._term = self.region, self.own_counters(), None
        return region

    async def _hand_over(self) -> None:
        region = self._step_down()
        try:
            with contextlib.suppress(RedisProblem, LockLostError):
                if region is not None:
                    await self._saver.save(region)
                await self.store.unlock()
        finally:
            if region is not None:
                region.close()
