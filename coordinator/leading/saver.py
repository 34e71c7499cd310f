"""Writing a region's changes to Redis, and waking the callers who wait for that."""

import asyncio
import logging

from cdn_core import clock
from coordinator.leading.election import Election
from coordinator.routing.region import Region
from coordinator.state.redis_client import RedisProblem
from coordinator.state.region_store import RegionStore, StateLostError

log = logging.getLogger(__name__)

_WARNING_GAP_SECONDS = 60


class Saver:
    def __init__(self, store: RegionStore, election: Election) -> None:
        self._store, self._election = store, election
        self._in_redis: Region | None = None
        self._awaiting: list[tuple[Region, asyncio.Event]] = []
        self._quiet_until = 0.0

    async def saved(self, region: Region) -> None:
        """Wait until Redis has what this region has changed so far."""
        self._awaiting.append((region, is_saved := asyncio.Event()))
        region.replicator.orders_waiting.set()
        await is_saved.wait()

    async def save(self, region: Region) -> bool:
        """Return False if the save must be repeated. Raises LockLostError if another leads."""
        election = self._election
        is_first, self._in_redis = self._in_redis is not region, None
        if is_first:
            if not await election.hold():
                return False
            region.start_over()
        awaiting, self._awaiting = self._awaiting, []
        try:
            await self._store.save(region.take_changes(), is_first=is_first)
        except StateLostError:
            self._awaiting += awaiting
            if clock.monotonic() > self._quiet_until:
                log.warning("Redis has evicted or lost part of the state, which is written again")
                self._quiet_until = clock.monotonic() + _WARNING_GAP_SECONDS
            return False
        except RedisProblem as problem:
            self._awaiting += awaiting
            election.note(problem)
            return False
        for _, is_saved in (each for each in awaiting if each[0] is region):
            is_saved.set()
        if election.redis_problem:
            log.info("Redis is back, and the state is written")
        self._in_redis, election.redis_problem = region, None
        return True
