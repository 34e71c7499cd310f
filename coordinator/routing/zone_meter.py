"""Counting each zone's bytes, and those between zones, as the simulator does.

Like the region's totals, bytes are counted when they are routed, and taken back if they are not
sent. A count's key is its kind and the names of its zones, with tabs between them. It therefore
keeps its meaning under a leader whose scenario has other zones.

A route only adds to two or three numbers in an array. Those are *posted* to the named counts before
anyone reads or saves them.
"""

from array import array
from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from cdn_core import clock
from cdn_core.protocol.data_center_link import ByteCorrection
from cdn_core.scenario.cluster import Cluster
from cdn_core.scenario.zones import NO_ZONE
from cdn_core.zone_figures import Flows, ZoneBytes
from coordinator.routing.destinations import Destination, Destinations
from coordinator.state.counters import Counters

ASKED, LOCAL, ORIGIN, FLOW = "asked", "local", "origin", "flow"
_ZONE_KINDS = ASKED, LOCAL, ORIGIN

Keys = tuple[int, ...]
"""The places in the meter's arrays of the counts to which some bytes belong."""

_MOST_ZONES_SAVED_AT_ONCE = 32
"""With more zones, nearly every route changes another flow, so the flows are saved less often."""
_FLOW_SAVE_SECONDS = 10
"""They are then saved this often. Less often is cheaper, and loses more flows in a crash."""


class ZoneMeter:
    """Without zones, it counts nothing."""

    def __init__(self, cluster: Cluster, counters: Counters) -> None:
        self.destinations = Destinations(cluster)
        self._names, self._counters = cluster.zone_names, counters
        self._counted, self._unsent = counters.by_zone, counters.unsent_by_zone
        self._unsaved: set[str] = set()
        self.has_zones, self._count = bool(cluster.zones), len(self._names)
        # The arrays have a row for each kind of a zone's counts, and then one for each source.
        self._first_flow, self._flows_due_at = len(_ZONE_KINDS) * self._count, 0.0
        self._added = array("q", [0]) * (self._first_flow + self._count**2)
        self._taken_back = self._added[:]
        self.asked, self._local, self.origin = (
            [(row * self._count + z,) * self.has_zones for z in range(self._count)]
            for row in range(len(_ZONE_KINDS))
        )
        """For each zone, the keys of what its viewers ask for, of the local part of that, and of
        what the origin sends it."""

    def path(self, is_local: bool, source: int, reader: int, viewer: int | None = None) -> Keys:
        """The keys of bytes that pass through these zones in turn, and may count as local."""
        first, count = self._first_flow, self._count
        hops: Keys = () if source == reader else (first + source * count + reader,)
        if viewer is not None and viewer != reader:
            return (*hops, first + reader * count + viewer)
        return self._local[source] if is_local and not hops else hops

    def add(self, keys: Keys, size: int) -> None:
        for key in keys:
            self._added[key] += size

    def take_back(self, keys: Keys, unsent: int) -> None:
        """A negative amount adds bytes."""
        pending = self._taken_back if unsent > 0 else self._added
        for key in keys:
            pending[key] += abs(unsent)

    def post(self, *, with_flows: bool = True) -> None:
        """Bring the region's counters up to date."""
        end = None if with_flows else self._first_flow
        added, unsent = (np.frombuffer(a, np.int64)[:end] for a in (self._added, self._taken_back))
        for place in np.flatnonzero(added | unsent).tolist():
            row, z = divmod(place, self._count)
            source = row - len(_ZONE_KINDS)
            kind = _ZONE_KINDS[row] if source < 0 else f"{FLOW}\t{self._names[source]}"
            self._unsaved.add(key := f"{kind}\t{self._names[z]}")
            taken_back = self._taken_back[place]
            self._counted[key] = self._counted.get(key, 0) + self._added[place] - taken_back
            self._unsent[key] = self._unsent.get(key, 0) + taken_back
        added[:] = unsent[:] = 0

    def from_data_center(self, to: Destination) -> Keys:
        """The keys of the bytes that the data center sends towards a viewer, but the origin's."""
        return self.asked[to.zone] + self.path(False, to.reader, to.zone)

    def correct(self, correction: ByteCorrection) -> None:
        for tags, (unsent, unsent_by_origin) in correction.by_zones.items():
            to = self.destinations.tagged(tags)
            self.take_back(self.from_data_center(to), unsent)
            self.take_back(self.origin[to.zone], unsent_by_origin)

    def count_downloads(self, by_tag: Mapping[str, int]) -> None:
        for tag, size in by_tag.items():
            self.add(self.origin[self.destinations.tagged(tag).zone], size)

    def start_over(self) -> None:
        """Have every count saved again, because Redis may have lost any of them."""
        self.post()
        self._unsaved = set(self._counted)

    def take_changes(self) -> dict[str, tuple[int, int]]:
        is_due = self._count <= _MOST_ZONES_SAVED_AT_ONCE or clock.monotonic() >= self._flows_due_at
        if is_due:
            self._flows_due_at = clock.monotonic() + _FLOW_SAVE_SECONDS
        self.post(with_flows=is_due)
        keys, self._unsaved = self._unsaved, set()
        return {key: (self._counted[key], self._unsent.get(key, 0)) for key in keys}

    def totals(self) -> tuple[list[ZoneBytes], Flows]:
        """Each zone's bytes, and the flows. What no present zone accounts for is `NO_ZONE`'s."""
        self.post()
        totals, numbers = self._counters, {name: z for z, name in enumerate(self._names)}
        rows = {kind: [0] * len(self._names) for kind in (ASKED, LOCAL, ORIGIN)}
        flows = defaultdict[tuple[int, int], float](int)
        for key, size in self._counted.items():
            kind, *names = key.split("\t")
            first, last = numbers.get(names[0], NO_ZONE), numbers.get(names[-1], NO_ZONE)
            if kind != FLOW:
                rows[kind][first] += size
            elif first != last:
                flows[first, last] += size
        rows[ASKED][NO_ZONE] += totals.bytes - sum(rows[ASKED])
        rows[ORIGIN][NO_ZONE] += totals.origin_bytes - sum(rows[ORIGIN])
        if not self.has_zones:
            rows[LOCAL][NO_ZONE] = sum(totals.bytes_by_class.values())
        return [ZoneBytes(*each) for each in zip(*rows.values(), strict=True)], flows


def counts_of(kind: str, counts: Mapping[str, int]) -> Iterable[tuple[list[str], int]]:
    """Yield the counts of one kind that are not 0, each with the names of its zones."""
    for key, size in counts.items():
        found, *names = key.split("\t")
        if found == kind and size:
            yield names, size
