"""Finding the edition that may answer a request, with one look at the origin for all who wait."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from cdn_core import clock
from cdn_core.protocol.editions import Look, Purge
from cdn_core.web.fields import directives, seconds, value_of
from cdn_core.web.replies import Refusal
from coordinator.caching.cache import Cache
from coordinator.caching.open_entries import OpenEntry
from coordinator.origin import Answer

Ask = Callable[[Look], Awaitable[Answer]]
"""Raises Refusal if the gateway cannot be asked."""

_ROUNDS = 4
"""A request that has waited for so many looks, to no avail, passes through."""
_OF_THE_REQUEST = (304, 400, 408, 412, 416, 429, 431)
"""Statuses that say nothing against the edition that is known."""


@dataclass(eq=False)
class _Flight:
    id: str
    has_landed: asyncio.Event = field(default_factory=asyncio.Event)
    is_purged: bool = False
    is_in_vain: bool = False
    """Those who waited would do no better to wait for another."""


class Lookups:
    def __init__(self, cache: Cache) -> None:
        self._cache, self._entries = cache, cache.entries
        self._shared: dict[str, _Flight] = {}
        self._flights: set[_Flight] = set()

    async def find(self, look: Look, ask: Ask) -> OpenEntry | Answer:
        """An entry to be routed at once, or a response for this viewer alone."""
        wishes, arrived, may_wait = directives(look.fields), clock.wall(), True
        for _ in range(_ROUNDS if look.may_store else 0):
            entry = self._entries.get(look.id)
            if entry is not None and entry.is_outdated:
                entry = None
            if entry and (_suits(entry, wishes) or entry.checked_at > arrived):
                return self._entries.use(entry)
            if "only-if-cached" in wishes:
                raise Refusal(504, "nothing fresh is stored, and the request says only-if-cached")
            if "no-store" in wishes:
                break
            if may_wait and (flight := self._shared.get(look.id)):
                await flight.has_landed.wait()
                may_wait = not flight.is_in_vain
            elif found := await self._take(look, entry, ask):
                return found
        return await ask(look.model_copy(update={"may_store": False, "known": None}))

    def purge(self, purge: Purge) -> None:
        """What the origin sends for a look that is under way may be older than the purge."""
        for flight in self._flights:
            flight.is_purged |= purge.covers(flight.id)

    async def _take(
        self, look: Look, known: OpenEntry | None, ask: Ask
    ) -> OpenEntry | Answer | None:
        """None if a purge has overtaken it."""
        flight, began = _Flight(look.id), clock.wall()
        self._shared.setdefault(look.id, flight)
        self._flights.add(flight)
        look.known = known.edition if known else None
        try:
            answer = await ask(look)
        except Refusal:
            flight.is_in_vain = True
            if known and self._may_stand_in(known):
                return self._entries.use(known)
            raise
        finally:
            self._flights.remove(flight)
            if self._shared.get(look.id) is flight:
                del self._shared[look.id]
            flight.has_landed.set()
        if (edition := answer.finding.edition) is not None:
            if flight.is_purged:
                return None
            return self._entries.use(self._cache.learn(look.id, edition, began))
        status = answer.finding.status
        flight.is_in_vain = status not in _OF_THE_REQUEST
        if known and status >= 500 and self._may_stand_in(known):
            answer.body.close()
            return self._entries.use(known)
        is_anonymous = value_of(look.fields, "cookie") is None
        if known and is_anonymous and status < 500 and status not in _OF_THE_REQUEST:
            self._cache.remove(known)
        return answer

    def _may_stand_in(self, entry: OpenEntry) -> bool:
        """RFC 5861's stale-if-error."""
        is_known = self._entries.is_current(entry) and not entry.is_outdated
        return is_known and entry.age < entry.edition.lifetime + entry.edition.grace


def _suits(entry: OpenEntry, wishes: dict[str, str]) -> bool:
    age, left = entry.age, entry.edition.lifetime - entry.age
    is_young = "no-cache" not in wishes and age < seconds(wishes.get("max-age"))
    return is_young and left > seconds(wishes.get("min-fresh"), 0)
