"""The schedules hold, reach what they should, can be replayed, and would notice a fault."""

import itertools
import os
import subprocess
import sys
from collections import Counter

import pytest

from coordinator.catalog.version_table import OpenEntries
from coordinator.routing.replication import Mover
from coordinator.routing.router import Router
from coordinator.service import Coordinator
from tests.schedules.cluster import KINDS, POLICIES, Cluster
from tests.schedules.schedule import Setting, run

SEEDS = range(300)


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
    floors |= dict.fromkeys((*KINDS, *POLICIES, "evictions", "pulls through"), 0.12)
    floors |= dict.fromkeys(("failed copies", "repeated messages"), 0.12)
    floors |= dict.fromkeys(("purges", "failovers", "dropped replicas", "lost frames"), 0.03)
    floors |= dict.fromkeys(("new terms", "peer uploads"), 0.02)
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
    reclaim = Router.reclaim

    def too_soon(router, node, pong):
        reclaim(router, node, pong.model_copy(update={"busy": [], "now": pong.now + 1000}))

    monkeypatch.setattr(Router, "reclaim", too_soon)
    assert "finds all streams" in first_break_of("streams")


def test_an_eviction_that_is_not_sent_exceeds_the_storage(monkeypatch):
    monkeypatch.setattr(Mover, "_evict", lambda *arguments: None)
    assert "needs" in first_break_of("storage")


@pytest.mark.parametrize("sign", ["is taken to store", "a viewer was sent to"])
def test_a_failed_copy_that_is_counted_misleads_the_books_and_then_a_viewer(monkeypatch, sign):
    on_copied = Mover.on_copied
    monkeypatch.setattr(Mover, "on_copied", lambda *about, arrived: on_copied(*about, arrived=True))
    if "viewer" in sign:
        monkeypatch.setattr(Cluster, "check_books", lambda cluster: None)
    assert sign in first_break_of("content")


def test_a_purge_that_is_not_saved_comes_back(monkeypatch):
    add_changes = OpenEntries.add_changes

    def without_removals(entries, changes, most):
        add_changes(entries, changes, most)
        changes.dropped_contents, changes.clears_contents = [], False

    monkeypatch.setattr(OpenEntries, "add_changes", without_removals)
    assert "after its purge" in first_break_of("purge", long_ones_with_an_origin())


def test_a_deposed_leader_that_has_no_doubts_serves_what_was_purged(monkeypatch):
    monkeypatch.setattr(Coordinator, "surely_leads", True)
    assert "after its purge" in first_break_of("purge", long_ones_with_an_origin())


def test_an_unclaimed_ticket_that_is_never_reclaimed_keeps_the_cluster_from_rest(monkeypatch):
    monkeypatch.setattr(Router, "reclaim", lambda *arguments: None)
    assert "no rest" in first_break_of("settling")


def long_ones_with_an_origin():
    settings = ((seed, Setting.of(seed)) for seed in itertools.count())
    return (seed for seed, each in settings if each.is_long and "origin" in each.kind)


def first_break_of(invariant, seeds=None):
    for seed in itertools.islice(seeds or itertools.count(), 1000):
        if (violation := run(seed).violation) and violation.invariant == invariant:
            return str(violation)
    pytest.fail(f"no schedule broke {invariant}")
