"""Single decisions of the rules beyond the paper's defaults."""

import numpy as np
import pytest

from cdn_core.engine import NOBODY, ORIGIN, THROUGH, Inventories, Move
from tests.engine.building import engine_with, serve

REAL = {"virtual_losses": False}


@pytest.mark.parametrize("seed", range(5))
def test_scarcity_matching_spares_the_last_holder_of_another_content(seed):
    engine = engine_with([[0, 1], [0, 2], [2, 3]], seed=seed, eviction="none", matching="scarcity")
    assert engine.request(0, 0)[0] == 1


def test_a_peer_copy_waits_for_a_holder_and_only_a_missing_content_comes_from_the_origin():
    engine = engine_with([[0], [1], [1]], contents=3, copy_source="peer", **REAL)
    engine.request(0, 0)
    assert engine.request(0, 0) == (NOBODY, ())
    (move,) = engine.release(0, 0, 1)
    assert move[1:] == ((1,), 0, 0, False)
    assert [(move.content, move.source) for move in engine.request(2, 1)[1]] == [(2, ORIGIN)]


@pytest.mark.parametrize(("restricted", "moves"), [(False, [Move(0, (0,), 1, NOBODY)]), (True, ())])
def test_the_restricted_victim_was_lost_before_the_content(restricted, moves):
    engine = engine_with([[0]], contents=2, restricted_victim=restricted, order=[1, 0], **REAL)
    assert engine.request(1, 0) == (NOBODY, moves)


def test_a_random_slot_need_not_be_the_victims():
    def victim(seed):
        engine = engine_with([[0, 1]], contents=3, seed=seed, random_slot=True, order=[0, 1, 2])
        return engine.request(2, 0)[1][0].victims[0]

    assert set(map(victim, range(20))) == {0, 1}


def test_eviction_counters_make_contents_take_turns():
    rule = {"eviction": "random", "eviction_counters": True, **REAL}
    engine = engine_with([[c] for c in range(6)] * 3, contents=12, **rule)
    victims = [engine.request(content, 0)[1][0].victims[0] for content in range(6, 12)]
    assert sorted(victims) == list(range(6))


@pytest.mark.parametrize(("rule", "victim"), [("lru", 0), ("lfu", 1)])
def test_a_server_evicts_by_its_own_use(rule, victim):
    engine = engine_with([[0, 1]], contents=3, eviction=rule)
    for content in (0, 0, 0, 1):
        serve(engine, content)
    assert serve(engine, 2) == [Move(0, (victim,), 2, NOBODY)]


def test_hashing_keeps_a_content_on_its_server_and_overflows_to_the_next():
    engine = engine_with([[]] * 8, contents=5, slots=2, eviction="lru", matching="hashing")
    (first,) = serve(engine, 3)
    assert engine.request(3, 0)[0] == first.server
    assert serve(engine, 3)[0].server != first.server
    engine.release(first.server, 3, 0)
    assert engine.request(3, 0)[0] == first.server


@pytest.mark.parametrize(("weight", "share"), [("streams", 3 / 4), ("storage", 1 / 5)])
def test_hashing_shares_contents_out_by_weight_and_moves_few_when_a_server_joins(weight, share):
    def homes(engine):
        moves = [engine.request(content, 0)[1][0] for content in range(2000)]
        for move in moves:
            engine.end_move(move.server, move.content, arrived=False)
        return np.array([move.server for move in moves])

    hashing = {"eviction": "lru", "matching": "hashing", "hash_weight": weight}
    engine = engine_with([[], []], 2000, [2000, 8000], streams=[3, 1], **hashing)
    before = homes(engine)
    assert (before == 0).mean() == pytest.approx(share, abs=0.04)  # Four standard errors.
    engine.join(2000, 1, Inventories.of([[]]))
    after = homes(engine)
    assert set(after[after != before]) == {2}


def test_a_miss_passes_through_a_free_stream_and_is_kept():
    engine = engine_with([[0], [1]], contents=3, eviction="lru", copy_source="through")
    engine.request(0, 0)
    assert engine.request(2, 0) == (NOBODY, [Move(1, (1,), 2, THROUGH, is_through=True)])
    assert engine.busy == 2
    assert engine.request(1, 0) == (NOBODY, ())


def test_a_large_content_evicts_as_many_as_it_takes_and_one_too_large_evicts_none():
    engine = engine_with([[0, 1, 2]], sizes=[30, 30, 30, 65, 101], slots=100, eviction="lru")
    assert serve(engine, 4) == ()
    assert serve(engine, 3) == [Move(0, (0, 1), 3, NOBODY)]


def test_a_holder_is_available_while_it_has_a_free_stream():
    engine = engine_with([[0, 1]], streams=3, eviction="none")
    assert [engine.request(content, 0)[0] for content in (0, 1, 0, 1)] == [0, 0, 0, NOBODY]


def test_myopic_keeps_the_most_recently_requested_contents_on_idle_servers():
    engine = engine_with([[0], [1], [2]], order=[1, 2, 0], eviction="myopic")
    assert engine.request(0, 0) == (0, [Move(1, victims=(1,), content=0, source=NOBODY)])


def test_the_preset_evicts_no_content_in_demand_for_a_single_request():
    engine = engine_with([[0], [1]], contents=50, preset="recommended")
    for step in range(400):
        serve(engine, step % 2, step / 5)
    assert not any(serve(engine, content, 80) for content in range(2, 50))
    moves = [move for step in range(200) for move in serve(engine, 7, 81 + step / 5)]
    assert (moves[0].content, moves[0].source) == (7, THROUGH)
