"""A catalog that has every content from the start. Each of them is always fresh."""

import bisect
from array import array
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any
from urllib.parse import quote
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from cdn_core.engine import Engine
from cdn_core.http_caching.errors import HttpError
from cdn_core.protocol.data_center_link import EventBatch, Lookup, Manifest, Purge
from cdn_core.protocol.packed_headers import pack
from cdn_core.scenario.schema import Scenario
from cdn_core.serving.heads import stored_fields_of
from cdn_core.slices import (
    Span,
    slice_count,
    slice_id,
    slice_size_for,
    slices_of,
    split_slice_id,
)
from cdn_core.workload.demand import Demand
from cdn_core.workload.directory import canonical_id
from coordinator.catalog.catalog import Catalog, Entry, LookupResult, Outcome, Replicas, slice_entry
from coordinator.state.changes import Changes, Snapshot

_DIGEST_BYTES = 32


class ListedCatalog(Catalog):
    """The slices of a content have consecutive numbers, from the `number` of its own entry on."""

    def __init__(self, scenario: Scenario, demand: Demand, manifest: Manifest) -> None:
        """`demand` is that of what the engine sees, which are whole contents and slices."""
        self.demand, self.footprints = demand, demand.footprints(scenario)
        self.typical_size = float(self.footprints.mean())
        self.mean_service_ms = mean_ms = demand.service_seconds(scenario) * 1000
        by_size = scenario.cluster.fleet is not None or scenario.traffic.service == "size"
        per_byte, fixed = (mean_ms / demand.mean_sent, 0.0) if by_size else (0.0, mean_ms)
        if not scenario.is_paced:
            per_byte = fixed = 0.0
        self.by_id: dict[str, Entry] = {}
        self._firsts = array("q")
        """The first number of each content in `_wholes`."""
        self._digests: dict[str, bytes] = {}
        count = 0
        for content in manifest.contents:
            service_ms = fixed + per_byte * content.size
            entry = self.by_id[content.id] = Entry(content, quote(content.id), count, service_ms)
            entry.slice_size = slice_size_for(content.size, manifest.slice_size)
            if entry.slice_size:
                self._digests[content.id] = bytes.fromhex(
                    "".join(manifest.slice_digests[content.id])
                )
                # Any service may have to give the head of a response that is made of slices.
                entry.packed_headers = pack(stored_fields_of("", content.digest, content.type))
            self._firsts.append(count)
            count += slice_count(content.size, entry.slice_size)
        self._wholes, self._slices = list(self.by_id.values()), WeakValueDictionary[int, Entry]()
        self.by_number = _ByNumber(self._at, count) if self._digests else self._wholes
        self._by_spelling = {entry.spelled: entry for entry in self._wholes}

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

    def slices_of(self, whole: Entry) -> Iterable[tuple[int, Span]]:
        return enumerate(slices_of(whole.size, whole.slice_size), whole.number)

    def wholes_of(self, numbers: NDArray[np.int32]) -> NDArray[np.int32]:
        firsts = np.frombuffer(self._firsts, np.int64)
        after = firsts.searchsorted(numbers, "right")
        ends = np.where(after < len(firsts), firsts.take(after, mode="clip"), len(self.by_number))
        return np.where(ends - firsts[after - 1] > 1, firsts[after - 1], -1).astype(np.int32)

    @property
    def known_slices(self) -> int:
        return len(self.by_number) - len(self._wholes) + len(self._digests)

    def is_current(self, entry: Entry) -> bool:
        known = self._slices.get(entry.number) if entry.whole else self.by_id.get(entry.content.id)
        return known is entry

    def number_of(self, name: str) -> int | None:
        key, span = split_slice_id(name)
        if (whole := self.by_id.get(key)) is None or bool(span) != bool(whole.slice_size):
            return None
        if span is None:
            return whole.number
        is_slice = span.start < whole.size and span == whole.span_at(span.start)
        return whole.number + span.start // whole.slice_size if is_slice else None

    def routable_number(self, name: str, version: str) -> int | None:
        return self.number_of(name) if self.routable(split_slice_id(name)[0], version) else None

    def id_of(self, number: int) -> str:
        whole, span = self._place_of(number)
        return slice_id(whole.content.id, span) if whole.slice_size else whole.content.id

    def is_in_use(self, number: int) -> bool:
        return True

    def numbers(self) -> NDArray[np.int32]:
        return np.arange(len(self.by_number), dtype=np.int32)

    def _slice(self, whole: Entry, span: Span) -> Entry:
        return self._at(whole.number + span.start // whole.slice_size)

    def _place_of(self, number: int) -> tuple[Entry, Span]:
        whole = self._wholes[bisect.bisect_right(self._firsts, number) - 1]
        return whole, whole.span_at((number - whole.number) * whole.slice_size)

    def _at(self, number: int) -> Entry:
        """A slice's entry lasts only while something refers to it, as there may be millions."""
        whole, span = self._place_of(number)
        if not whole.slice_size:
            return whole
        if (entry := self._slices.get(number)) is None:
            first = (number - whole.number) * _DIGEST_BYTES
            digest = self._digests[whole.content.id][first : first + _DIGEST_BYTES].hex()
            entry = self._slices[number] = slice_entry(whole, span, number, digest)
        return entry

    # The list comes from the data center and never changes, so nothing has to be saved or learnt.

    def bind(self, engine: Engine, replicas: Replicas, saved: Snapshot) -> None: ...

    def take_events(self, batch: EventBatch) -> None: ...

    def note_replicas(self, entries: Iterable[Entry]) -> None: ...

    def note_held(self, numbers: NDArray[np.int32]) -> None: ...

    def add_changes(self, changes: Changes, most: int) -> None: ...

    def start_over(self) -> None: ...


class _ByNumber(Sequence[Entry]):
    def __init__(self, at: Callable[[int], Entry], count: int) -> None:
        self._at, self._numbers = at, range(count)

    def __getitem__(self, number: Any) -> Any:
        return self._at(self._numbers[number])

    def __len__(self) -> int:
        return len(self._numbers)
