"""A catalog that has every content from the start. Each of them is always fresh."""

from collections.abc import Iterable, Mapping, Sequence
from urllib.parse import quote

from cdn_core.engine import Engine
from cdn_core.http_caching.errors import HttpError
from cdn_core.protocol.contents import Content
from cdn_core.protocol.data_center_link import EventBatch, Lookup, Purge
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand
from cdn_core.workload.directory import canonical_id
from coordinator.catalog.catalog import Catalog, Entry, LookupResult, Outcome, Replicas
from coordinator.state.changes import Changes, Snapshot


class ListedCatalog(Catalog):
    def __init__(self, scenario: Scenario, demand: Demand, contents: Sequence[Content]) -> None:
        self.demand, self.footprints = demand, demand.footprints(scenario)
        self.typical_size = float(self.footprints.mean())
        self.mean_service_ms = mean_ms = demand.service_seconds(scenario) * 1000
        by_size = scenario.cluster.fleet is not None or scenario.traffic.service == "size"
        per_byte, fixed = (mean_ms / demand.mean_size, 0.0) if by_size else (0.0, mean_ms)
        if not scenario.is_paced:
            per_byte = fixed = 0.0
        self.by_number = [
            Entry(content, quote(content.id), number, fixed + per_byte * content.size)
            for number, content in enumerate(contents)
        ]
        self.by_id = {entry.content.id: entry for entry in self.by_number}
        self._by_spelling = {entry.spelled: entry for entry in self.by_number}

    def find_fresh(self, spelled: str, headers: Mapping[str, str]) -> Entry | None:
        return self._by_spelling.get(spelled)

    async def look_up(self, lookup: Lookup) -> LookupResult:
        entry = self.by_id.get(lookup.path) or self.by_id.get(canonical_id(lookup.path))
        if entry is None:
            raise HttpError(404, "no such content")
        return LookupResult(Outcome.HIT, entry)

    async def purge(self, purge: Purge) -> tuple[int, float]:
        raise HttpError(409, "only an origin's contents can be purged; reload a directory instead")

    def forecast(self, origin_bytes: int) -> int:
        return origin_bytes

    # The list comes from the data center and never changes, so nothing has to be saved or learnt.

    def bind(self, engine: Engine, replicas: Replicas, saved: Snapshot) -> None: ...

    def take_events(self, batch: EventBatch) -> None: ...

    def note_replicas(self, entries: Iterable[Entry]) -> None: ...

    def add_changes(self, changes: Changes, most: int) -> None: ...

    def start_over(self) -> None: ...
