"""The coordinator's life: wait for the lock, lead the region, and keep Redis up to date."""

import asyncio
import contextlib
import logging
import time
from dataclasses import dataclass

import aiohttp
from redis.exceptions import RedisError

from cdn_core.engine import Engine
from cdn_core.errors import InputError
from cdn_core.protocol.messages import HEARTBEAT_SECONDS, Manifest
from cdn_core.protocol.tickets import Signer
from cdn_core.scenario.schema import Scenario
from cdn_core.web.addresses import Listener
from cdn_core.web.tasks import race
from cdn_core.workload.demand import load_demand
from coordinator.history import History
from coordinator.origin import Origin, OriginError
from coordinator.region import Region
from coordinator.router import Router
from coordinator.store import LOCK_SECONDS, LockLostError, Snapshot, StateLostError, Store

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.2
_REDIS_PATIENCE_SECONDS = 3
_JOINING_SECONDS = 3
"""With fewer servers than the scenario names, how long to expect more before being ready."""


@dataclass(frozen=True)
class Settings:
    token: str
    redis_url: str
    data_center_url: str
    region: str
    ticket_seconds: float


class Coordinator:
    def __init__(self, scenario: Scenario, settings: Settings, listener: Listener) -> None:
        self.settings = settings
        self.store = Store(settings.redis_url, settings.region)
        self.origin = Origin(settings.data_center_url, settings.token, settings.region, listener)
        self.region: Region | None = None
        self.redis_problem: str | None = None
        self.history = History()
        self.http: aiohttp.ClientSession
        self._scenario = scenario
        self._role = "starting"
        self._catalog_version = ""
        self._in_redis: Region | None = None
        self._was_filled = False
        self._changing_catalog = asyncio.Lock()
        Engine.load_code()

    async def run(self) -> None:
        connector = aiohttp.TCPConnector(limit=0, ttl_dns_cache=1)
        timeout = aiohttp.ClientTimeout(sock_connect=2)
        self.http = aiohttp.ClientSession(
            connector=connector, timeout=timeout, requote_redirect_url=False
        )
        try:
            await self._check_redis()
            while True:
                saved = await self._win_lock()
                with contextlib.suppress(LockLostError):
                    await race(self._keep_redis_current(), self._follow_data_center(saved))
                log.warning("another coordinator has taken over")
                self._step_down()
        finally:
            await self._hand_over()

    async def drain(self) -> None:
        log.info("draining")

    async def reload_catalog(self) -> None:
        async with self._changing_catalog:
            manifest = await self.origin.manifest(self.http, reload=True)
            if self.region is not None:
                await self._adopt(manifest, Snapshot())

    def why_not_ready(self) -> list[str]:
        reasons = [self.redis_problem] if self.redis_problem else []
        if self._role != "leading":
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

    async def _check_redis(self) -> None:
        deadline = time.monotonic() + _REDIS_PATIENCE_SECONDS
        while True:
            try:
                await self.store.has_state()
                return
            except (RedisError, OSError) as error:
                if time.monotonic() > deadline:
                    raise InputError(
                        f"cannot reach Redis at {self.store.address}: {error}"
                    ) from None
            await asyncio.sleep(_TICK_SECONDS)

    async def _win_lock(self) -> Snapshot:
        """After Redis was down or emptied, a leader that is still there gets the first go."""
        not_before, had_state = 0.0, False
        while True:
            try:
                has_state = await self.store.has_state()
                if had_state and not has_state:
                    not_before = time.monotonic() + LOCK_SECONDS
                had_state, self.redis_problem = has_state, None
                if time.monotonic() > not_before and await self.store.lock():
                    self._role = "leading"
                    log.info("leading", extra={"region": self.settings.region})
                    return await self.store.load()
                self._role = "standing by: another coordinator leads this region"
            except (RedisError, OSError) as error:
                self._on_redis_error(error)
                not_before = time.monotonic() + LOCK_SECONDS
            await asyncio.sleep(_TICK_SECONDS / 2)

    async def _follow_data_center(self, saved: Snapshot) -> None:
        while True:
            await self.origin.poll(self.http)
            is_news = self.origin.status.catalog_version != self._catalog_version
            if is_news and not self.origin.problem and not self._changing_catalog.locked():
                async with self._changing_catalog:
                    with contextlib.suppress(OriginError):
                        await self._adopt(await self.origin.manifest(self.http), saved)
            await asyncio.sleep(_TICK_SECONDS if self.origin.problem else HEARTBEAT_SECONDS)

    async def _adopt(self, manifest: Manifest, saved: Snapshot) -> None:
        """Start over on a new catalog. The edges rejoin, and stale replicas are sifted out."""
        if manifest.version == self._catalog_version:
            return
        scenario, settings = self._scenario, self.settings
        sizes = {content.id: content.size for content in manifest.contents}
        demand = await asyncio.to_thread(load_demand, scenario, sizes)
        signer = Signer(settings.token)
        router = Router(
            scenario, demand, manifest.contents, self.origin, signer, settings.ticket_seconds
        )
        if self.region is not None:
            saved = self.region.snapshot(whole=True)
            self.region.close()
        self.region = Region(scenario, demand, router, saved)
        self._catalog_version = manifest.version
        log.info("catalog loaded", extra={"contents": len(sizes), "version": manifest.version})

    async def _keep_redis_current(self) -> None:
        while True:
            region = self.region
            if region is None:
                await self._hold_lock()
                await asyncio.sleep(_TICK_SECONDS / 4)
                continue
            region.pause(bool(self.redis_problem or self.origin.problem))
            region.fill()
            self._note_progress(region)
            self.history.note(region.counters)
            # Orders wait until the losses that caused them are in Redis.
            orders = region.take_orders()
            if await self._save(region):
                region.carry_out(orders)
            else:
                region.pause(True)
                region.call_off(orders + region.take_orders())
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_TICK_SECONDS):
                    await region.router.orders_waiting.wait()

    async def _hold_lock(self) -> None:
        try:
            if not await self.store.lock():
                raise LockLostError
            self.redis_problem = None
        except (RedisError, OSError) as error:
            self._on_redis_error(error)

    async def _save(self, region: Region) -> bool:
        whole, self._in_redis = self._in_redis is not region, None
        try:
            if whole:
                await self.store.has_state()  # Do not build a large snapshot for a dead Redis.
            await self.store.save(region.snapshot(whole=whole), whole=whole)
        except StateLostError:
            return False
        except (RedisError, OSError) as error:
            self._on_redis_error(error)
            return False
        if self.redis_problem:
            log.info("Redis is back, and the state is written")
        self._in_redis, self.redis_problem = region, None
        return True

    def _note_progress(self, region: Region) -> None:
        servers, filler = region.engine.servers, region.filler
        all_here = servers >= self._scenario.cluster.servers
        settled = all_here or time.monotonic() > filler.last_join + _JOINING_SECONDS
        self._was_filled |= servers > 0 and settled and not filler.backlog

    def _on_redis_error(self, error: Exception) -> None:
        if not self.redis_problem:
            log.warning("Redis is unreachable", extra={"why": str(error)})
        self.redis_problem = f"Redis at {self.store.address} is unreachable; adaptation is paused"

    def _step_down(self) -> None:
        if self.region is not None:
            self.region.close()
        self.region, self._in_redis, self._catalog_version = None, None, ""

    async def _hand_over(self) -> None:
        with contextlib.suppress(RedisError, OSError, LockLostError):
            if self.region is not None:
                await self._save(self.region)
            await self.store.unlock()
        await self.store.close()
        await self.http.close()
