"""A web server's catalog: each content is looked up at the origin, once for all who wait.

Nothing that has been withdrawn is ever routed again. A new version has a new name, and an edge that
returns with another is told to drop it.
"""

import asyncio
import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from cdn_core import clock
from cdn_core.engine import Engine
from cdn_core.http_caching.cache_keys import cache_key, without_query
from cdn_core.http_caching.errors import HttpError
from cdn_core.http_caching.fields import directives, value_of
from cdn_core.http_caching.freshness import is_fresh_enough
from cdn_core.protocol.data_center_link import EventBatch, Found, Lookup, Purge, StoredResponse
from cdn_core.scenario.origin import catalog_version
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand
from coordinator.catalog.catalog import NOT_CACHED, Catalog, Entry, LookupResult, Outcome, Replicas
from coordinator.catalog.version_table import CachedEntry, VersionTable
from coordinator.data_center_client import DataCenterClient
from coordinator.state.changes import Changes, Snapshot

log = logging.getLogger(__name__)

_ASSUMED_SIZE = 2.0**20
"""The size of a content until some are known. Its service time is the engine's unit of time."""
_ROUNDS = 4
"""A request that has waited for so many fetches, to no avail, bypasses the cache."""
_OF_THE_REQUEST = (304, 400, 408, 412, 416, 429, 431)
"""These statuses say nothing against the version that is known."""
_PURGED_AT_ONCE = 200
"""So many contents are removed before viewers get their turn."""


@dataclass(eq=False)
class _Fetch:
    """A lookup that the data center has yet to answer."""

    key: str
    has_ended: asyncio.Event = field(default_factory=asyncio.Event)
    is_purged: bool = False
    is_in_vain: bool = False
    """Whether those who waited for it would do no better to wait for another."""


class CachedCatalog(Catalog):
    public_id = staticmethod(without_query)

    def __init__(
        self, scenario: Scenario, data_center: DataCenterClient, surely_leads: Callable[[], bool]
    ) -> None:
        """Replicas are used only while `surely_leads`, since another leader may have purged."""
        assumed = Demand(np.ones(1), np.full(1, _ASSUMED_SIZE))
        self.demand, self.footprints = None, np.ones(scenario.catalog.max_contents, np.int64)
        self.typical_size = float(assumed.footprints(scenario).mean())
        self.mean_service_ms = assumed.service_seconds(scenario) * 1000
        self._version = catalog_version(scenario.catalog.origin or "")
        self._is_sized = scenario.cluster.fleet is not None
        self._data_center, self._surely_leads = data_center, surely_leads
        self._joinable: dict[str, _Fetch] = {}
        self._fetches: set[_Fetch] = set()
        self._last_withdrawn_use = clock.monotonic()
        """No ticket for a withdrawn version was issued later, here or by an earlier leader."""

    def bind(self, engine: Engine, replicas: Replicas, saved: Snapshot) -> None:
        self._engine, self._replicas = engine, replicas
        self._table = VersionTable(engine, self._version, self._is_sized, saved.contents)
        self.by_id, self.by_number, saved.contents = self._table.by_id, self._table.by_number, {}

    def find_fresh(self, spelled: str, headers: Mapping[str, str]) -> Entry | None:
        entry = self._table.by_id.get(spelled)
        if entry is None or entry.spelled != spelled or entry.is_outdated:
            return None
        if "cache-control" in headers or "authorization" in headers or not self._surely_leads():
            return None
        age = entry.current_age
        return self._table.use(entry, age) if age < entry.response.lifetime else None

    async def look_up(self, lookup: Lookup) -> LookupResult:
        key, wishes = cache_key(lookup.path, lookup.query), directives(lookup.fields)
        arrived, may_wait = clock.wall(), True
        for _ in range(_ROUNDS if lookup.may_store and self._surely_leads() else 0):
            entry = self._table.by_id.get(key)
            known = entry if entry and not entry.is_outdated else None
            if known and (
                known.checked_at > arrived
                or is_fresh_enough(lookup.fields, known.current_age, known.response.lifetime)
            ):
                return LookupResult(Outcome.HIT, self._table.use(known, known.current_age))
            if "only-if-cached" in wishes:
                raise HttpError(*NOT_CACHED)
            if "no-store" in wishes:
                break
            if may_wait and (fetch := self._joinable.get(key)):
                await fetch.has_ended.wait()
                may_wait = not fetch.is_in_vain
            elif result := await self._fetch(lookup, key, known):
                return result
        lookup.may_store, lookup.known = False, None
        response = await self._data_center.look_up(lookup)
        assert not isinstance(response, Found)
        return LookupResult(Outcome.BYPASS, response)

    async def purge(self, purge: Purge) -> tuple[int, float]:
        if not (purge.ids or purge.prefixes):
            raise HttpError(422, "name at least one id or prefix")
        for fetch in self._fetches:  # What the origin sends for these may be older than the purge.
            fetch.is_purged |= purge.covers(fetch.key)
        entries = self._table.covered_by(purge)
        for entry in entries:
            entry.is_outdated = True
        for number, entry in enumerate(entries, 1):
            self._remove(entry)
            if number % _PURGED_AT_ONCE == 0:
                await asyncio.sleep(0)
        return len(entries), self._last_withdrawn_use

    def forecast(self, origin_bytes: int) -> int:
        """Viewers share the gateway's downloads, so only its events tell what the origin sent."""
        return 0

    def take_events(self, batch: EventBatch) -> None:
        for event in batch.events:
            if not isinstance(entry := self.routable(event.id, event.version), CachedEntry):
                continue
            if event.digest is None or entry.response.digest not in ("", event.digest):
                entry.is_outdated = True
                self._withdraw(entry)
            elif not entry.response.digest:
                digested = entry.response.model_copy(update={"digest": event.digest})
                self._table.revise(entry, digested, entry.checked_at)
                self._replicas.announce_digest(entry)

    def note_replicas(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            self._table.note_replicas(entry)

    def add_changes(self, changes: Changes, most: int) -> None:
        self._table.add_changes(changes, most)

    def start_over(self) -> None:
        self._table.start_over()

    async def _fetch(
        self, lookup: Lookup, key: str, known: CachedEntry | None
    ) -> LookupResult | None:
        """Ask the origin. Return None if a purge has overtaken the answer."""
        fetch, began = _Fetch(key), clock.wall()
        self._joinable.setdefault(key, fetch)
        self._fetches.add(fetch)
        lookup.known = known.response if known else None
        try:
            found = await self._data_center.look_up(lookup)
        except HttpError:
            fetch.is_in_vain = True
            if stale := self._stale_if_error(known):
                return stale
            raise
        finally:
            self._fetches.remove(fetch)
            if self._joinable.get(key) is fetch:
                del self._joinable[key]
            fetch.has_ended.set()
        if isinstance(found, Found):
            if fetch.is_purged or found.response is None:
                return None
            entry = self._learn(key, found.response, began)
            self._table.use(entry, entry.current_age)
            return LookupResult(Outcome.REVALIDATED if entry is known else Outcome.MISS, entry)
        status = found.head.status
        fetch.is_in_vain = status not in _OF_THE_REQUEST
        if status >= 500 and (stale := self._stale_if_error(known)):
            found.leg.source.close()
            return stale
        # What one viewer with a cookie is told says nothing about the others.
        if known and fetch.is_in_vain and status < 500 and not value_of(lookup.fields, "cookie"):
            self._remove(known)
        return LookupResult(Outcome.BYPASS, found)

    def _stale_if_error(self, entry: CachedEntry | None) -> LookupResult | None:
        if entry is None or not self.is_current(entry) or entry.is_outdated:
            return None
        if entry.current_age >= entry.response.lifetime + entry.response.grace:
            return None
        return LookupResult(Outcome.STALE, self._table.use(entry, entry.current_age))

    def _learn(self, key: str, response: StoredResponse, checked_at: float) -> CachedEntry:
        table = self._table
        if (entry := table.by_id.get(key)) is None:
            if table.is_full:
                self._remove(table.least_wanted())
        elif entry.checked_at > checked_at and not entry.is_outdated:
            return entry
        elif entry.version == response.version and not entry.is_outdated:
            response.digest = entry.response.digest
            table.revise(entry, response, checked_at)
            return entry
        else:
            self._withdraw(entry)
        if self._is_sized and 0 < self._engine.largest_storage < response.size:
            log.warning("too large for any edge", extra={"path": key.partition("?")[0]})
        return table.add(key, response, checked_at)

    def _remove(self, entry: CachedEntry) -> None:
        if self.is_current(entry):
            self._withdraw(entry)
            self._table.remove(entry)

    def _withdraw(self, entry: CachedEntry) -> None:
        self._last_withdrawn_use = max(self._last_withdrawn_use, entry.routed_at)
        self._replicas.withdraw(entry)
        self._table.note_replicas(entry)
