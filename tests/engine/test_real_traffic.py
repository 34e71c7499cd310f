"""The recommended preset under floods, crawlers and short-lived demand, and on unequal servers."""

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


@pytest.mark.parametrize("streams", [4, 4000])
def test_a_content_is_kept_for_the_few_requests_that_soon_follow_its_first(cache, streams):
    """Contents that are asked for every 600 requests would gladly take all of the storage."""
    cache.join(1, 100 * MB, streams)
    regulars, missed = [cache.add() for _ in range(200)], 0
    for i in range(3000):
        cache.get(regulars[i % 200])
        cache.get(newest := cache.add())
        before = cache.origin_bytes
        cache.get(max(newest - 5, 0))
        missed += i >= 1000 and cache.origin_bytes > before
    assert missed <= 20


def test_new_contents_replace_each_other_while_they_lack_the_credit_to_evict_old_ones(cache):
    cache.join(1, 100 * MB, 256)
    for content in [cache.add(30 * MB) for _ in range(3)] * 2:
        cache.get(content)
    missed = 0
    for i in range(2000):
        cache.get(newest := cache.add(MB // 4))
        if i % 10 == 9:
            before = cache.origin_bytes
            cache.get(newest - 3)
            missed += cache.origin_bytes > before
    assert missed <= 5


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
