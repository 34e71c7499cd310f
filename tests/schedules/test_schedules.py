"""The schedules hold, reach what they should, can be replayed, and would notice a fault."""

import itertools
import os
import subprocess
import sys
from collections import Counter

import pytest

from cdn_core.protocol.urls import CONTENT
from cdn_core.serving.failover import Failover
from cdn_core.serving.holder import Holder
from cdn_core.storage import blocks
from cdn_core.storage.source import ShiftedSource
from coordinator.routing.releases import Releases
from coordinator.routing.replication import Replicator
from edge_server import streams
from edge_server.serving import EdgeHolder
from edge_server.storage import disk_cache
from edge_server.streams import Stream
from tests.schedules import schedule
from tests.schedules.cluster import CUT_KINDS, KINDS, POLICIES, ZONED_KINDS, Cluster
from tests.schedules.faults import Faults
from tests.schedules.schedule import Setting, run

SEEDS = range(300)
MOST_TRIES = 1000
"""Each planted fault shows in over 2% of the schedules, so that no luck is needed to find it."""


@pytest.fixture(scope="module")
def outcomes():
    return [run(seed) for seed in SEEDS]


def test_no_schedule_breaks_an_invariant(outcomes):
    broken = [str(outcome) for outcome in outcomes if outcome.violation]
    assert not broken, "\n".join(broken)


def test_the_schedules_reach_what_they_are_meant_to_try(outcomes):
    """Each floor is at most half of that thing's share in a long run."""
    schedules = Counter(name for each in outcomes for name in +each.reached)
    floors = dict.fromkeys(("copies", "hits", "hits once settled"), 0.4)
    floors |= dict.fromkeys((*POLICIES, "evictions", "pulls through"), 0.12)
    floors |= dict.fromkeys((*KINDS, "LEAD tickets"), 0.06)
    floors |= dict.fromkeys(("bodies from an exclusive zone", "outsiders sent on"), 0.02)
    floors |= {f"slices from {each}": 0.05 for each in ("the lead", "a peer", "the data center")}
    floors |= dict.fromkeys(("pulls through on a lead", "pauses in a led response"), 0.04)
    floors["peers that fail within a slice"] = 0.01
    floors |= dict.fromkeys(("pulls through from a peer", "failovers in a led response"), 0.003)
    floors |= dict.fromkeys(("failed copies", "repeated messages"), 0.12)
    floors |= dict.fromkeys(("purges", "failovers", "dropped replicas", "lost frames"), 0.03)
    floors |= dict.fromkeys(("new terms", "peer uploads"), 0.02)
    floors |= dict.fromkeys(("relayed bodies", "bodies for late viewers"), 0.2)
    floors |= dict.fromkeys(("bodies at a reused URL", "redirects onwards"), 0.1)
    floors |= dict.fromkeys(("reroutes after a pause", "fills that fail while followed"), 0.04)
    floors |= dict.fromkeys(("reroutes after a failure", "hits on a fill"), 0.02)
    floors |= dict.fromkeys(("fills evicted while followed", "corrupted copies"), 0.01)
    floors["views at a follower"] = 0.015
    floors["views with two leaders"] = 0.003
    assert not [name for name, share in floors.items() if schedules[name] < share * len(SEEDS)]


def test_a_failure_names_the_command_that_replays_it_in_any_process(monkeypatch):
    for seed in itertools.islice(long_ones_with_an_origin(), 20):
        outcome = run(seed, trace := [])
        if len(trace) > 50:
            break
    assert outcome.reached == run(seed).reached
    _, *arguments = str(outcome).partition("replay it with: ")[2].split()
    other_hashes = "2" if os.environ.get("PYTHONHASHSEED") == "1" else "1"
    monkeypatch.setenv("PYTHONHASHSEED", other_hashes)
    printed = subprocess.check_output([sys.executable, *arguments], text=True, timeout=300)
    assert len(trace) > 50
    assert printed.splitlines() == [*trace, "no invariant was broken"]


def test_a_lease_that_is_freed_early_exceeds_the_streams(monkeypatch):
    reclaim = Releases.reclaim

    def too_soon(releases, node, pong):
        reclaim(releases, node, pong.model_copy(update={"busy": [], "now": pong.now + 1000}))

    monkeypatch.setattr(Releases, "reclaim", too_soon)
    assert_noticed("streams", "finds all streams")


def test_an_eviction_that_is_not_sent_exceeds_the_storage(monkeypatch):
    monkeypatch.setattr(Replicator, "_evict", lambda *arguments: None)
    assert_noticed("storage", "has no room")


@pytest.mark.parametrize("sign", ["is taken to store", "a viewer was sent to"])
def test_a_failed_copy_that_is_counted_misleads_the_records_and_then_a_viewer(monkeypatch, sign):
    on_copied = Replicator.on_copied
    monkeypatch.setattr(
        Replicator, "on_copied", lambda *about, arrived: on_copied(*about, arrived=True)
    )
    if "viewer" in sign:
        monkeypatch.setattr(Cluster, "check_records", lambda cluster: None)
    assert_noticed("content", sign)


def test_an_unclaimed_ticket_that_is_never_reclaimed_keeps_the_cluster_from_rest(monkeypatch):
    monkeypatch.setattr(Releases, "reclaim", lambda *arguments: None)
    assert_noticed("settling", "no rest")


@pytest.mark.parametrize("sign", ["twice", "redirected 3 times"])
def test_a_holder_that_sends_a_late_viewer_back_repeats_a_url_or_adds_one(monkeypatch, sign):
    async def send_back(holder, viewer):
        coordinator = holder.routes(viewer.target.region).coordinator()
        viewer.writer.redirect(f"{coordinator}{CONTENT}{viewer.target.spelled}")

    monkeypatch.setattr(Holder, "find_route", send_back)
    assert_noticed("redirects", sign)


def test_an_exclusive_edge_that_passes_on_any_route_serves_an_outsider(monkeypatch):
    monkeypatch.setattr(EdgeHolder, "exclusive_zone", None)
    assert_noticed("zones", "an outsider", ZONED_KINDS)


def test_a_rest_that_starts_at_the_wrong_offset_is_no_version(monkeypatch):
    next_leg = Failover.next_leg

    async def one_byte_early(failover, head, offset, error):
        leg = await next_leg(failover, head, offset, error)
        read = leg.source.read
        leg.source.read = lambda at, most: read(max(at - 1, 0), most)
        return leg

    monkeypatch.setattr(Failover, "next_leg", one_byte_early)
    assert_noticed("bytes", "no version")


def test_a_slice_that_is_read_at_the_wrong_offset_is_no_version(monkeypatch):
    class OneByteEarly(ShiftedSource):
        async def read(self, offset, most):
            return await super().read(max(offset - 1, self._start), most)

    monkeypatch.setattr(streams, "ShiftedSource", OneByteEarly)
    assert_noticed("bytes", "no version", CUT_KINDS)


def test_a_lead_that_keeps_its_stream_keeps_the_cluster_from_rest(monkeypatch):
    release = Stream.release

    def unless_it_has_led(stream, *about):
        if not stream._slice_ended:
            release(stream, *about)

    monkeypatch.setattr(Stream, "release", unless_it_has_led)
    assert_noticed("settling", "no rest", CUT_KINDS)


def test_a_lead_that_takes_another_stream_for_its_own_slice_exceeds_the_streams(monkeypatch):
    claim = EdgeHolder.claim
    monkeypatch.setattr(EdgeHolder, "claim", lambda *arguments: claim(*arguments[:3]))
    assert_noticed("streams", "finds all streams", CUT_KINDS)


def test_a_block_that_is_not_checked_lets_damage_reach_a_viewer(monkeypatch):
    monkeypatch.setattr(blocks, "crc32", lambda *arguments: 0)
    monkeypatch.setattr(schedule, "SMALL", [Faults.damage_replicas])
    assert_noticed("bytes", "no version")


def test_a_stream_that_an_edge_does_not_free_exceeds_the_streams(monkeypatch):
    release = Stream.release

    def unless_abandoned(stream, ending, *rest):
        stream._is_taken &= ending != "abandoned"
        release(stream, ending, *rest)

    monkeypatch.setattr(Stream, "release", unless_abandoned)
    assert_noticed("streams", "finds all streams")


def test_an_eviction_that_leaves_its_bytes_on_the_disk_is_noticed(monkeypatch):
    unlink = disk_cache._unlink
    monkeypatch.setattr(disk_cache, "_unlink", lambda *paths: unlink(*paths[:1]))
    assert_noticed("storage", "off the record")


def test_an_error_that_a_handler_only_logs_ends_the_schedule(monkeypatch):
    monkeypatch.setattr(Failover, "next_leg", None)
    assert_noticed("error", "a request failed")


def long_ones_with_an_origin():
    settings = ((seed, Setting.of(seed)) for seed in itertools.count())
    return (seed for seed, each in settings if each.is_long and "origin" in each.kind)


def assert_noticed(invariant, sign, kinds=KINDS):
    """Some schedule must break this invariant in this way, whatever the others break first."""
    seeds = (seed for seed in itertools.count() if Setting.of(seed).kind in kinds)
    broken = filter(None, (run(seed).violation for seed in itertools.islice(seeds, MOST_TRIES)))
    assert any(each.invariant == invariant and sign in str(each) for each in broken)
