"""A lead sends a whole response on one stream, and keeps slices together while that is cheap."""

import pytest

from cdn_core.engine import NOBODY, THROUGH, Move
from tests.engine.building import engine_with

POLICIES = [
    {"preset": "recommended"},
    {"eviction": "lru", "copy_source": "through"},
    {"eviction": "lru", "matching": "hashing", "copy_source": "through"},
    {"eviction": "lrl", "copy_source": "through"},
]
every_policy = pytest.mark.parametrize("policy", POLICIES, ids=lambda keys: "-".join(keys.values()))


def watch(engine, slices, size):
    """Play one response, and return how many of its slices came from the origin."""
    lead, losses = NOBODY, engine.losses
    for content in slices:
        offset = size * (content - slices[0])
        server, moves = engine.request(
            content, 0, lead=lead, offset=offset, has_more=content < slices[-1]
        )
        for move in moves:
            engine.end_move(move.server, move.content, arrived=True)
            server = move.server if move.is_through else server
            if move.source >= 0:
                engine.release(move.source, None, 0)
        if lead == NOBODY:
            lead = engine.take_lead(content) if server == NOBODY else server
        elif server not in (lead, NOBODY):
            engine.release(server, content, 0)
    engine.release(lead, slices[0], 0)
    assert engine.streams_in_use == 0
    return engine.losses - losses


def test_a_full_lead_serves_its_own_replica_without_another_stream():
    engine = engine_with([[0, 1], [1]], eviction="none")
    assert engine.request(0, 0)[0] == 0
    assert engine.request(1, 0, lead=0) == (0, ())
    assert (engine.streams_in_use, engine.column("requests")[1]) == (1, 1)


def test_a_slice_from_a_peer_takes_a_stream_on_the_peer():
    engine = engine_with([[0], [1]], eviction="none")
    engine.request(0, 0)
    assert engine.request(1, 0, lead=0) == (1, ())
    assert engine.request(1, 0, lead=0) == (NOBODY, ())


@every_policy
def test_a_full_lead_pulls_a_slice_through_on_its_one_stream(policy):
    engine = engine_with([[0]], sizes=[10] * 50, slots=400, **policy)
    engine.request(0, 0)
    assert engine.request(1, 0, lead=0, offset=10) == (NOBODY, [Move(0, (), 1, THROUGH, True)])
    assert engine.streams_in_use == 1


@every_policy
def test_a_content_three_times_any_server_is_fetched_once_and_begins_on_its_lead(policy):
    engine = engine_with([[]] * 8, sizes=[10] * 120, slots=400, streams=2, **policy)
    assert [watch(engine, range(120), 10) for _ in range(3)] == [120, 0, 0]
    assert len({engine.holding(content)[0] for content in range(10)}) == 1


@every_policy
def test_free_room_elsewhere_comes_before_an_eviction_on_the_lead(policy):
    engine = engine_with([range(8), []], sizes=[10] * 50, slots=80, **policy)
    engine.request(0, 0)
    assert engine.request(9, 0, lead=0, offset=10)[1] == [Move(1, (), 9, THROUGH, True)]


def test_a_busy_fleet_spares_no_stream_for_a_lead_that_lacks_the_first_slice():
    engine = engine_with([[0], [1]], streams=10, eviction="none")
    while engine.take_lead(0) != NOBODY:
        pass
    assert engine.streams_in_use == 17


def test_a_new_lead_is_the_least_loaded_server_until_all_are_full():
    engine = engine_with([[0], [1]], streams=2, eviction="none")
    engine.request(0, 0)
    assert engine.take_lead(0) == 1
    assert sorted(engine.take_lead(0) for _ in range(3)) == [NOBODY, 0, 1]
    assert engine.column("in_service")[0] == 4
