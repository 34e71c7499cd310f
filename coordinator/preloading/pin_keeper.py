"""Keeping the pins true: pinning the replicas that exist, and copying those that stay missing.

The engine forgets a server's pins when the server leaves, and a new leader's engine has none. So a
server that joins evicts nothing until the pins have been gone through once more.
"""

import asyncio
import contextlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass

from cdn_core import clock
from cdn_core.http_caching.errors import HttpError
from cdn_core.tasks import race
from coordinator.preloading.copier import Copier, CopyError
from coordinator.preloading.holdings import REGION, Holdings
from coordinator.preloading.lookups import Lookups
from coordinator.routing.fleet import RemoteServer
from coordinator.state.pins import Pin

log = logging.getLogger(__name__)

GRACE_SECONDS = 10.0
"""Replicas are copied once they have been missing this long, so an edge's restart costs nothing."""
_RETRY_SECONDS = 30.0
_SWEEP_SECONDS = 0.5
_REST_PER_SWEEP = 20
"""The pause after a sweep is at least so many times its length, which bounds the processor time."""


@dataclass
class PinStatus:
    stored_bytes: int = 0
    is_complete: bool = False
    problem: str | None = None
    restore_at: float | None = None


class PinKeeper:
    def __init__(self, holdings: Holdings, lookups: Lookups) -> None:
        self._holdings, self._lookups, self._pins = holdings, lookups, holdings.pins
        self._statuses: dict[str, PinStatus] = {}
        self._joined: list[RemoteServer] = []
        self._has_joined, self._has_pins = asyncio.Event(), asyncio.Event()
        holdings.region.edges.on_joined = self._on_joined

    def status(self, content_id: str) -> PinStatus:
        return self._statuses.get(content_id) or PinStatus()

    def wake(self) -> None:
        """Call this after adding a pin, since the keeper sleeps while there are none."""
        self._has_pins.set()

    async def run(self) -> None:
        await race(self._keep_sweeping(), self._keep_restoring())

    async def review(self, content_id: str, *, may_pin: bool = True) -> None:
        """Have as many replicas pinned as are wanted, and note whether any are missing."""
        tally = await self._holdings.settle(content_id, may_pin=may_pin)
        if content_id not in self._pins.by_id:
            self._statuses.pop(content_id, None)
            return
        status = self._statuses.setdefault(content_id, PinStatus())
        status.stored_bytes, status.is_complete = tally
        if tally.is_complete or self._holdings.is_preloading(content_id):
            status.problem = status.restore_at = None
        elif status.restore_at is None:
            status.restore_at = clock.monotonic() + GRACE_SECONDS

    def _on_joined(self, servers: Sequence[RemoteServer]) -> None:
        for server in servers:
            self._holdings.region.engine.allow_evictions(server.id, False)
        self._joined += servers
        self._has_joined.set()

    async def _keep_sweeping(self) -> None:
        while True:
            if not (self._pins.by_id or self._joined):
                self._has_pins.clear()
                await self._has_pins.wait()
            self._has_pins.set()
            self._has_joined.clear()
            began, joined, self._joined = clock.monotonic(), self._joined, []
            for content_id in list(self._pins.by_id):
                # A preload chooses for itself which of the existing replicas it keeps.
                may_pin = bool(joined) or not self._holdings.is_preloading(content_id)
                await self.review(content_id, may_pin=may_pin)
            for server in (each for each in joined if each.present):
                self._holdings.region.engine.allow_evictions(server.id, True)
            pause = max(_SWEEP_SECONDS, _REST_PER_SWEEP * (clock.monotonic() - began))
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(pause, _RETRY_SECONDS)):
                    await self._has_joined.wait()

    async def _keep_restoring(self) -> None:
        while True:
            await self._has_pins.wait()
            await asyncio.sleep(_SWEEP_SECONDS)
            now = clock.monotonic()
            due = [(n, s) for n, s in self._statuses.items() if (s.restore_at or now) < now]
            for content_id, status in due:
                if status.restore_at is None or not (pin := self._pins.by_id.get(content_id)):
                    continue
                problem = None
                try:
                    await self._restore(content_id, pin)
                except (HttpError, CopyError) as error:
                    problem = error.reason if isinstance(error, HttpError) else str(error)
                if problem not in (None, status.problem):
                    about = {"id": self._holdings.region.catalog.public_id(content_id)}
                    log.warning("a pin lacks replicas", extra=about | {"why": problem})
                status.problem = problem
                status.restore_at = clock.monotonic() + _RETRY_SECONDS if problem else None

    async def _restore(self, content_id: str, pin: Pin) -> None:
        """Make as many of the replicas as fit. Raises HttpError or CopyError if that is not all."""
        holdings = self._holdings

        def is_wanted() -> bool:
            return self._pins.by_id.get(content_id) is pin and not holdings.is_preloading(
                content_id
            )

        entry = holdings.current(content_id) or await self._lookups.find(pin.spelled)
        if is_wanted() and entry.content.id != content_id:
            # The origin's Vary or a rule has changed, and with it the key of the same path.
            self._pins.put(content_id, None)
            self._pins.put(entry.content.id, pin)
            self._statuses.pop(content_id, None)
        refusal = None
        for zone in filter(pin.replicas_in, (*pin.zones, REGION)):
            fewer = min(pin.replicas_in(zone) - 1, len(holdings.servers_in(zone)))
            for replicas in (pin.replicas_in(zone), *range(fewer, 0, -1)):
                try:
                    plan = await holdings.plan([entry], replicas, zone)
                except HttpError as error:
                    refusal = refusal or error
                    continue
                with contextlib.closing(Copier(holdings, pin.bytes_per_second, zone)) as copier:
                    copier.take_on(plan)
                    await copier.run(is_wanted)
                break
        if refusal:
            raise refusal
