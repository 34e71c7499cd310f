"""The lookups that the data center has yet to answer, so that other requests can wait for them."""

import asyncio
import contextlib
import secrets
from collections.abc import Coroutine, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

from cdn_core import clock
from cdn_core.http_caching.errors import HttpError
from cdn_core.protocol.data_center_link import Purge
from cdn_core.serving.delivery import Response
from coordinator.catalog.catalog import LookupResult

Result = LookupResult | None


@dataclass(eq=False)
class Fetch:
    key: str
    began: float = field(default_factory=lambda: clock.monotonic())
    has_ended: asyncio.Event = field(default_factory=asyncio.Event)
    is_purged: bool = False
    is_in_vain: bool = False
    """Whether those who waited for it would do no better to wait for another."""
    is_personal: bool = False
    """Whether the request had something of its own viewer's, which may be why it was in vain."""

    async def ends_within(self, seconds: float | None) -> bool:
        """Wait for the end, but only until so long after the beginning."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds and self.began + seconds - clock.monotonic()):
                await self.has_ended.wait()
        return self.has_ended.is_set()


class Fetches:
    def __init__(self) -> None:
        self.joinable: dict[Hashable, Fetch] = {}
        """By what they ask for."""
        self.epoch = secrets.token_hex(6)
        """It names the time since the last purge."""
        self._topics: dict[Fetch, Hashable] = {}
        self._tasks: set[asyncio.Task[Result]] = set()

    def begin(self, key: str, topic: Hashable) -> Fetch:
        self._topics[fetch := Fetch(key)] = topic
        self.joinable.setdefault(topic, fetch)
        return fetch

    @contextlib.contextmanager
    def ending(self, fetch: Fetch) -> Iterator[None]:
        try:
            yield
        finally:
            if self.joinable.get(topic := self._topics.pop(fetch)) is fetch:
                del self.joinable[topic]
            fetch.has_ended.set()

    def detach(self, work: Coroutine[Any, Any, Result]) -> asyncio.Task[Result]:
        """Run a fetch that its viewer may stop waiting for. The viewer then calls `abandon`."""
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        return task

    def purge(self, purge: Purge) -> None:
        """What the origin sends for these may be older than the purge."""
        self.epoch = secrets.token_hex(6)
        for fetch in self._topics:
            fetch.is_purged |= purge.covers(fetch.key)

    def cancel(self) -> None:
        for task in self._tasks:
            task.cancel()


def abandon(task: asyncio.Task[Result]) -> None:
    def discard_result(task: asyncio.Task[Result]) -> None:
        with contextlib.suppress(HttpError, asyncio.CancelledError):
            result = task.result()  # The event loop logs any other error.
            if result and isinstance(result.found, Response):
                result.found.leg.source.close()

    task.add_done_callback(discard_result)
