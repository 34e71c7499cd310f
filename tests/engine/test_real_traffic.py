"""The recommended preset under floods and crawlers, and on servers of unequal speed."""

import pytest

from tests.engine.cache import MB, Cache

HOME, GIGABIT = 2_500_000, 125_000_000


@pytest.fixture(params=range(2))
def cache(request):
    return Cache(seed=request.param)


@pytest.mark.parametrize("flooded", [1, 100])
def test_ranged_contents_are_stored_again_after_a_flood(cache, flooded):
    cache.join(4, 2000 * MB, 256)
    contents = [cache.add(10_000) for _ in range(flooded)]
    for i in range(20_000):
        cache.get(contents[i % flooded], after=1 / 5000, lasts=2)
    cache.wait(2)
    cache.origin_bytes, film = 0, cache.add(50 * MB)
    for _ in range(300):
        cache.get(film, MB)
    assert cache.engine.holding(film)
    assert cache.origin_bytes <= 70 * MB


@pytest.mark.parametrize("fleet", [(4, 40 * MB, 256), (16, 10 * MB, 4)])
@pytest.mark.parametrize("views", [2, 3])
def test_a_crawler_leaves_the_hot_contents_stored(cache, fleet, views):
    cache.join(*fleet)
    hot = [cache.add() for _ in range(135)]
    for content in hot * views:
        cache.get(content)
    assert all(map(cache.engine.holding, hot))
    for _ in range(3000):
        cache.get(cache.add(), after=0.002)
    assert sum(not cache.engine.holding(content) for content in hot) <= 2


def test_new_contents_that_find_an_audience_are_still_stored_at_once(cache):
    cache.join(4, 100 * MB, 256)
    for _ in range(1500):
        newest = cache.add()
        for age in (0, 1, 2, 3, 5, 8, 12, 17, 23, 30):
            cache.get(max(newest - age, 0))
    assert cache.origin_bytes <= 1.1 * 1500 * MB


@pytest.mark.parametrize("homes", [4, 200])
def test_viewers_get_the_faster_server_from_the_start(cache, homes):
    cache.join(homes, 2000 * MB, 4, HOME)
    (fast,) = cache.join(1, 500 * MB, 200, GIGABIT)
    contents = [cache.add() for _ in range(10)]
    assert [cache.get(content) for content in contents * 4] == [fast] * 40
    assert cache.origin_bytes == 10 * MB


@pytest.mark.parametrize(("budget", "views"), [(0.01, 35), (0, 0)])
def test_a_faster_server_that_joins_later_is_filled_by_its_peers(budget, views):
    cache = Cache(seed=0, copy_budget=budget)
    cache.join(20, 2000 * MB, 4, HOME)
    contents = [cache.add() for _ in range(5)]
    for content in contents * 3:
        cache.get(content)
    (fast,) = cache.join(1, 500 * MB, 200, GIGABIT)
    assert [cache.get(content) for content in contents * 8].count(fast) == views
    assert cache.origin_bytes == 5 * MB


def test_a_full_fast_server_makes_room_for_a_hot_content(cache):
    cache.join(4, 2000 * MB, 4, HOME)
    (fast,) = cache.join(1, 5 * MB, 200, GIGABIT)
    for _ in range(5):
        assert cache.get(cache.add()) == fast
    hot = cache.add()
    assert [cache.get(hot) for _ in range(300)][-100:] == [fast] * 100


def test_a_fast_server_that_is_busy_leaves_viewers_to_idle_homes(cache):
    (home,) = cache.join(1, 2000 * MB, 4, HOME)
    content = cache.add()
    cache.get(content)
    (fast,) = cache.join(1, 2000 * MB, 200, GIGABIT)
    for _ in range(10):
        cache.get(content)
    servers = [cache.get(content, lasts=100) for _ in range(204)]
    assert servers[:25] == [fast] * 25
    assert (servers.count(fast), servers.count(home)) == (200, 4)
