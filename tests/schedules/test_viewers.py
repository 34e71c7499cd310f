"""Single viewers who are late, pause or follow a fill, staged in a calm cluster."""

import pytest

from cdn_core.protocol.urls import ONWARD
from tests.schedules.coordinator_machine import TICKET_SECONDS
from tests.schedules.network import TIMEOUTS, Pause
from tests.schedules.schedule import settle
from tests.schedules.staging import calm, until, versions_stored, wait
from tests.schedules.viewers import Habits

LONG_PAUSE = Pause(after_pieces=0, seconds=3 * TIMEOUTS.stall_seconds)


@pytest.fixture
def cluster():
    """An origin with nothing stored yet, whose content "0" has three blocks."""
    with calm("an origin on slots", "pull-through LRU") as cluster:
        cluster.files.bodies["0"] = [bytes(range(140))]
        yield cluster


@pytest.fixture
def stored(cluster):
    """The same cluster, once an edge stores "0"."""
    cluster.view("0")
    settle(cluster)
    assert versions_stored(cluster, "0")
    return cluster


def busy_edge(cluster):
    return next((edge for edge in cluster.edges.values() if edge.host.busy), None)


def holders_of(visit):
    return [url.split("/")[2] for url in visit.urls[1:]]


@pytest.fixture
def followed(cluster):
    """A first viewer has left a slow fill, and a second has been routed to it and has a block."""
    cluster.files.read_seconds = 0.2
    cluster.view("0", habits=Habits(leaves_early=True))
    edge = until(cluster, lambda: busy_edge(cluster))
    until(cluster, lambda: not cluster.leaders[0].region.membership.nodes[edge.name].leases)
    visit = cluster.view("0")
    until(cluster, lambda: visit.body)
    assert cluster.world.reached["hits on a fill"] == 1
    assert not versions_stored(cluster, "0")
    return edge, visit


def test_a_late_viewer_is_served_by_the_edge_that_it_was_sent_to(stored):
    habits = Habits(seconds_per_hop=4 * TICKET_SECONDS)
    visit = stored.view("0", habits=habits)
    settle(stored)
    assert visit.is_complete
    assert holders_of(visit) in (["e1"], ["e2"])


def test_a_reused_url_gives_the_new_bytes_after_a_purge(stored):
    first = stored.view("0")
    settle(stored)
    stored.purge(stored.leaders[0], ["0"])
    settle(stored)
    again = stored.viewers.ask("0", first.urls[-1], Habits())
    settle(stored)
    assert again.body == stored.files.bodies["0"][-1] != first.body
    assert all(url.endswith(ONWARD) for url in again.urls[1:])


def test_a_paused_viewer_gives_its_stream_back_and_later_gets_the_rest(stored):
    visit = stored.view("0", habits=Habits(pause=LONG_PAUSE))
    edge = until(stored, lambda: busy_edge(stored))
    wait(stored, 2 * TIMEOUTS.stall_seconds)
    assert not edge.host.busy
    assert not stored.leaders[0].region.membership.nodes[edge.name].leases
    assert not visit.body
    settle(stored)
    assert visit.is_complete
    assert stored.world.reached["reroutes after a pause"] == 1


def test_a_viewer_who_pauses_beyond_the_idle_limit_loses_its_connection(stored):
    visit = stored.view("0", habits=Habits(pause=Pause(1, 1.5 * TIMEOUTS.idle_seconds)))
    settle(stored)
    assert visit.body
    assert not visit.is_complete


def test_the_rest_after_a_pause_is_never_of_a_newer_version(stored):
    visit = stored.view("0", habits=Habits(pause=LONG_PAUSE._replace(after_pieces=1)))
    until(stored, lambda: visit.body)
    stored.purge(stored.leaders[0], ["0"])
    settle(stored)
    assert stored.world.reached["reroutes after a pause"] == 1
    assert not visit.is_complete


def test_a_viewer_who_follows_a_fill_gets_it_from_the_one_download(cluster, followed):
    _, visit = followed
    settle(cluster)
    assert visit.is_complete
    assert cluster.center.service.stats()["sent_bytes"] == len(visit.body)


def test_a_viewer_gets_the_rest_elsewhere_if_the_fill_that_it_follows_fails(cluster, followed):
    _, visit = followed
    cluster.files.hang_ups += 1
    settle(cluster)
    assert visit.is_complete
    assert cluster.world.reached["fills that fail while followed"]
    assert cluster.world.reached["reroutes after a failure"] == 1


def test_a_fill_that_is_evicted_goes_on_for_its_viewer_and_is_not_kept(cluster, followed):
    _, visit = followed
    region = cluster.leaders[0].region
    cluster.leaders[0].process.call_soon(region.replicator.withdraw, region.catalog.by_id["0"])
    settle(cluster)
    assert visit.is_complete
    assert cluster.world.reached["fills evicted while followed"] == 1
    assert not cluster.world.reached["reroutes after a failure"]
    assert not versions_stored(cluster, "0")
