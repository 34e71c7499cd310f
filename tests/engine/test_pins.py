"""No policy evicts a pinned replica, and every policy goes on adapting around the pins."""

from pathlib import Path

import pytest

from cdn_core.engine import ORIGIN, Move
from tests.engine.building import engine_with, serve

EVICTIONS = ["random", "lrl", "lfl", "lru", "lfu", "sieve", "s3-fifo", "myopic", "value"]
USERS_POLICY = {"eviction": "lru", "file": str(Path(__file__).parents[2] / "docs/second_chance.py")}


@pytest.mark.parametrize("policy", [*({"eviction": name} for name in EVICTIONS), USERS_POLICY])
def test_a_server_that_is_mostly_pinned_adapts_with_the_rest(policy):
    engine = engine_with([range(40)], contents=100, order=list(range(100)), **policy)
    for content in range(38):
        engine.pin(0, content)
    for step in range(600):
        serve(engine, 50 + step // 100 * 2 + step % 2, step)
    held = set(engine.inventory(0))
    assert held > set(range(38))
    assert held.isdisjoint({38, 39})


def test_a_replica_that_is_unpinned_is_a_victim_again():
    engine = engine_with([[0]], contents=2, eviction="lrl")
    engine.pin(0, 0)
    assert not serve(engine, 1)
    engine.pin(0, 0, is_pinned=False)
    assert serve(engine, 1) == [Move(0, (0,), 1, ORIGIN)]


def test_a_placed_copy_evicts_by_the_policys_rule_and_passes_over_pins():
    engine = engine_with([[0, 1, 2], [3]], eviction="lru")
    engine.pin(0, 0)
    assert engine.place(0, 3, 1) == [Move(0, (1,), 3, 1)]
    assert engine.busy_streams(1) == 1
