"""The coordinator's life: wait for the lock, lead the region, and keep Redis up to date."""

import asyncio
import contextlib
import copy
import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import aiohttp

from cdn_core.errors import InputError
from cdn_core.protocol.messages import HEARTBEAT_SECONDS, Manifest
from cdn_core.protocol.tickets import Signer
from cdn_core.scenario.origin import catalog_version
from cdn_core.scenario.policy import Policy
from cdn_core.scenario.schema import Scenario
from cdn_core.web.addresses import Listener
from cdn_core.web.client import open_session
from cdn_core.web.tasks import race
from coordinator.access_log import AccessLog
from coordinator.box_office import BoxOffice
from coordinator.counters import Counters
from coordinator.history import History
from coordinator.origin import Origin, OriginError
from coordinator.redis_client import RedisProblem, UnreachableError
from coordinator.region import Region
from coordinator.steering import load_once
from coordinator.store import LOCK_SECONDS, LockLostError, Saved, StateLostError, Store

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.2
_NEWS_GAP_SECONDS = 0.005
"""Longer gaps gather more news for one request, and hold up the ends of fills."""
_REDIS_PATIENCE_SECONDS = 3
_JOINING_SECONDS = 3
"""With fewer servers than the scenario names, how long to expect more before being ready."""
_WARNING_GAP_SECONDS = 60
_LEADING, _STANDING_BY = "leading", "standing by: another coordinator leads this region"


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
        self.settings, self.listener = settings, listener
        self._gateway = gateway = scenario.catalog.origin and catalog_version(
            scenario.catalog.origin
        )
        self.store = Store(settings.redis_url, settings.region)
        self.origin = Origin(
            settings.data_center_url, settings.token, settings.region, listener, gateway
        )
        self.region: Region | None = None
        self.redis_problem: str | None = None
        self.history = History()
        self.predecessor_gone_at = 0.0
        """By then an earlier leader has noticed that it no longer is."""
        path = settings.access_log
        self._access_log = AccessLog(path, has_queries=bool(gateway)) if path else None
        self._confirmed_at = 0.0
        self._awaiting_save: list[tuple[Region, asyncio.Event]] = []
        self.http: aiohttp.ClientSession
        self._scenario = scenario
        self._office = BoxOffice(self.origin, Signer(settings.token), settings.ticket_seconds)
        self._role = "starting"
        self._catalog_version = ""
        self._in_redis: Region | None = None
        self._saved = Saved()
        self._inherited, self._earlier_terms = Counters(), Counters()
        self._was_filled = False
        self._quiet_until = 0.0
        self._draining, self._handed_over = asyncio.Event(), asyncio.Event()
        self._changing_catalog, self._changing_policy = asyncio.Lock(), asyncio.Lock()
        load_once(scenario.policy)

    @property
    def has_origin(self) -> bool:
        return self._gateway is not None

    @property
    def surely_leads(self) -> bool:
        """If neither Redis nor the data center says so, another may lead, and may have purged."""
        is_confirmed = time.monotonic() - self._confirmed_at < LOCK_SECONDS
        return is_confirmed or self.store.lock_age < LOCK_SECONDS

    async def run(self) -> None:
        await race(self._run(), *([self._access_log.run()] if self._access_log else []))

    async def saved(self, region: Region) -> None:
        """Wait until Redis has what this region has removed from its catalog so far."""
        self._awaiting_save.append((region, is_saved := asyncio.Event()))
        region.mover.orders_waiting.set()
        await is_saved.wait()

    async def _run(self) -> None:
        self.http = open_session(aiohttp.ClientTimeout(sock_connect=2))
        async with self.http, contextlib.aclosing(self.store.client):
            try:
                await race(self._take_turns(), self._draining.wait())
            finally:
                await self._hand_over()
            self._handed_over.set()
            await asyncio.Future()  # Relayed streams need the session until they end.

    async def drain(self) -> None:
        log.info("draining")
        self._draining.set()
        await self._handed_over.wait()

    async def reload_catalog(self) -> None:
        if self._gateway:
            raise InputError("an origin has no list to reread; purge what has changed instead")
        async with self._changing_catalog:
            manifest = await self.origin.manifest(self.http, reload=True)
            if self.region is not None:
                await self._adopt(manifest)

    async def change_policy(self, changes: Mapping[str, Any]) -> Policy | None:
        """The policy in force afterwards, or None if this coordinator does not lead."""
        async with self._changing_policy:
            if (region := self.region) is not None:
                await region.steering.choose(region.scenario.policy.changed(changes))
                region.mover.collect()
            return self.region.scenario.policy if self.region else None

    def own_counters(self) -> Counters:
        """What this process has counted. The region's totals fall back to Redis's after a crash."""
        if self.region is None:
            return self._earlier_terms
        return self._earlier_terms + (self.region.counters - self._inherited)

    def why_not_ready(self) -> list[str]:
        reasons = [self.redis_problem] if self.redis_problem else []
        if self._role != _LEADING:
            return [*reasons, self._role]
        if self.origin.problem:
            reasons.append(self.origin.problem)
        if self.region is None:
            reasons.append("the catalog is not loaded")
        elif self.region.engine.servers == 0:
            reasons.append("no edge server has joined")
        elif not self._was_filled:
            reasons.append("the initial placement is not done")
        return reasons

    async def _take_turns(self) -> None:
        await self._check_redis()
        while True:
            self._saved = await self._win_lock()
            self._inherited, self._role = copy.deepcopy(self._saved.counters), _LEADING
            self.predecessor_gone_at = time.monotonic() + LOCK_SECONDS * bool(self._saved.classes)
            log.info("leading", extra={"region": self.settings.region})
            with contextlib.suppress(LockLostError):
                await race(
                    self._keep_redis_current(),
                    self._follow_data_center(),
                    self._follow_gateway() if self._gateway else self._keep_filling(),
                    self._watch_policy(),
                )
            log.warning("another coordinator has taken over")
            if region := self._step_down(_STANDING_BY):
                region.close()

    async def _check_redis(self) -> None:
        client, deadline = self.store.client, time.monotonic() + _REDIS_PATIENCE_SECONDS
        while True:
            try:
                policy = await client.eviction_policy()
                await self.store.has_state()
                await self.store.lock()
                break
            except RedisProblem as problem:
                if time.monotonic() > deadline:
                    silence = f"cannot reach Redis at {client.address}: {problem.__cause__}"
                    is_silent = isinstance(problem, UnreachableError)
                    raise InputError(silence if is_silent else str(problem)) from None
            await asyncio.sleep(_TICK_SECONDS)
        if policy:
            log.warning(
                "Redis may evict the state, and then only a running leader can write it back;"
                " set its maxmemory-policy to noeviction",
                extra={"policy": policy},
            )

    async def _win_lock(self) -> Saved:
        """After Redis was down or emptied, a leader that is still there gets the first go."""
        not_before, had_state = 0.0, False
        while True:
            try:
                has_state = await self.store.has_state()
                if had_state and not has_state:
                    not_before = time.monotonic() + LOCK_SECONDS
                had_state = has_state
                if time.monotonic() > not_before:
                    saved = await self.store.load() if await self.store.lock() else None
                    self.redis_problem = None
                    if saved is not None:
                        return saved
                self._role = _STANDING_BY
            except RedisProblem as problem:
                self._on_redis_problem(problem)
                not_before = time.monotonic() + LOCK_SECONDS
            await asyncio.sleep(_TICK_SECONDS / 2)

    async def _follow_data_center(self) -> None:
        store = self.store
        while True:
            lock_age, asked_at = store.lock_age, time.monotonic()
            await self.origin.poll(self.http, store.holder, lock_age)
            if self.region and not self.origin.problem and (short := self.origin.status.shortfall):
                by_origin = 0 if self._gateway else short.to_viewers + short.to_edges
                self.region.counters.correct(short.to_viewers, by_origin)
            # Without Redis, only the data center can tell whether a standby has lost it too.
            has_lapsed = min(lock_age, store.lock_age) > LOCK_SECONDS
            has_rival = self.origin.status.leader not in (None, store.holder)
            if has_lapsed and has_rival and not self.origin.problem:
                raise LockLostError
            if not (has_rival or self.origin.problem):
                self._confirmed_at = asked_at
            version = self.origin.status.catalog_version
            is_news = not self._gateway and version != self._catalog_version
            if is_news and not self.origin.problem and not self._changing_catalog.locked():
                async with self._changing_catalog:
                    with contextlib.suppress(OriginError):
                        await self._adopt(await self.origin.manifest(self.http))
            await asyncio.sleep(_TICK_SECONDS if self.origin.problem else HEARTBEAT_SECONDS)

    async def _follow_gateway(self) -> None:
        """An open catalog needs nothing from the data center to begin with."""
        await self._adopt(Manifest(version=self._gateway or "", contents=[]))
        self._saved.contents, receipt = {}, None
        while True:
            try:
                news = await self.origin.news(self.http, receipt)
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
            old, term = self.region, self._saved
            saved = await asyncio.to_thread(old.bequest) if old else term
            contents = manifest.contents
            region = await asyncio.to_thread(
                Region, self._scenario, contents, self._office, saved, self._access_log
            )
            if self._role != _LEADING or term is not self._saved:
                return
            if old:
                old.close()
            self.region, self._catalog_version = region, manifest.version
        log.info("catalog loaded", extra={"contents": len(contents), "version": manifest.version})

    async def _keep_redis_current(self) -> None:
        while True:
            region = self.region
            if region is None:
                if await self._hold_lock():
                    self.redis_problem = None
                await asyncio.sleep(_TICK_SECONDS / 4)
                continue
            region.pause(bool(self.redis_problem or self.origin.problem))
            if not region.paused:
                region.filler.advance()
            self._note_progress(region)
            self.history.note(region.counters)
            # Orders wait until the losses that caused them are in Redis.
            orders = region.mover.take_orders()
            if await self._save(region):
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
                    await region.filler.plan(region.scenario, self.store.recall)
            await asyncio.sleep(_TICK_SECONDS / 2)

    async def _watch_policy(self) -> None:
        while True:
            if (region := self.region) is not None:
                region.mover.collect()  # This is also when the engine words a failure.
                if region.engine.failure:
                    async with self._changing_policy:
                        await region.steering.fall_back()
            await asyncio.sleep(_TICK_SECONDS / 2)

    async def _hold_lock(self) -> bool:
        try:
            await self.store.has_state()
            if not await self.store.lock():
                raise LockLostError
        except RedisProblem as problem:
            self._on_redis_problem(problem)
            return False
        return True

    async def _save(self, region: Region) -> bool:
        is_first, self._in_redis = self._in_redis is not region, None
        if is_first:
            if not await self._hold_lock():
                return False
            region.ledger.start_over()
        awaiting, self._awaiting_save = self._awaiting_save, []
        try:
            await self.store.save(region.take_changes(), is_first=is_first)
        except StateLostError:
            self._awaiting_save += awaiting
            if time.monotonic() > self._quiet_until:
                log.warning("Redis has evicted or lost part of the state, which is written again")
                self._quiet_until = time.monotonic() + _WARNING_GAP_SECONDS
            return False
        except RedisProblem as problem:
            self._awaiting_save += awaiting
            self._on_redis_problem(problem)
            return False
        for _, is_saved in (each for each in awaiting if each[0] is region):
            is_saved.set()
        if self.redis_problem:
            log.info("Redis is back, and the state is written")
        self._in_redis, self.redis_problem = region, None
        return True

    def _note_progress(self, region: Region) -> None:
        servers, filler = region.engine.servers, region.filler
        all_here = servers >= self._scenario.cluster.servers
        settled = all_here or time.monotonic() > filler.last_join + _JOINING_SECONDS
        self._was_filled |= servers > 0 and settled and not filler.backlog

    def _on_redis_problem(self, problem: RedisProblem) -> None:
        reason = f"{problem}; adaptation is paused"
        if reason != self.redis_problem:
            log.warning(str(problem), extra={"why": str(problem.__cause__)})
        self.redis_problem = reason

    def _step_down(self, role: str) -> Region | None:
        """Stop routing. The edges stay until the region that is returned is closed."""
        region, self._earlier_terms = self.region, self.own_counters()
        self.region, self._role, self._catalog_version = None, role, ""
        self._was_filled = False
        return region

    async def _hand_over(self) -> None:
        region = self._step_down("shutting down")
        try:
            with contextlib.suppress(RedisProblem, LockLostError):
                if region is not None:
                    await self._save(region)
                await self.store.unlock()
        finally:
            if region is not None:
                region.close()
