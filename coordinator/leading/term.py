"""One term as a region's leader: its catalog, its policy, and the work that goes on meanwhile."""

import asyncio
import contextlib
import copy
import logging
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import aiohttp

from cdn_core import clock
from cdn_core.protocol.contents import Content
from cdn_core.protocol.messages import HEARTBEAT_SECONDS, Manifest
from cdn_core.scenario.schema import Scenario
from cdn_core.tasks import race
from coordinator.leading.election import Election
from coordinator.leading.mandate import Mandate
from coordinator.origin import Origin, OriginError
from coordinator.routes.history import History
from coordinator.routing.region import Region
from coordinator.state.counters import Counters
from coordinator.state.redis_client import RedisProblem
from coordinator.state.saving import Saver
from coordinator.state.store import LOCK_SECONDS, LockLostError, Saved, Store

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.2
_NEWS_GAP_SECONDS = 0.005
"""Longer gaps gather more news for one request, and hold up the ends of fills."""
_JOINING_SECONDS = 3
"""With fewer servers than the scenario names, how long to expect more before being ready."""


class Premises(NamedTuple):
    """What outlasts a term."""

    scenario: Scenario
    http: aiohttp.ClientSession
    origin: Origin
    store: Store
    election: Election
    saver: Saver
    history: History
    build_region: Callable[[list[Content], Saved], Region]
    """It is called in a thread."""


class Term:
    def __init__(self, premises: Premises, saved: Saved) -> None:
        self.region: Region | None = None
        self.was_filled = False
        self.mandate = Mandate(premises.store)
        self._scenario, self._http, self._origin = premises.scenario, premises.http, premises.origin
        self._store, self._election, self._saver = premises.store, premises.election, premises.saver
        self._history, self._build_region = premises.history, premises.build_region
        self._saved, self._inherited = saved, copy.deepcopy(saved.counters)
        self._catalog_version, self._is_over = "", False
        self._changing_catalog, self._changing_policy = asyncio.Lock(), asyncio.Lock()

    @property
    def counters(self) -> Counters:
        """What has been counted in this term."""
        return self.region.counters - self._inherited if self.region else Counters()

    async def run(self) -> None:
        """Until another coordinator has taken over."""
        try:
            with contextlib.suppress(LockLostError):
                await race(
                    self._keep_redis_current(),
                    self._follow_data_center(),
                    self._follow_gateway() if self._origin.gateway else self._keep_filling(),
                    self._watch_policy(),
                )
        finally:
            self._is_over = True

    async def reload_catalog(self) -> None:
        async with self._changing_catalog:
            await self._adopt(await self._origin.manifest(self._http, reload=True))
        if region := self.region:
            # Else a standby could take the old catalog for the one in force.
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._saver.saved(region), LOCK_SECONDS)

    async def change_policy(self, changes: Mapping[str, Any]) -> None:
        async with self._changing_policy:
            if (region := self.region) is not None:
                await region.steering.choose(region.scenario.policy.changed(changes))
                region.mover.collect()

    async def _follow_data_center(self) -> None:
        store, origin = self._store, self._origin
        while True:
            lock_age, asked_at = store.lock_age, clock.monotonic()
            await origin.poll(self._http, store.holder, lock_age)
            if origin.problem:
                # Only the catalog that the last leader had in force is sure to be no older.
                if not self.region and (kept := origin.kept_manifest(self._saved.catalog_version)):
                    await self._adopt(kept)
                await asyncio.sleep(_TICK_SECONDS)
                continue
            if short := origin.status.shortfall:
                by_origin = 0 if origin.gateway else short.to_viewers + short.to_edges
                self._saved.counters.correct(short.to_viewers, by_origin)
            self.mandate.hear(origin.status, asked_at)
            has_rival = origin.status.leader not in (None, store.holder)
            if has_rival and min(lock_age, store.lock_age) > LOCK_SECONDS:
                # Without Redis, only the data center can tell whether a standby has lost it too.
                raise LockLostError
            is_news = not origin.gateway and origin.status.catalog_version != self._catalog_version
            if is_news and not self._changing_catalog.locked():
                async with self._changing_catalog:
                    with contextlib.suppress(OriginError):
                        kept = origin.kept_manifest(origin.status.catalog_version)
                        await self._adopt(kept or await origin.manifest(self._http))
            await asyncio.sleep(HEARTBEAT_SECONDS)

    async def _follow_gateway(self) -> None:
        """An open catalog needs nothing from the data center to begin with."""
        await self._adopt(Manifest(version=self._origin.gateway or "", contents=[]))
        self._saved.contents, receipt = {}, None
        while True:
            try:
                news = await self._origin.news(self._http, receipt)
            except OriginError:
                await asyncio.sleep(_TICK_SECONDS)
                continue
            if self.region and self.region.cache:
                self.region.cache.hear(news)
            receipt = news.receipt
            await asyncio.sleep(_NEWS_GAP_SECONDS)

    async def _adopt(self, manifest: Manifest) -> None:
        """Start over on a new catalog. The edges rejoin, and stale replicas are sifted out."""
        if manifest.version == self._catalog_version:
            return
        async with self._changing_policy:
            old, contents = self.region, manifest.contents
            saved = await asyncio.to_thread(old.bequest) if old else self._saved
            region = await asyncio.to_thread(self._build_region, contents, saved)
            if self._is_over:
                return
            if old:
                old.close()
            self.region, self._catalog_version = region, manifest.version
            self._store.catalog_version = manifest.version
        log.info("catalog loaded", extra={"contents": len(contents), "version": manifest.version})

    async def _keep_redis_current(self) -> None:
        election = self._election
        while True:
            region = self.region
            if region is None:
                if await election.hold():
                    election.redis_problem = None
                await asyncio.sleep(_TICK_SECONDS / 4)
                continue
            region.pause(bool(election.redis_problem or self._origin.problem))
            if not region.paused:
                region.filler.advance()
            self._note_progress(region)
            self._history.note(region.counters)
            # Orders wait until the losses that caused them are in Redis.
            orders = region.mover.take_orders()
            if await self._saver.save(region):
                region.mover.carry_out(orders)
            else:
                region.call_off_orders()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_TICK_SECONDS):
                    await region.mover.orders_waiting.wait()

    async def _keep_filling(self) -> None:
        while True:
            if (region := self.region) is not None and not region.paused:
                with contextlib.suppress(RedisProblem):
                    await region.filler.plan(region.scenario, self._store.recall)
            await asyncio.sleep(_TICK_SECONDS / 2)

    async def _watch_policy(self) -> None:
        while True:
            if (region := self.region) is not None:
                region.mover.collect()  # This is also when the engine words a failure.
                if region.engine.failure:
                    async with self._changing_policy:
                        await region.steering.fall_back()
            await asyncio.sleep(_TICK_SECONDS / 2)

    def _note_progress(self, region: Region) -> None:
        servers, filler = region.engine.servers, region.filler
        all_here = servers >= self._scenario.cluster.servers
        settled = all_here or clock.monotonic() > filler.last_join + _JOINING_SECONDS
        self.was_filled |= servers > 0 and settled and not filler.backlog
