"""How sure a leader can be that it leads, and that no other still thinks so.

A leader serves an origin's replicas only while Redis or the data center has lately confirmed it. So
a purge is safe from every other once both have known of this one for that long.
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
        self._news = asyncio.Event()

    def is_sure(self) -> bool:
        """Otherwise another may lead, and may have purged."""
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
            self._news.set()

    async def rivals_gone_at(self) -> float:
        """When the last of them stops serving. That is known once the data center has been told."""
        while self._announced_at < self._store.took_over_at:
            self._news.clear()
            await self._news.wait()
        return self._announced_at + LOCK_SECONDS
