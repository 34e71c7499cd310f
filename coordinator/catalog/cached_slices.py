"""The life of the slices of a web server's contents, which begins when one is first asked for."""

import re
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray

from cdn_core.engine import Engine
from cdn_core.scenario.schema import DEFAULT_SLICE_SIZE, Scenario
from cdn_core.slices import Span, split_slice_id
from coordinator.catalog.catalog import Entry
from coordinator.catalog.sizes import Sizes
from coordinator.catalog.slice_table import SliceTable
from coordinator.catalog.version_table import VersionTable
from coordinator.state.changes import Changes
from coordinator.state.pages import Pages, read_once

_KNOWN_PER_STORED = 4
"""By default the table has so many rows for each full slice that the fleet can store. The others
are for short slices, for edges beyond the scenario's, and for demand that has no replica yet."""
_USUAL_ROWS, _MOST_ROWS = 100_000, 2_000_000
_DIGEST = re.compile("[0-9a-f]{64}")


def slice_capacity(scenario: Scenario) -> int:
    """The most slices that the coordinator knows at once."""
    catalog = scenario.catalog
    if catalog.max_slices:
        return catalog.max_slices
    # Versions that were cut under an earlier slice size need rows even if contents are whole now.
    size = catalog.slice_bytes or DEFAULT_SLICE_SIZE
    stored = scenario.storage // size if scenario.cluster.fleet else scenario.storage
    return min(max(_KNOWN_PER_STORED * stored, min(catalog.max_contents, _USUAL_ROWS)), _MOST_ROWS)


class CachedSlices:
    """It keeps the table of slices, the table of their contents and the engine in step."""

    def __init__(
        self, engine: Engine, wholes: VersionTable, sizes: Sizes, withdraw: Callable[[Entry], None]
    ) -> None:
        """`withdraw` has every server drop a slice."""
        self._engine, self._wholes, self._sizes, self._withdraw = engine, wholes, sizes, withdraw
        capacity = engine.contents - wholes.capacity
        self.table = SliceTable(wholes.capacity, capacity, wholes.at, wholes.records.key)
        self._forgotten: list[str] = []

    def restore(self, saved: Mapping[str, str] | Pages[str]) -> None:
        table = self.table
        for name, text in read_once(saved):
            (key, span), (version, _, digest) = split_slice_id(name), text.partition(" ")
            whole = self._wholes.routable_number(key, version, is_cut=True)
            if span is None or whole is None or table.is_full or not _DIGEST.fullmatch(digest):
                table.drop_saved(name)
            elif table.find(whole, span) is None:
                self._sizes.restore(table.add(whole, span, digest), span.length)
        table.restore_all()

    def number_of(self, key: str, span: Span, version: str | None = None) -> int | None:
        """With a `version`, the slice must be of that version, and edges must be allowed it."""
        wholes = self._wholes
        whole = wholes.routable_number(key, version, True) if version else wholes.records.find(key)
        return None if whole is None else self.table.find(whole, span)

    def use(self, whole: Entry, span: Span) -> Entry:
        table = self.table
        if (number := table.find(whole.number, span)) is not None:
            table.use_again(number)
            return table.at(number)
        if table.is_full:
            self._remove(table.least_wanted())
        self._sizes.define(number := table.add(whole.number, span), span.length, len(table))
        return table.at(number)

    def remove_all(self, whole: Entry) -> None:
        for number in self.table.of(whole.number):
            self._remove(number)

    def note_replicas(self, entry: Entry) -> None:
        if self.table.is_current(entry):
            self._note_stored(entry.number, bool(self._engine.column("claims")[entry.number] > 0))

    def note_held(self, numbers: NDArray[np.int32]) -> None:
        for number in self.table.unstored_among(numbers):
            self._note_stored(number, True)

    def add_changes(self, changes: Changes, most: int) -> None:
        changes.retired += self._forgotten
        self._forgotten = []
        self.table.add_changes(changes.slices, most)

    def _note_stored(self, number: int, is_stored: bool) -> None:
        self.table.note_stored(number, is_stored)
        whole = self.table.whole_of(number)
        self._wholes.note_stored(whole, self.table.has_stored(whole))

    def _remove(self, number: int) -> None:
        self._withdraw(entry := self.table.at(number))
        self._note_stored(number, False)
        self.table.remove(number)
        self._engine.forget(number)
        self._forgotten.append(entry.content.id)
