"""The zones' recent figures, as the dashboard derives them from the stats' totals."""

import json

from cdn_core.zone_figures import ZoneFlow
from coordinator.api.dashboard_zones import FLOWS_SHOWN, ZONES_SHOWN, RecentZones
from coordinator.api.schemas import Stats, ZoneState


def zone(name, asked, local=0, origin=0, entered=0):
    counts = {"bytes": asked, "origin_bytes": origin, "bytes_in": entered, "bytes_out": 0}
    return ZoneState(name=name, servers=1, local_share=local / max(asked, 1), **counts)


def stats(zones, flows=()):
    return Stats.model_construct(zones=zones, zone_flows=[ZoneFlow(*each) for each in flows])


def test_the_figures_forget_what_is_older_than_about_half_a_minute():
    recent = RecentZones()
    for now in range(100):
        later = max(now - 60, 0)  # Until then, every byte is local.
        north = zone("north", 100 * now, 100 * now - 60 * later, 20 * later, 40 * later)
        shown = recent.note(now, stats([north], [("", "north", 40 * later)]), 0.25)
    assert (shown["local_share"], shown["cost"]) == (0.4, 0.3)
    assert shown["flows"] == [("", "north", 40 * shown["seconds"])] and shown["seconds"] >= 25
    reopened = recent.note(3600, stats([zone("north", 10**6)]), 0.25)
    assert (reopened["seconds"], reopened["local_share"]) == (0, None)


def test_of_1000_zones_only_the_busiest_and_the_largest_flows_are_sent():
    names, recent = [f"{z:064}" for z in range(1000)], RecentZones()
    recent.note(0, stats([zone(name, 0) for name in names]), 0.25)
    flows = [(name, names[0], z) for z, name in enumerate(names)]
    shown = recent.note(1, stats([zone(name, z) for z, name in enumerate(names)], flows), 0.25)
    assert [row["name"] for row in shown["rows"]] == names[-ZONES_SHOWN:]
    assert shown["flows"] == flows[::-1][:FLOWS_SHOWN]
    assert shown["count"] == 1000 and len(json.dumps(shown)) < 30_000
