"""An edge announces a long inventory in parts. Here every inventory counts as long."""

import pytest

from coordinator.catalog import entry_cache
from coordinator.routing.announcement import Announcement
from edge_server import orders
from tests.schedules.schedule import run, settle
from tests.schedules.staging import calm, versions_stored, wait


@pytest.fixture(autouse=True)
def tiny_parts(monkeypatch):
    monkeypatch.setattr(orders, "REPLICAS_PER_PART", 1)
    monkeypatch.setattr(entry_cache, "hot_entries", lambda capacity: 1)


def restart_edges(cluster):
    for edge in cluster.edges.values():
        edge.kill()
        edge.start()
    settle(cluster)


def test_an_edge_that_joins_in_parts_keeps_every_replica():
    with calm("the paper's servers", "LRL with peer copies") as cluster:
        region = cluster.leaders[0].region
        before = region.engine.column("replicas").tolist(), region.counters.placement_copies
        restart_edges(cluster)
        assert (
            region.engine.column("replicas").tolist(),
            region.counters.placement_copies,
        ) == before
        cluster.check_records()


def test_a_version_that_is_withdrawn_between_two_parts_is_dropped(monkeypatch):
    with calm("the paper's servers", "LRL with peer copies") as cluster:
        region, add, withdrawn = cluster.leaders[0].region, Announcement.add, []

        def add_and_withdraw(announcement, server, stored):
            stale = add(announcement, server, stored)
            if stored and not withdrawn:
                withdrawn.append(entry := region.catalog.by_id[next(iter(stored))])
                entry.is_outdated = True
                region.replicator.withdraw(entry)
            return stale

        monkeypatch.setattr(Announcement, "add", add_and_withdraw)
        monkeypatch.setattr(region.placement, "advance", lambda: None)
        for edge in cluster.edges.values():
            edge.kill()
            edge.start()
        wait(cluster, 5)
        assert region.engine.servers == 3
        assert region.engine.holding(withdrawn[0].number) == []
        assert versions_stored(cluster, withdrawn[0].content.id) == set()


def test_no_schedule_breaks_an_invariant_with_parts_and_packed_entries():
    assert [str(outcome) for outcome in map(run, range(12)) if outcome.violation] == []
