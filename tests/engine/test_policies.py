"""Single decisions of the rules beyond the paper's defaults."""

import pytest

from cdn_core.engine import NOBODY, Move
from cdn_core.errors import InputError
from tests.engine.building import engine_with, set_lrl_order

REAL = {"virtual_losses": False}


def serve(engine, content, now=0):
    """One request, from start to end, with the copies that it causes."""
    server, moves = engine.request(content, now)
    for move in moves:
        engine.end_move(move.server, move.content, arrived=True)
    for busy in {server, *(move.source for move in moves)} - {NOBODY}:
        engine.release(busy, now)
    return moves


@pytest.mark.parametrize("seed", range(5))
def test_scarcity_matching_spares_the_last_holder_of_another_content(seed):
    engine = engine_with([[0, 1], [0, 2], [2, 3]], seed=seed, eviction="none", matching="scarcity")
    assert engine.request(0, 0)[0] == 1


def test_a_peer_copy_waits_for_a_holder_and_only_a_missing_content_comes_from_the_origin():
    engine = engine_with([[0], [1], [1]], contents=3, copy_source="peer", **REAL)
    engine.request(0, 0)
    assert engine.request(0, 0) == (NOBODY, ())
    (move,) = engine.release(0, 1)
    assert move[1:] == (1, 0, 0)
    assert engine.request(2, 1)[1][0].source == NOBODY


@pytest.mark.parametrize(("restricted", "moves"), [(False, 1), (True, 0)])
def test_the_restricted_victim_was_lost_before_the_content(restricted, moves):
    engine = engine_with([[0]], contents=2, restricted_victim=restricted, **REAL)
    set_lrl_order(engine, [1, 0])
    assert len(engine.request(1, 0)[1]) == moves


def test_a_random_slot_need_not_be_the_victims():
    def victim(seed):
        engine = engine_with([[0, 1]], contents=3, seed=seed, random_slot=True)
        set_lrl_order(engine, [0, 1, 2])
        return engine.request(2, 0)[1][0].victim

    assert set(map(victim, range(20))) == {0, 1}


def test_eviction_counters_make_contents_take_turns():
    rule = {"eviction": "random", "eviction_counters": True, **REAL}
    engine = engine_with([[c] for c in range(6)] * 3, contents=12, **rule)
    victims = [engine.request(content, 0)[1][0].victim for content in range(6, 12)]
    assert sorted(victims) == list(range(6))


@pytest.mark.parametrize(("rule", "victim"), [("lru", 0), ("lfu", 1)])
def test_a_server_evicts_by_its_own_use(rule, victim):
    engine = engine_with([[0, 1]], contents=3, eviction=rule)
    for content in (0, 0, 0, 1):
        serve(engine, content)
    assert serve(engine, 2) == [Move(0, victim, 2, NOBODY)]


def test_hashing_keeps_a_content_on_its_server_and_overflows_to_the_next():
    engine = engine_with([[]] * 8, contents=5, slots=2, eviction="lru", matching="hashing")
    (first,) = serve(engine, 3)
    assert engine.request(3, 0)[0] == first.server
    assert serve(engine, 3)[0].server == (first.server + 1) % 8
    engine.release(first.server, 0)
    assert engine.request(3, 0)[0] == first.server


def test_myopic_keeps_the_most_recently_requested_contents_on_idle_servers():
    engine = engine_with([[0], [1], [2]], eviction="myopic")
    engine.column("asked_at")[:] = [-1, -3, -2]
    assert engine.request(0, 0) == (0, [Move(1, victim=1, content=0, source=NOBODY)])


def test_the_preset_admits_no_content_for_a_single_request():
    engine = engine_with([[0], [1]] * 5, contents=50, preset="recommended")
    for step in range(400):
        serve(engine, step % 2, step / 5)
    assert not any(serve(engine, content, 80) for content in range(2, 50))
    assert any(serve(engine, 7, 81 + step / 5) for step in range(100))


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("def other(c): return 0", "no function 'rule'"),
        ("def rule(c): return c.colour", "cannot compile"),
        ("import nothing_here", "failed to load"),
    ],
)
def test_a_bad_custom_rule_is_named(tmp_path, code, cause):
    (tmp_path / "mine.py").write_text(code)
    with pytest.raises(InputError, match=cause):
        engine_with([[0]], eviction="custom", rule=f"{tmp_path}/mine.py:rule")
