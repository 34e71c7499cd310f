"""How the API sums up the stored slices of a content."""

import numpy as np
import pytest

from coordinator.api.content_reports import MAX_PARTS, held_parts


def parts_of(replicas, size=None):
    """`replicas` has a number for each slice of 10 bytes."""
    size, replicas = size or 10 * len(replicas), np.array(replicas)
    parts = held_parts(size, 10, 10 * np.arange(len(replicas)), replicas)
    return [(part.start, part.stop, part.stored_bytes, part.replicas) for part in parts]


def test_neighbours_with_equally_many_replicas_make_one_part():
    expected = [(0, 20, 20, 3), (20, 30, 10, 1), (40, 55, 15, 1)]
    assert parts_of([3, 3, 1, 0, 1, 1], size=55) == expected
    assert parts_of([0, 0]) == []


def test_parts_are_exact_up_to_their_limit():
    assert parts_of([1, 0] * MAX_PARTS) == [(20 * i, 20 * i + 10, 10, 1) for i in range(MAX_PARTS)]


@pytest.mark.parametrize("slices", [2 * MAX_PARTS + 1, 6000, 2**20])
def test_a_scattered_content_has_few_parts_that_still_add_up(slices):
    replicas = np.random.default_rng(1).integers(4, size=slices)
    parts = parts_of(replicas)
    assert MAX_PARTS / 2 < len(parts) <= MAX_PARTS
    assert sum(stored for _, _, stored, _ in parts) == 10 * np.count_nonzero(replicas)
    for start, stop, stored, fewest in parts:
        within = replicas[start // 10 : stop // 10]
        assert (stored, fewest) == (10 * np.count_nonzero(within), within[within > 0].min())
        assert within[0] and within[-1]
