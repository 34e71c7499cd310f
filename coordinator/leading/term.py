"""One term as a region's leader: its catalog, its policy, and the work that goes on meanwhile."""

import asyncio
import contextlib
import copy
import logging
from collections.abc import Mapping
from typing import Any, NamedTuple

from cdn_core import clock
from cdn_core.protocol.data_center_link import ByteCorrection, Manifest
from cdn_core.protocol.edge_link import HEARTBEAT_SECONDS
from cdn_core.scenario.schema import Scenario
from cdn_core.tasks import race
from coordinator.access_log import AccessLog
from coordinator.catalog.choice import open_catalog
from coordinator.data_center_client import DataCenterError
from coordinator.leading.election import Election
from coordinator.leading.history import History
from coordinator.leading.leader_lease import LeaderLease
from coordinator.leading.saver import Saver
from coordinator.preloading.preloader import Preloader
from coordinator.routing.region import Region
from coordinator.routing.ticket_issuer import TicketIssuer
from coordinator.routing.zone_meter import ZoneMeter
from coordinator.state.changes import Snapshot
from coordinator.state.counters import Counters
from coordinator.state.redis_client import RedisProblem
from coordinator.state.region_store import LOCK_SECONDS, LockLostError, RegionStore

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.2
_EVENT_GAP_SECONDS = 0.005
"""A longer gap gathers more of the data center's events at once, and holds up the ends of fills."""
_JOINING_SECONDS = 3
"""With fewer servers than the scenario names, how long to expect more before being ready."""


class TermContext(NamedTuple):
    """What outlasts a term."""

    scenario: Scenario
    issuer: TicketIssuer
    store: RegionStore
    election: Election
    saver: Saver
    history: History
    access_log: AccessLog | None


class Term:
    def __init__(self, context: TermContext, saved: Snapshot) -> None:
        self.region: Region | None = None
        self.preloader: Preloader | None = None
        self.was_filled, self._has_new_region = False, asyncio.Event()
        self.context, self.lease = context, LeaderLease(context.store)
        self._data_center, self._store = context.issuer.data_center, context.store
        self._saved, self._inherited = saved, copy.deepcopy(saved.counters)
        self._catalog_version, self._is_over = "", False
        self._changing_catalog, self._changing_policy = asyncio.Lock(), asyncio.Lock()

    @property
    def counters(self) -> Counters:
        """What has been counted in this term."""
        if self.region is None:
            return Counters()
        self.region.meter.post()
        return self.region.counters - self._inherited

    async def run(self) -> None:
        """Lead until another coordinator has taken over."""
        try:
            with contextlib.suppress(LockLostError):
                await race(
                    self._keep_redis_current(),
                    self._follow_data_center(),
                    self._follow_events(),
                    self._keep_placing(),
                    self._keep_preloading(),
                    self._watch_policy(),
                )
        finally:
            self._is_over = True
            if self.region:
                self.region.catalog.close()

    async def reload_catalog(self) -> None:
        async with self._changing_catalog:
            await self._adopt(await self._data_center.manifest(reload=True))
        if region := self.region:
            # Until Redis has the new version, a standby could take the old catalog for current.
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(LOCK_SECONDS):
                    await self.context.saver.saved(region)

    async def change_policy(self, changes: Mapping[str, Any]) -> None:
        async with self._changing_policy:
            if (region := self.region) is not None:
                await region.policy_switch.choose(region.scenario.policy.changed(changes))
                region.replicator.collect()

    async def _follow_data_center(self) -> None:
        store, center = self._store, self._data_center
        while True:
            lock_age, asked_at = store.lock_age, clock.monotonic()
            await center.poll(store.holder, lock_age)
            if center.problem:
                # Only the catalog that the last leader had in force is sure to be no older.
                if not self.region and (kept := center.kept_manifest(self._saved.catalog_version)):
                    await self._adopt(kept)
                await asyncio.sleep(_TICK_SECONDS)
                continue
            if correction := center.status.correction:
                self._saved.counters.correct(correction.bytes, correction.origin_bytes)
                self._saved.counters.data_center_bytes += correction.sent_bytes
                self._correct_zones(correction)
            self.lease.hear(center.status, asked_at)
            has_rival = center.status.leader not in (None, store.holder)
            if has_rival and min(lock_age, store.lock_age) > LOCK_SECONDS:
                # Without Redis, only the data center can tell whether a standby has lost it too.
                raise LockLostError
            version = center.status.catalog_version
            if version != self._catalog_version and not self._changing_catalog.locked():
                async with self._changing_catalog:
                    with contextlib.suppress(DataCenterError):
                        await self._adopt(center.kept_manifest(version) or await center.manifest())
            await asyncio.sleep(HEARTBEAT_SECONDS)

    def _correct_zones(self, correction: ByteCorrection) -> None:
        """The data center may report bytes before there is a region, which then saves them all."""
        cluster = self.context.scenario.cluster
        meter = self.region.meter if self.region else ZoneMeter(cluster, self._saved.counters)
        meter.correct(correction)
        if self.region is None:
            meter.post()

    async def _follow_events(self) -> None:
        receipt, evicted = None, list[str]()
        while True:
            pause = _TICK_SECONDS / 4
            with contextlib.suppress(DataCenterError):
                if region := self.region:
                    evicted = evicted or region.catalog.take_evicted()
                    batch = await self._data_center.events(receipt, evicted)
                    self._saved.counters.origin_bytes += batch.origin_bytes
                    (self.region or region).meter.count_downloads(batch.origin_bytes_by_zone)
                    region.catalog.take_events(batch)
                    receipt, evicted, pause = batch.receipt, [], _EVENT_GAP_SECONDS
            await asyncio.sleep(pause)

    async def _adopt(self, manifest: Manifest) -> None:
        """Start over on a new catalog. The edges rejoin, and stale replicas are sifted out."""
        if manifest.version == self._catalog_version:
            return
        async with self._changing_policy:
            old = self.region
            saved = await asyncio.to_thread(old.snapshot) if old else self._saved
            region = await asyncio.to_thread(self._build_region, manifest, saved)
            if self._is_over:
                return
            if old:
                old.meter.post()
                old.close()
            self.region, self._catalog_version = region, manifest.version
            self._store.catalog_version = manifest.version
            self.preloader = Preloader(region, self._data_center)
            self._has_new_region.set()
        about = {"contents": len(manifest.contents), "version": manifest.version}
        log.info("catalog loaded", extra=about)

    def _build_region(self, manifest: Manifest, saved: Snapshot) -> Region:
        scenario, issuer = self.context.scenario, self.context.issuer
        catalog = open_catalog(scenario, manifest, self._data_center, self.lease.is_sure)
        return Region(scenario, catalog, issuer, saved, self.context.access_log)

    async def _keep_redis_current(self) -> None:
        election = self.context.election
        while True:
            region = self.region
            if region is None:
                if await election.hold():
                    election.redis_problem = None
                await asyncio.sleep(_TICK_SECONDS / 4)
                continue
            replicator = region.replicator
            replicator.pause(bool(election.redis_problem or self._data_center.problem))
            if not replicator.is_paused:
                region.placement.advance()
            self._note_progress(region)
            self.context.history.note(region.counters)
            # Orders wait until the losses that caused them are in Redis.
            orders = replicator.take_orders()
            if await self.context.saver.save(region):
                replicator.carry_out(orders)
            else:
                region.call_off_orders()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_TICK_SECONDS):
                    await replicator.orders_waiting.wait()

    async def _keep_placing(self) -> None:
        while True:
            if (region := self.region) is not None and not region.replicator.is_paused:
                with contextlib.suppress(RedisProblem):
                    await region.placement.plan(region.scenario, self._store.recall)
            await asyncio.sleep(_TICK_SECONDS / 2)

    async def _keep_preloading(self) -> None:
        """A preload ends with its region, and the next region takes over the pins."""
        await self._has_new_region.wait()
        while preloader := self.preloader:
            self._has_new_region.clear()
            await race(preloader.run(), self._has_new_region.wait())

    async def _watch_policy(self) -> None:
        while True:
            if (region := self.region) is not None:
                region.replicator.collect()  # This is also when the engine reports a failure.
                if region.engine.failure:
                    async with self._changing_policy:
                        await region.policy_switch.fall_back()
            await asyncio.sleep(_TICK_SECONDS / 2)

    def _note_progress(self, region: Region) -> None:
        servers, placement = region.engine.servers, region.placement
        all_here = servers >= self.context.scenario.cluster.servers
        settled = all_here or clock.monotonic() > placement.last_join + _JOINING_SECONDS
        self.was_filled |= servers > 0 and settled and not placement.backlog
