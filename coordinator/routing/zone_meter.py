"""Counting each zone's bytes, and those between zones, as the simulator does.

Like the region's totals, bytes are counted when they are routed, and taken back if they are not
sent. A count's key is its kind and the names of its zones, with tabs between them. It therefore
keeps its meaning under a leader whose scenario has other zones.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping

from cdn_core.protocol.data_center_link import ByteCorrection
from cdn_core.scenario.cluster import Cluster
from cdn_core.scenario.zones import NO_ZONE
from cdn_core.zone_figures import Flows, ZoneBytes
from coordinator.routing.destinations import Destination, Destinations
from coordinator.state.counters import Counters

ASKED, LOCAL, ORIGIN, FLOW = "asked", "local", "origin", "flow"

Keys = tuple[str, ...]
"""The counts to which some bytes belong."""

_REMEMBERED_PATHS = 2**16
"""The keys of so many paths through the zones are kept. More spare work, and take memory."""


class ZoneMeter:
    """Without zones, it counts nothing."""

    def __init__(self, cluster: Cluster, counters: Counters) -> None:
        self.destinations = Destinations(cluster)
        self._names, self._counters = cluster.zone_names, counters
        self._counted, self._unsent = counters.by_zone, counters.unsent_by_zone
        self._unsaved: set[str] = set()
        self.has_zones = bool(cluster.zones)
        self.path = functools.lru_cache(_REMEMBERED_PATHS)(self._path)
        self.asked, self.origin = (
            [(f"{kind}\t{name}",) * self.has_zones for name in self._names]
            for kind in (ASKED, ORIGIN)
        )
        """For each zone, the keys of what its viewers ask for and of what the origin sends it."""

    def add(self, keys: Keys, size: int) -> None:
        counted = self._counted
        for key in keys:
            counted[key] = counted.get(key, 0) + size
        self._unsaved.update(keys)

    def take_back(self, keys: Keys, unsent: int) -> None:
        """A negative amount adds bytes."""
        self.add(keys, -unsent)
        for key in keys if unsent > 0 else ():
            self._unsent[key] = self._unsent.get(key, 0) + unsent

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
        self._unsaved = set(self._counted)

    def take_changes(self) -> dict[str, tuple[int, int]]:
        keys, self._unsaved = self._unsaved, set()
        return {key: (self._counted[key], self._unsent.get(key, 0)) for key in keys}

    def totals(self) -> tuple[list[ZoneBytes], Flows]:
        """Each zone's bytes, and the flows. What no present zone accounts for is `NO_ZONE`'s."""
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

    def _path(self, is_local: bool, *zones: int) -> Keys:
        """The keys of bytes that pass through these zones in turn, and may count as local."""
        names = [self._names[zone] for zone in zones]
        hops = tuple(f"{FLOW}\t{a}\t{b}" for a, b in itertools.pairwise(names) if a != b)
        return hops or (f"{LOCAL}\t{names[0]}",) * (is_local and self.has_zones)


def counts_of(kind: str, counts: Mapping[str, int]) -> Iterable[tuple[list[str], int]]:
    """Yield the counts of one kind that are not 0, each with the names of its zones."""
    for key, size in counts.items():
        found, *names = key.split("\t")
        if found == kind and size:
            yield names, size
