"""The leader's lease, which keeps a deposed leader from serving contents that were purged.

A leader serves an origin's replicas only for LOCK_SECONDS after Redis or the data center last
confirmed it. Once both have known of a new leader for that long, every earlier leader has stopped.
"""

import asyncio
import math

from cdn_core import clock
from cdn_core.protocol.data_center_link import DataCenterStatus
from coordinator.state.region_store import LOCK_SECONDS, RegionStore


class LeaderLease:
    def __init__(self, store: RegionStore) -> None:
        self._store = store
        self._confirmed_at = self._announced_at = -math.inf
        self._session, self._session_seen_at = "", math.inf
        self._announced = asyncio.Event()

    def is_sure(self) -> bool:
        """Whether the lease holds. If it does not, another coordinator may lead and have purged."""
        return min(clock.monotonic() - self._confirmed_at, self._store.lock_age) < LOCK_SECONDS

    def hear(self, status: DataCenterStatus, asked_at: float) -> None:
        store, now = self._store, clock.monotonic()
        if status.session != self._session:
            self._session, self._session_seen_at = status.session, now
        if status.leader not in (None, store.holder):
            return
        # A data center that has restarted since the lock was last held has forgotten any rival.
        if now - store.lock_age >= self._session_seen_at:
            self._confirmed_at = asked_at
        if self._announced_at < store.took_over_at <= asked_at:
            self._announced_at = now
            self._announced.set()

    async def rivals_gone_at(self) -> float:
        """Return when earlier leaders will have stopped, once the data center knows of this one."""
        while self._announced_at < self._store.took_over_at:
            self._announced.clear()
            await self._announced.wait()
        return self._announced_at + LOCK_SECONDS
