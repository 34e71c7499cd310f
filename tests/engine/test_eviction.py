from collections import Counter

import pytest
from scipy import stats

from cdn_core.engine import NOBODY, Move
from tests.engine.building import engine_with


def test_a_request_picks_uniformly_among_idle_holders():
    engine = engine_with([[0]] * 30, eviction="none")
    for s in range(26):
        engine.resume_service(s, 0)
    picks = Counter()
    for _ in range(4000):
        server, _ = engine.request(0, 0)
        picks[server] += 1
        engine.release(server, 0, 0)
    assert sorted(picks) == [26, 27, 28, 29]
    assert stats.chisquare(list(picks.values())).pvalue > 1e-3


def test_a_static_policy_moves_nothing():
    assert engine_with([[0]], contents=2, eviction="none").request(1, 0) == (NOBODY, ())


def test_lrl_evicts_the_least_recently_lost_content_that_is_available():
    engine = engine_with([[0], [1], [2]], contents=4, order=[1, 2, 3, 0])
    engine.resume_service(1, 1)
    assert engine.request(3, 0) == (NOBODY, [Move(2, victims=(2,), content=3, source=NOBODY)])
    assert engine.column("lost_at").argsort().tolist() == [1, 2, 0, 3]
    engine.release(1, 1, 0)
    assert engine.request(2, 0)[1] == [Move(1, victims=(1,), content=2, source=NOBODY)]


def test_a_replica_counts_only_once_it_has_arrived():
    engine = engine_with([[0]], contents=2)
    engine.request(1, 0)
    assert engine.available().tolist() == [0, 0]
    engine.end_move(0, 1, arrived=True)
    assert engine.available().tolist() == [0, 1]


def test_a_free_slot_is_used_before_anything_is_evicted():
    engine = engine_with([[0, 1], [0]], contents=3)
    assert engine.request(2, 0)[1] == [Move(1, victims=(), content=2, source=NOBODY)]


@pytest.mark.parametrize(("time_constant", "victim"), [(1000, 1), (1, 0)])
def test_lfl_weighs_old_losses_by_its_time_constant(time_constant, victim):
    engine = engine_with([[0], [1]], contents=3, eviction="lfl", lfl_time_constant=time_constant)
    engine.resume_service(0, 0)
    engine.resume_service(1, 1)
    for content, time in [(0, 1), (0, 2), (0, 3), (1, 10)]:
        engine.request(content, time)
    engine.release(0, 0, 11)
    engine.release(1, 1, 11)
    assert engine.request(2, 12)[1][0].victims == (victim,)


def test_random_is_uniform_over_contents_not_over_replicas():
    victims = Counter(
        engine_with([[0]] * 8 + [[1], [2]], 4, seed=seed, eviction="random").request(3, 0)[1][0][1]
        for seed in range(600)
    )
    assert stats.chisquare([victims[c,] for c in range(3)]).pvalue > 1e-3
