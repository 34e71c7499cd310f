"""Taking and keeping the region's lock, and remembering why Redis cannot be used."""

import asyncio
import logging
from collections.abc import Callable

from cdn_core import clock
from cdn_core.errors import InputError
from coordinator.state.changes import Snapshot
from coordinator.state.redis_client import RedisProblem, UnreachableError
from coordinator.state.region_store import LOCK_SECONDS, LockLostError, RegionStore

log = logging.getLogger(__name__)

_RETRY_SECONDS = 0.1
_REDIS_STARTUP_SECONDS = 3


class Election:
    def __init__(self, store: RegionStore) -> None:
        self.redis_problem: str | None = None
        self.has_lost = False
        """Whether another coordinator has been seen with the lock since this one last won it."""
        self._store = store

    async def check_redis(self, was_led: Callable[[], bool]) -> None:
        """Check Redis at the start, and raise InputError if it stays unusable.

        If the region `was_led` before, a silent Redis is an outage and not a wrong address.
        """
        store, deadline = self._store, clock.monotonic() + _REDIS_STARTUP_SECONDS
        while True:
            try:
                policy = await store.client.eviction_policy()
                await store.has_state()
                await store.lock()
                break
            except RedisProblem as problem:
                if clock.monotonic() > deadline:
                    silence = f"cannot reach Redis at {store.client.address}: {problem.__cause__}"
                    is_silent = isinstance(problem, UnreachableError)
                    if is_silent and was_led():
                        self.note(problem)
                        return
                    raise InputError(silence if is_silent else str(problem)) from None
            await asyncio.sleep(2 * _RETRY_SECONDS)
        if policy:
            log.warning(
                "Redis may evict the state, and then only a running leader can write it back;"
                " set its maxmemory-policy to noeviction",
                extra={"policy": policy},
            )

    async def win(self) -> Snapshot:
        """Wait for the lock and load the state. After an outage, the old leader may go first."""
        store, not_before, had_state = self._store, 0.0, False
        while True:
            try:
                has_state = await store.has_state()
                if had_state and not has_state:
                    not_before = clock.monotonic() + LOCK_SECONDS
                had_state = has_state
                if clock.monotonic() > not_before:
                    saved = await store.load() if await store.lock() else None
                    self.redis_problem, self.has_lost = None, saved is None
                    if saved is not None:
                        return saved
            except RedisProblem as problem:
                self.note(problem)
                not_before = clock.monotonic() + LOCK_SECONDS
            await asyncio.sleep(_RETRY_SECONDS)

    async def hold(self) -> bool:
        """Renew the lock, or return False if Redis fails. Raises LockLostError if another led."""
        try:
            await self._store.has_state()
            if not await self._store.lock(resumes=True):
                raise LockLostError
        except RedisProblem as problem:
            self.note(problem)
            return False
        return True

    def note(self, problem: RedisProblem) -> None:
        reason = f"{problem}; adaptation is paused"
        if reason != self.redis_problem:
            log.warning(str(problem), extra={"why": str(problem.__cause__)})
        self.redis_problem = reason
