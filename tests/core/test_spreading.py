"""The choice of servers for a preload."""

from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from coordinator.preloading.spreading import Need, spread


def slices(count, pinned=(), holders=()):
    return [Need("film", 10, pinned, holders)] * count


def test_neighbouring_slices_and_equally_spaced_ones_get_different_servers():
    plan = [each[0] for each in spread(slices(64), 1, dict.fromkeys(range(16), 1000))]
    assert all(len({*plan[at : at + 15]}) == 15 for at in range(50))
    assert len({*plan[::8]}) == 8 and set(Counter(plan).values()) == {4}


def test_replicas_that_exist_are_used_unless_they_crowd_one_server():
    rooms = dict.fromkeys(range(8), 1000)
    assert spread(slices(1, holders=[5]), 1, rooms) == [[5]]
    assert spread(slices(1, pinned=[2, 3], holders=[5]), 2, rooms) == [[]]
    used = Counter(each[0] for each in spread(slices(32, holders=[5]), 1, rooms))
    assert len(used) == 8 and used[5] < 16


@given(st.lists(st.integers(0, 12), min_size=1, max_size=6), st.integers(1, 12), st.integers(1, 4))
def test_equal_slices_are_refused_only_if_no_placement_exists(slots, count, replicas):
    rooms = {server: 10 * each + 9 for server, each in enumerate(slots)}
    plan = spread(slices(count), replicas, rooms)
    assert (plan is not None) == (sum(min(each, count) for each in slots) >= count * replicas)
    if plan:
        assert all(len(set(each)) == len(each) == replicas for each in plan)
        used = Counter(server for each in plan for server in each)
        assert all(used[server] <= slots[server] for server in used)
