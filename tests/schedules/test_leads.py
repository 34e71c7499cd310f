"""Single mishaps of a response that spans several slices, staged in a calm cluster."""

import contextlib
from unittest import mock

import pytest

from cdn_core.protocol.tickets import LEAD, ticket_in
from cdn_core.serving import route_client
from cdn_core.serving.rate_limiter import RateLimiter
from tests.replicas import content_in
from tests.schedules.cluster import CUT_KINDS, POLICIES, SLICE_BYTES
from tests.schedules.network import TIMEOUTS, Pause
from tests.schedules.schedule import settle
from tests.schedules.staging import calm, until, wait
from tests.schedules.viewers import Habits

BODY = bytes(range(4 * SLICE_BYTES - 10))
ON_LEAD, ON_PEER = ("e2", 0), ("e1", 1)
"""Each is an edge and the index of a server. The lead has only one stream."""
MIXED = ON_LEAD, ON_PEER, ON_LEAD, ON_LEAD


@contextlib.contextmanager
def stored_at(*places, policy="LRL"):
    """An origin whose content "0" has four slices, each on the given server or else on none."""
    with calm("an origin in slices", policy) as cluster:
        cluster.files.bodies["0"] = [BODY]
        cluster.view("0")
        settle(cluster)
        version = cluster.leaders[0].region.catalog.by_id["0"].version
        for edge in cluster.edges.values():
            edge.kill()
            edge.disk.clear()
        for place, (part, data) in zip(places, cluster.files.replicas("0"), strict=True):
            if place:
                part = part.model_copy(update={"edition": version})
                cluster.edges[place[0]].leave_on_disk(place[1], part, data)
        for edge in cluster.edges.values():
            edge.start()
        settle(cluster)
        cluster.world.reached.clear()
        yield cluster


def totals(cluster):
    """The requests and the bytes that the leader has counted, and the data center's bytes."""
    counters = cluster.leaders[0].region.counters
    return counters.requests, counters.bytes, cluster.center.service.stats()["sent_bytes"]


def growth(cluster, before):
    return tuple(now - then for now, then in zip(totals(cluster), before, strict=True))


def view_into_the_second_slice(cluster, habits=None):
    """Return a visit that has the first block of a slice from the peer, and not yet the second."""
    cluster.edges["e1"].host.servers[1].limiter = RateLimiter(40)
    visit = cluster.view("0", habits=habits)
    until(cluster, lambda: len(visit.body) > SLICE_BYTES)
    assert len(visit.body) < 2 * SLICE_BYTES
    return visit


def test_a_lead_with_one_stream_joins_its_own_slices_with_those_from_elsewhere():
    with stored_at(ON_LEAD, ON_PEER, ON_LEAD, None) as cluster:
        before, visit = totals(cluster), cluster.view("0")
        settle(cluster)
        assert visit.is_complete
        assert growth(cluster, before)[:2] == (1, len(BODY))
        hits = {name: e.edge.statistics.requests["served"] for name, e in cluster.edges.items()}
        assert hits == {"e1": 1, "e2": 2}


def test_an_edge_leads_although_no_edge_has_the_first_slice():
    with stored_at(None, ON_PEER, ON_PEER, ON_PEER) as cluster:
        before, visit = totals(cluster), cluster.view("0")
        settle(cluster)
        assert (visit.body, ticket_in(visit.urls[-1]).purpose) == (BODY, LEAD)
        assert growth(cluster, before)[:2] == (1, len(BODY))


@pytest.mark.parametrize("is_relayed", [False, True])
@pytest.mark.parametrize("how", ["killed", "frozen"])
def test_a_viewer_does_not_notice_a_peer_that_fails_within_a_slice(how, is_relayed):
    with stored_at(*MIXED) as cluster:
        before, peer = totals(cluster), cluster.edges["e1"]
        visit = view_into_the_second_slice(cluster, Habits(is_relayed=is_relayed))
        if how == "killed":
            peer.kill()
        else:
            peer.process.frozen_until = cluster.world.timeline.now + 4
        until(cluster, lambda: visit.is_complete, 3)
        assert growth(cluster, before)[2] == 2  # The data center has sent the second block alone.
        peer.start()
        settle(cluster)
        assert growth(cluster, before)[0] == 1


def test_a_lead_replaces_a_damaged_slice_of_its_own_on_the_way():
    with stored_at(ON_LEAD, ON_LEAD, ON_LEAD, ON_LEAD) as cluster:
        before = totals(cluster)
        for file in cluster.edges["e2"].content_files():
            file.data[content_in(file.data).size - 1] ^= 1
        visit = cluster.view("0")
        settle(cluster)
        assert visit.is_complete
        assert cluster.world.reached["dropped replicas"] == 4
        assert growth(cluster, before)[:2] == (1, len(BODY))


@pytest.mark.parametrize("after_pieces", range(6))
def test_a_paused_viewer_holds_no_stream_of_its_lead_or_of_a_peer(after_pieces):
    with stored_at(*MIXED) as cluster:
        before, pause = totals(cluster), Pause(after_pieces, 1.8)
        visit = cluster.view("0", habits=Habits(pause=pause))
        wait(cluster, 1.7)
        assert not visit.is_complete
        assert not any(edge.host.busy for edge in cluster.edges.values())
        settle(cluster)
        assert visit.is_complete
        assert cluster.world.reached["pauses in a led response"]
        assert growth(cluster, before)[2] == 0


def test_a_viewer_who_leaves_costs_the_origin_at_most_one_slice_more():
    with stored_at(ON_LEAD, None, None, None, policy="pull-through LRU") as cluster:
        before, cluster.files.read_seconds = totals(cluster), 0.1
        cluster.view("0", habits=Habits(leaves_early=True))
        settle(cluster)
        assert growth(cluster, before)[2] <= SLICE_BYTES


def test_a_led_response_goes_on_under_the_next_leader_which_counts_its_stream():
    with stored_at(*MIXED) as cluster:
        old, new = cluster.coordinators
        new.start()
        visit = view_into_the_second_slice(cluster)
        old.process.start(old.stop())
        until(cluster, lambda: new.region and "e2" in new.region.membership.nodes, 4)
        assert not visit.is_complete
        assert not new.region.membership.nodes["e2"].servers[0].has_free_stream
        settle(cluster)
        assert visit.is_complete


def test_the_next_leader_serves_the_stored_slices_without_the_data_center():
    with stored_at(*MIXED) as cluster:
        old, new = cluster.coordinators
        new.start()
        old.kill()
        settle(cluster)
        before, visit = totals(cluster), cluster.view("0")
        settle(cluster)
        assert visit.is_complete
        assert growth(cluster, before) == (1, len(BODY), 0)


def test_a_lead_that_no_coordinator_answers_takes_the_rest_from_the_data_center():
    with stored_at(*MIXED) as cluster, mock.patch.object(route_client, "_PATIENCE_SECONDS", 1):
        visit = view_into_the_second_slice(cluster)
        cluster.leaders[0].kill()
        until(cluster, lambda: visit.is_complete, 4)
        settle(cluster)


@pytest.mark.parametrize("is_relayed", [False, True])
@pytest.mark.parametrize("seconds_away", [0, 4, 12])
def test_a_response_waits_a_while_for_a_data_center_that_restarts(seconds_away, is_relayed):
    with stored_at(ON_LEAD, None, ON_LEAD, ON_LEAD) as cluster:
        cluster.files.read_seconds = 0.5
        visit = cluster.view("0", habits=Habits(is_relayed=is_relayed))
        until(cluster, lambda: cluster.center.service.stats()["open_streams"])
        cluster.center.process.kill()
        wait(cluster, seconds_away)
        cluster.center.restart()
        settle(cluster)
        assert visit.body == (BODY if seconds_away < 10 else BODY[:SLICE_BYTES])
        resumed = cluster.view("0", habits=Habits(range=f"{SLICE_BYTES}-"))
        settle(cluster)
        assert resumed.body == BODY[SLICE_BYTES:]


def test_a_response_whose_content_is_purged_on_the_way_is_cut_short():
    with stored_at(*MIXED) as cluster:
        visit = view_into_the_second_slice(cluster)
        cluster.purge(cluster.leaders[0], ["0"])
        settle(cluster)
        assert BODY.startswith(visit.body)
        assert not visit.is_complete


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("kind", CUT_KINDS)
def test_no_view_fails_in_a_crowd_that_outnumbers_the_streams(kind, policy):
    with calm(kind, policy) as cluster:
        visits, random = [], cluster.world.random
        for name in random.choices(list(cluster.files.bodies), k=25):
            habits = cluster.viewers.draw_habits()
            if not habits.pause or habits.pause.seconds < TIMEOUTS.idle_seconds:
                visits.append(cluster.view(name, habits=habits))
            wait(cluster, 0.1 * random.random())
        settle(cluster)
        assert [visit for visit in visits if not visit.is_complete] == []
