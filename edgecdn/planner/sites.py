"""Where a plan may put each class of servers, and how it spreads servers over zones.

A class without a zone is copied into every zone that has viewers. From then on each class is in one
zone, and a fleet is a count for each class, as it is without zones.

The classes that are alike across zones form a *kind*: the copies of one class, or else each zone's
smallest own class, each zone's second smallest, and so on. The search first looks for the number of
servers of each kind, which `Sites` spreads over the zones by their peak demand.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from cdn_core.errors import InputError
from cdn_core.scenario.cluster import MAX_CLASSES, ServerClass
from cdn_core.scenario.schema import Scenario
from cdn_core.scenario.section import normalised_key
from cdn_core.scenario.zones import traffic_shares
from cdn_core.traces.trace import Trace
from cdn_core.workload.demand import Demand, Floats
from edgecdn.planner.billing import Period, percentile_95
from edgecdn.planner.server_options import ServerCounts, with_fleet
from edgecdn.simulator.origin_meter import Intervals

Copies = Mapping[str, str]
"""For each class that the plan has copied into a zone, the name of the user's class."""

_LONGEST_NAME = 58
"""A class's name has at most 64 characters, and may need a number to be distinct."""
_MOST_STEPS = 1000
"""A zone's peak is measured over at most this many steps of time, which limits the memory."""
_HALVINGS = 60


def in_every_zone(scenario: Scenario, trace: Trace) -> tuple[Scenario, Copies]:
    """Replace each class that has no zone with a copy in each zone that has viewers.

    The viewers in no zone count as a zone too.
    """
    cluster, own = scenario.cluster, scenario.cluster.fleet or ()
    if not cluster.zones:
        return scenario, {}
    asked = traffic_shares(cluster.zones) if trace.zones is None else np.bincount(trace.zones)
    names = cluster.zone_names
    zones = sorted((names[z] for z in np.flatnonzero(asked)), key=lambda name: not name)
    if (total := sum(1 if each.zone else len(zones) for each in own)) > MAX_CLASSES:
        raise InputError(
            f"in {len(zones):,} zones, the classes of servers make {total:,} choices, and a plan"
            f" takes at most {MAX_CLASSES:,}; offer fewer classes, or merge some zones"
        )
    fleet, copies = list[ServerClass](), {}
    taken = {normalised_key(each.name) for each in own}
    for each in own:
        if each.zone:
            fleet.append(each.model_copy(update={"zone": names[cluster.zone_number(each.zone)]}))
            continue
        for zone in zones:
            name = _new_name(f"{zone}-{each.name}", taken) if zone else each.name
            count = each.count if zone == zones[0] else 0
            fleet.append(
                each.model_copy(update={"name": name, "zone": zone or None, "count": count})
            )
            copies[name] = each.name
    return with_fleet(scenario, fleet), copies


def without_copies(scenario: Scenario, copies: Copies) -> Scenario:
    """Return the scenario with the user's classes in the place of their copies."""
    classes = (_original(each, copies) for each in scenario.cluster.fleet or ())
    return with_fleet(scenario, list({each.name: each for each in classes}.values()))


def without_idle_copies(planned: Scenario, copies: Copies) -> Scenario:
    """Leave out the copies that have no servers. A class that is not used at all is restored."""
    classes = planned.cluster.fleet or ()
    kept = [each for each in classes if each.count or each.name not in copies]
    used = {copies.get(each.name) for each in kept}
    unused = {
        name: _original(each, copies)
        for each in classes
        if (name := copies.get(each.name)) and name not in used
    }
    return with_fleet(planned, [*kept, *unused.values()])


def peak_demands(scenario: Scenario, demand: Demand, grid: Intervals, period: Period) -> Floats:
    """Weigh each zone by its viewers' 95th percentile, or by their mean if that is more."""
    trace, zones = demand.trace, len(scenario.cluster.zone_names)
    assert trace is not None
    if trace.zones is None:
        return np.array(traffic_shares(scenario.cluster.zones))
    length = period.stop - period.start
    steps = min(length, _MOST_STEPS)
    places = ((trace.times + grid.into) / grid.width - period.start) * (steps / length)
    inside = slice(*places.searchsorted([0, steps]))
    cells = trace.zones[inside].astype(np.int64) * steps + places[inside].astype(np.int64)
    asked = np.bincount(cells, demand.logged_bytes(inside), zones * steps).reshape(zones, steps)
    return np.array([max(percentile_95(row), row.mean()) for row in asked.astype(np.float64)])


class Sites:
    """The zone and the kind of each class, and each zone's peak demand."""

    def __init__(self, scenario: Scenario, copies: Copies, peaks: Floats) -> None:
        groups, self.zones = scenario.groups, np.array(scenario.cluster.class_zones)
        self.peaks = peaks / (peaks.sum() or 1) + 1e-9  # A kind may be offered only in idle zones.
        self._streams = np.array([group.streams for group in groups], np.float64)
        kinds: dict[str | int, list[int]] = {}
        own: Counter[int] = Counter()
        for i in sorted(range(len(groups)), key=lambda i: (groups[i].streams, groups[i].storage)):
            kinds.setdefault(copies.get(groups[i].name, own[self.zones[i]]), []).append(i)
            own[self.zones[i]] += groups[i].name not in copies
        self.kinds = [np.sort(classes) for classes in kinds.values()]
        """The numbers of the classes of each kind, the kind with the fewest streams first."""

    def totals(self, counts: Sequence[int]) -> ServerCounts:
        """Return the number of servers of each kind."""
        return tuple(int(np.take(counts, classes).sum()) for classes in self.kinds)

    def spread(self, totals: ServerCounts) -> ServerCounts:
        """Return a fleet with these numbers of each kind, whose streams follow the peak demands."""
        counts: ServerCounts = (0,) * len(self.zones)
        for classes, total in zip(self.kinds[::-1], totals[::-1], strict=True):
            counts = self.changed(counts, classes, total)
        return counts

    def changed(self, counts: ServerCounts, classes: NDArray[np.intp], by: int) -> ServerCounts:
        """Add servers to these classes where streams are scarce, or remove some where they abound.

        The classes must be in different zones.
        """
        result, streams = np.array(counts), self._streams[classes]
        have = np.bincount(self.zones, result * self._streams)[self.zones[classes]]
        peaks, now = self.peaks[self.zones[classes]], result[classes]
        low, high = (now, np.full(len(now), np.inf)) if by > 0 else (0 * now, now)
        if by:
            result[classes] = _apportioned(
                max(now.sum() + by, 0),
                lambda level: np.clip(
                    now + np.floor((level * peaks - have) / streams + 0.5), low, high
                ),
                float(((have + (abs(by) + 1) * streams) / peaks).max()),
            )
        return tuple(result.tolist())

    def scaled(
        self, counts: ServerCounts, factor: float, rounded: Callable[[float], int]
    ) -> ServerCounts:
        """Scale the number of servers of each kind, and keep its proportions between the zones."""
        result = np.array(counts)
        for classes, total in zip(self.kinds, self.totals(counts), strict=True):
            exact = result[classes] * factor
            whole = np.floor(exact).astype(np.int64)
            largest = np.lexsort((-self.peaks[self.zones[classes]], whole - exact))
            whole[largest[: max(rounded(total * factor) - whole.sum(), 0)]] += 1
            result[classes] = whole
        return tuple(result.tolist())

    def loads(self, counts: ServerCounts) -> Floats:
        """Return the share of all peak demand that falls on one server of each class."""
        streams = np.bincount(self.zones, np.multiply(counts, self._streams))[self.zones]
        return np.asarray(self.peaks[self.zones] * self._streams / np.maximum(streams, 1))


def _apportioned(total: int, counts_at: Callable[[float], Floats], high: float) -> Floats:
    """Return counts that add up to `total`, by finding the level at which they do.

    The counts rise with the level, and reach `total` by `high`. A tie goes to the earliest.
    """
    low = 0.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if counts_at(middle).sum() < total else (low, middle)
    fewer = counts_at(low)
    added = np.minimum((counts_at(high) - fewer).cumsum(), max(total - fewer.sum(), 0))
    return np.asarray(fewer + np.diff(added, prepend=0))


def _original(each: ServerClass, copies: Copies) -> ServerClass:
    name = copies.get(each.name)
    return each.model_copy(update={"name": name, "zone": None}) if name else each


def _new_name(wanted: str, taken: set[str]) -> str:
    """Return a name like `wanted` that is not `taken`, and take it."""
    numbered = (f"{wanted[:_LONGEST_NAME]}-{number}" for number in itertools.count(2))
    names = itertools.chain([wanted[:_LONGEST_NAME]], numbered)
    name = next(name for name in names if normalised_key(name) not in taken)
    taken.add(normalised_key(name))
    return name
