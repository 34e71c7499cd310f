"""What the dashboard shows of zones: their recent traffic, at a size that has a limit.

The stats give totals, so the recent traffic is their growth since a mark. Marks are taken only
while a dashboard is open, because they hold a count for each pair of zones.
"""

import heapq
from collections import Counter, deque
from typing import Any, NamedTuple

from cdn_core.zone_figures import cost_of
from coordinator.api.schemas import Stats

ZONES_SHOWN = 128
FLOWS_SHOWN = 12

_MARK_SECONDS = 10
_LONGEST_SECONDS = 35
"""Older marks are dropped. A longer span gives steadier figures, which follow a change later."""


class _Totals(NamedTuple):
    """The bytes for each zone by its name, and for each flow by its source and its destination."""

    asked: Counter[str]
    local: Counter[str]
    origin: Counter[str]
    entered: Counter[str]
    left: Counter[str]
    flows: Counter[tuple[str, str]]

    @classmethod
    def of(cls, stats: Stats) -> "_Totals":
        return cls(
            Counter({zone.name: zone.bytes for zone in stats.zones}),
            Counter({zone.name: round(zone.bytes * zone.local_share) for zone in stats.zones}),
            Counter({zone.name: zone.origin_bytes for zone in stats.zones}),
            Counter({zone.name: zone.bytes_in for zone in stats.zones}),
            Counter({zone.name: zone.bytes_out for zone in stats.zones}),
            Counter({(flow.source, flow.destination): flow.bytes for flow in stats.zone_flows}),
        )

    def since(self, earlier: "_Totals") -> "_Totals":
        pairs: Any = zip(self, earlier, strict=True)
        return _Totals(*(now - then for now, then in pairs))


class RecentZones:
    def __init__(self) -> None:
        self._marks: deque[tuple[float, _Totals]] = deque()

    def note(self, now: float, stats: Stats, cross_zone_cost: float) -> dict[str, Any] | None:
        """Take in the latest stats, and return the figures since the oldest mark.

        Without zones, return None. A share is None if its viewers have asked for nothing.
        """
        if not stats.zones:
            return None
        totals, marks = _Totals.of(stats), self._marks
        while marks and marks[0][0] < now - _LONGEST_SECONDS:
            marks.popleft()
        if not marks or now >= marks[-1][0] + _MARK_SECONDS:
            marks.append((now, totals))
        since, earlier = marks[0]
        recent = totals.since(earlier)

        def shares(asked: int, local: int, origin: int, entered: int) -> dict[str, float | None]:
            if not asked:
                return {"local_share": None, "cost": None}
            cost = cost_of(asked, origin, entered, cross_zone_cost)
            return {"local_share": round(min(local / asked, 1), 4), "cost": round(cost, 4)}

        columns = recent.asked, recent.local, recent.origin, recent.entered
        busiest = set(heapq.nlargest(ZONES_SHOWN, totals.asked, key=recent.asked.__getitem__))
        return {
            "seconds": now - since,
            **shares(*(column.total() for column in columns)),
            "cross_zone_bytes": recent.entered.total(),
            "cross_zone_cost": cross_zone_cost,
            "count": len(stats.zones),
            "rows": [
                {
                    "name": zone.name,
                    "servers": zone.servers,
                    "bytes": recent.asked[zone.name],
                    **shares(*(column[zone.name] for column in columns)),
                    "bytes_in": recent.entered[zone.name],
                    "bytes_out": recent.left[zone.name],
                }
                for zone in stats.zones
                if zone.name in busiest
            ],
            "flows": [(*ends, sent) for ends, sent in recent.flows.most_common(FLOWS_SHOWN)],
        }
