"""Single mishaps of leaders and of their records, staged in a calm cluster."""

import math

import pytest

from cdn_core.protocol import edge_link
from cdn_core.protocol.data_center_link import Introduction
from coordinator.catalog.version_table import VersionTable
from data_center.leaders import Leaders
from tests.replicas import content_in
from tests.schedules.memory_disk import BLOCK_BYTES
from tests.schedules.redis_model import Keys
from tests.schedules.schedule import settle
from tests.schedules.staging import FOR_LONG, calm, until, versions_stored, wait
from tests.schedules.viewers import Habits
from tests.schedules.world import CENTER, REDIS, Violation


@pytest.fixture
def paper():
    with calm("the paper's servers", "LRL with peer copies") as cluster:
        yield cluster


@pytest.fixture(params=["an origin", "an origin in slices"])
def origin(request):
    """A leads, and the edges store a fresh version of "0"."""
    with calm(request.param, "pull-through LRU") as cluster:
        cluster.files.bodies["0"] = [bytes(range(140))]
        cluster.view("0")
        wait(cluster, 1)
        assert len(versions_stored(cluster, "0")) == 1
        yield cluster


def depose(cluster, *cut_off_from):
    """Have B take over while A keeps its edges, and return both."""
    old, new = cluster.coordinators
    for other in cut_off_from:
        cluster.world.cut(old.name, other, FOR_LONG)
    new.start()
    deadline = cluster.world.timeline.now + 10
    while new.region is None and cluster.world.timeline.now < deadline:
        wait(cluster, 0.1)
    assert cluster.leaders == [old, new]
    return old, new


def purge(cluster, leader):
    """Return whether the purge was answered. If so, viewers have asked for the content since."""
    answered = cluster.world.reached["purges"]
    cluster.purge(leader, ["0"])
    wait(cluster, 7)
    assert not cluster.purges_under_way
    return cluster.world.reached["purges"] > answered


def lose_a_request(cluster):
    """Route requests until one is lost. Return the order that follows, which is not yet sent."""
    region = cluster.leaders[0].region
    entry = min(region.catalog.by_number, key=lambda e: len(region.engine.holding(e.number)))
    with cluster.world.timeline.inside(cluster.leaders[0].process):
        while not (orders := region.replicator.take_orders()):
            region.router.route(entry, entry.size)
    return region, orders[0]


def test_a_purge_is_refused_while_the_data_center_may_still_confirm_the_old_leader(origin):
    origin.world.cut("B", CENTER, FOR_LONG)
    _, new = depose(origin, REDIS)
    assert not purge(origin, new)
    origin.world.cut("B", CENTER, 0)
    assert purge(origin, new)


def test_a_leader_that_finds_the_lock_free_does_not_undo_the_term_in_between(origin):
    old, new = depose(origin, REDIS, CENTER)
    assert purge(origin, new)
    new.kill()
    wait(origin, 3)
    origin.world.cut(old.name, REDIS, 0)
    wait(origin, 3)
    settle(origin)
    origin.view("0")
    settle(origin)
    assert {version[-2:] for version in versions_stored(origin, "0")} == {"g2"}


def test_a_data_center_that_has_forgotten_the_new_leader_does_not_confirm_the_old(origin):
    old, new = depose(origin, REDIS, CENTER)
    assert purge(origin, new)
    new.kill()
    origin.center.restart()
    origin.world.cut(old.name, CENTER, 0)
    wait(origin, 6)
    assert old.coordinator.data_center.problem is None
    with origin.world.timeline.inside(old.process):
        assert not old.coordinator.leadership.term.lease.is_sure()


def test_a_purge_waits_for_the_old_leader_even_if_redis_has_forgotten_it(origin):
    old, new = origin.coordinators
    for other in (REDIS, CENTER):
        origin.world.cut(old.name, other, FOR_LONG)
    origin.redis.replace_by(Keys(origin.world.timeline))
    new.start()
    wait(origin, 0.5)
    assert purge(origin, new)


def view_after_a_purge_and_a_failover(cluster):
    old, new = cluster.coordinators
    new.start()
    cluster.purge(old, ["0"])
    until(cluster, lambda: cluster.world.purged, 7)
    old.kill()  # It has had no time to save a newer version, which would hide the old one.
    settle(cluster)
    visit = cluster.view("0")
    settle(cluster)
    return visit


def test_a_purge_outlasts_its_leader(origin):
    assert view_after_a_purge_and_a_failover(origin).body == origin.files.bodies["0"][-1]


def test_a_purge_that_is_not_saved_comes_back(origin, monkeypatch):
    add_changes = VersionTable.add_changes

    def without_removals(table, changes, most):
        add_changes(table, changes, most)
        changes.contents.dropped, changes.contents.clears = [], False

    monkeypatch.setattr(VersionTable, "add_changes", without_removals)
    with pytest.raises(Violation, match="after its purge"):
        view_after_a_purge_and_a_failover(origin)


def test_a_deposed_leader_that_has_no_doubts_serves_what_was_purged(origin):
    origin.leaders[0].coordinator.leadership.term.lease._confirmed_at = math.inf
    _, new = depose(origin, REDIS, CENTER)
    with pytest.raises(Violation, match="after its purge"):
        purge(origin, new)


def test_a_late_word_from_the_old_leader_does_not_outlast_its_next():
    leaders = Leaders()

    def hear(holder, lock_age):
        caller = Introduction(region="r", url="http://a", holder=holder, lock_age=lock_age)
        return leaders.hear(caller).holder

    assert hear("b", 60) == "b"
    hear("a", 0)
    assert hear("a", 600) == "b"


def test_a_busy_server_that_joins_is_not_made_the_source_of_a_copy(paper):
    region = paper.leaders[0].region
    entry = next(e for e in region.catalog.by_number if len(region.engine.holding(e.number)) == 1)
    while not region.engine.column("awaits_peer")[entry.number]:
        region.router.route(entry, entry.size)
    name = entry.content.id
    hello = edge_link.Hello(
        protocol=edge_link.PROTOCOL,
        node="busy",
        url="http://busy",
        session="1",
        now=0,
        inventories=[{name: entry.version}, {}],
        services=[edge_link.BusyStream(server=0, serial=1000, content=name)],
    )
    assert list(region.edges.join(hello).leases) == [1000]


def test_a_victim_that_was_dropped_is_not_counted_again_when_its_order_is_called_off(paper):
    region, order = lose_a_request(paper)
    server, victim = order.server, order.victims[0]
    region.edges.receive(
        server.node, edge_link.Dropped(server=server.index, content=victim.content.id)
    )
    region.call_off_orders()
    assert victim.number not in region.engine.inventory(server.id)


@pytest.mark.parametrize("arrived", [True, False])
@pytest.mark.parametrize("is_sent", [True, False])
def test_a_report_of_an_earlier_copy_leaves_the_records_true(paper, arrived, is_sent):
    region, order = lose_a_request(paper)
    server, name = order.server, order.entry.content.id
    region.replicator.carry_out([order] * is_sent)
    region.edges.receive(
        server.node, edge_link.Copied(server=server.index, content=name, arrived=arrived)
    )
    paper.world.cut(CENTER, CENTER, 0.3 * arrived)
    region.replicator.carry_out([order])
    wait(paper, 1)
    settle(paper)
    is_stored = name in paper.edges[server.node.name].stored(server.index)
    assert is_stored == (order.entry.number in region.engine.inventory(server.id))


def test_a_replica_that_is_reported_dropped_again_is_not_left_off_the_record():
    with calm("an origin", "pull-through LRU") as cluster:
        cluster.view("0")
        wait(cluster, 1)
        region = cluster.leaders[0].region
        [number] = region.engine.holding(region.catalog.by_id["0"].number)
        server = region.membership.servers[number]
        region.edges.receive(server.node, edge_link.Dropped(server=server.index, content="0"))
        wait(cluster, 1)
        assert not versions_stored(cluster, "0")


def test_an_upload_to_a_peer_that_breaks_off_is_not_rerouted(paper):
    """A copy's ticket has no fallback, so its source must leave the failure to the peer."""
    world, region = paper.world, paper.leaders[0].region
    stored = (e for e in region.catalog.by_number if len(region.engine.holding(e.number)) == 1)
    entry = next(each for each in stored if each.size > BLOCK_BYTES)
    world.is_stormy, world.bad_luck = True, 0
    for edge in paper.edges.values():
        for file in edge.content_files():
            file.damaged_at = content_in(file.data).size - 1
    for _ in range(3):
        paper.view(entry.content.id, habits=Habits(ignores_redirect=True))
    wait(paper, 3)
    assert world.reached["peer uploads"]
    assert world.reached["dropped replicas"]
    settle(paper)
