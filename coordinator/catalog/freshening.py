"""Answering a lookup: from what is known, or by one request to the origin for all who wait."""

import asyncio
from collections.abc import Hashable, Mapping
from typing import Protocol

from cdn_core import clock
from cdn_core.http_caching.cache_keys import spelled_key
from cdn_core.http_caching.conditions import SELECTING
from cdn_core.http_caching.error_caching import FAILURES
from cdn_core.http_caching.errors import HttpError
from cdn_core.http_caching.fields import by_name, directives, value_of, without
from cdn_core.http_caching.freshness import is_fresh_enough
from cdn_core.http_caching.rules import Rule
from cdn_core.http_caching.storability import NotStored, is_anonymous
from cdn_core.protocol.data_center_link import NOT_STORED_BECAUSE, Found, Lookup, StoredResponse
from cdn_core.serving.delivery import Response
from coordinator.catalog.catalog import NOT_CACHED, Entry, LookupResult, Outcome
from coordinator.catalog.fetches import Fetch, Fetches, abandon
from coordinator.catalog.query_watch import QueryWatch
from coordinator.catalog.selection import Known, Selector, fits
from coordinator.catalog.version_table import CachedEntry
from coordinator.data_center_client import DataCenterClient

_ROUNDS = 4
"""A request that has waited for so many fetches, to no avail, bypasses the cache."""
_SILENCE_SECONDS = 2.0
"""An origin that takes this long counts as failing, if a stale response may hide its failures."""
_OF_THE_REQUEST = 304, 400, 408, 412, 414, 416, 431
"""These statuses say nothing of what other requests would get."""
_OF_THE_CONTENT = 200, 206, 301, 308, 404, 410
"""Only these drop replicas. A 403, for one, may come from credentials that have expired."""
_LIMITS_AGE = {"no-cache", "max-age", "min-fresh"}


class Versions(Protocol):
    """The catalog's changes to what it knows."""

    def learn(self, key: str, response: StoredResponse, checked_at: float) -> Known | None: ...

    def use(self, known: Known, spelled: str, *, is_guarded: bool = False) -> Entry: ...

    def expire(self, entry: CachedEntry) -> None: ...

    def remove(self, entry: CachedEntry) -> None: ...


class Freshener:
    def __init__(
        self, versions: Versions, selector: Selector, data_center: DataCenterClient
    ) -> None:
        self.fetches = Fetches()
        self._versions, self._selector, self._data_center = versions, selector, data_center
        self._queries = QueryWatch()

    async def look_up(self, lookup: Lookup) -> LookupResult:
        request, wishes = by_name(lookup.fields), directives(lookup.fields)
        arrived, may_wait = clock.wall(), True
        for _ in range(0 if lookup.bypass else _ROUNDS):
            known = self._selector.select(lookup.key, request)
            usable = _if_it_fits(known, lookup.rule, lookup.method, request)
            if usable and (
                usable.checked_at > arrived
                or is_fresh_enough(lookup.fields, usable.age, usable.response.lifetime)
            ):
                return LookupResult(Outcome.HIT, self._versions.use(usable, lookup.spelled))
            if "only-if-cached" in wishes:
                raise HttpError(*NOT_CACHED)
            if "no-store" in wishes:
                break
            topic = self._topic(lookup, request, known)
            if usable and _LIMITS_AGE.isdisjoint(wishes) and _may_revalidate_later(usable):
                if topic not in self.fetches.joinable:
                    self._revalidate_unseen(lookup, usable, topic)
                return LookupResult(Outcome.STALE, self._versions.use(usable, lookup.spelled))
            patience = _SILENCE_SECONDS if self._fallback(lookup) else None
            # Under `check_each`, a viewer waits only so that its own request can be conditional.
            may_wait &= not (lookup.rule.check_each and known)
            if may_wait and (fetch := self.fetches.joinable.get(topic)):
                has_ended = await fetch.ends_within(patience)
                if not has_ended and (stale := self._stale_if_error(lookup)):
                    return stale
                may_wait = not fetch.is_in_vain or (fetch.is_personal and not lookup.has_waited)
                lookup.has_waited = True
            elif result := await self._fetch_within(patience, lookup, known, topic):
                return result
        lookup.bypass, lookup.known = lookup.bypass or NotStored.REQUEST, None
        response = await self._data_center.look_up(lookup)
        assert not isinstance(response, Found)
        return _bypass(response)

    def _topic(self, lookup: Lookup, request: Mapping[str, str], known: Known | None) -> Hashable:
        """Requests with the same topic would learn the same from the origin."""
        if known is None:
            return self._selector.variant_key(lookup.key, request), None
        origin = None if known.response.origin is None else request.get("origin", "")
        return known.entry.content.id, origin

    def _revalidate_unseen(self, lookup: Lookup, known: Known, topic: Hashable) -> None:
        """No viewer gets the answer, so it is asked for with nothing that is one viewer's."""
        dropped = "cookie", "cache-control", *SELECTING
        has_range = value_of(lookup.fields, "range") is not None  # It has ruled out compression.
        fields = without(lookup.fields, *dropped, *(["accept-encoding"] * has_range))
        plain = lookup.model_copy(update={"method": "GET", "fields": fields})
        abandon(
            self.fetches.detach(self._fetch(self.fetches.begin(plain.key, topic), plain, known))
        )

    async def _fetch_within(
        self, patience: float | None, lookup: Lookup, known: Known | None, topic: Hashable
    ) -> LookupResult | None:
        work = self._fetch(self.fetches.begin(lookup.key, topic), lookup, known)
        if patience is None:
            return await work
        task = self.fetches.detach(work)
        await asyncio.wait([task], timeout=patience)
        if not task.done() and (stale := self._stale_if_error(lookup)):
            abandon(task)
            return stale
        await asyncio.wait([task])
        return None if task.cancelled() else task.result()

    async def _fetch(
        self, fetch: Fetch, lookup: Lookup, known: Known | None
    ) -> LookupResult | None:
        """Ask the origin. Return None if a purge or a later answer has overtaken this one."""
        began, lookup.known = clock.wall(), known.response if known else None
        lookup.epoch = self.fetches.epoch
        has_own_query = lookup.spelled != spelled_key(lookup.key)
        fetch.is_personal = has_own_query or not is_anonymous(lookup.fields)
        try:
            with self.fetches.ending(fetch):
                found = await self._data_center.look_up(lookup)
        except HttpError:
            fetch.is_in_vain = True
            if stale := self._stale_if_error(lookup):
                return stale
            raise
        if isinstance(found, Response):
            fetch.is_in_vain = found.head.status not in _OF_THE_REQUEST
            return self._on_passed(lookup, known, found)
        if fetch.is_purged or found.response is None:
            return None
        key, versions = found.content.id, self._versions
        if known and known.entry.content.id != key and _replaces(lookup, known):
            versions.remove(known.entry)
        if (learnt := versions.learn(key, found.response, began)) is None:
            return None
        entry = versions.use(learnt, lookup.spelled, is_guarded=lookup.rule.check_each)
        if known and learnt.entry is known.entry:
            return LookupResult(Outcome.REVALIDATED, entry)
        is_repeat = self._queries.note_miss(key, found.response)
        return LookupResult(Outcome.MISS, entry, NotStored.QUERY if is_repeat else None)

    def _on_passed(self, lookup: Lookup, known: Known | None, response: Response) -> LookupResult:
        status = response.head.status
        if status in FAILURES or status >= 500:
            if stale := self._stale_if_error(lookup):
                response.leg.source.close()
                return stale
        elif known and status not in _OF_THE_REQUEST and _speaks_for_others(lookup, known):
            # Under a rule for the query, the answer may be about a parameter outside the key.
            if lookup.method == "GET" and status in _OF_THE_CONTENT and lookup.rule.query is None:
                self._versions.remove(known.entry)
            else:
                self._versions.expire(known.entry)
        return _bypass(response)

    def _stale_if_error(self, lookup: Lookup) -> LookupResult | None:
        if known := self._fallback(lookup):
            return LookupResult(Outcome.STALE, self._versions.use(known, lookup.spelled))
        return None

    def _fallback(self, lookup: Lookup) -> Known | None:
        """What may hide a failure of the origin now. A purge may have come during the wait."""
        known = self._selector.select(lookup.key, request := by_name(lookup.fields))
        # As for a HEAD, the plain bytes will do although compressed ones were to be asked for.
        known = _if_it_fits(known, lookup.rule, "HEAD", request)
        is_allowed = known and known.age < known.response.lifetime + known.response.grace
        return known if is_allowed else None


def _if_it_fits(
    known: Known | None, rule: Rule, method: str, request: Mapping[str, str]
) -> Known | None:
    return known if known and fits(known.response, rule, method, request) else None


def _may_revalidate_later(known: Known) -> bool:
    return known.age < known.response.lifetime + known.response.while_revalidating


def _replaces(lookup: Lookup, known: Known) -> bool:
    """Whether a response under another key ends the known one, and is not just its compression."""
    return lookup.method == "GET" and not known.response.may_be_compressed


def _speaks_for_others(lookup: Lookup, known: Known) -> bool:
    """What a viewer with its own credentials or Origin is told says nothing of other viewers."""
    is_usual = known.entry.response.origin in (None, value_of(lookup.fields, "origin") or "")
    return is_usual and is_anonymous(lookup.fields) and not lookup.rule.check_each


def _bypass(response: Response) -> LookupResult:
    why = value_of(response.head.fields, NOT_STORED_BECAUSE)
    return LookupResult(Outcome.BYPASS, response, NotStored(why or NotStored.STATUS))
