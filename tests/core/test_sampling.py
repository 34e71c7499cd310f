import random

import pytest

from coordinator.guests import sampling
from coordinator.routing.entries import Entry


@pytest.mark.parametrize("size", [1, 16_384, 300_000, 10**7, 10**9])
def test_probes_keep_to_their_share_and_reach_every_part(size, monkeypatch):
    monkeypatch.setattr(sampling, "chance", random.Random(1))
    entry, allowance, probes = Entry(0, None, size, "", "", "", 0), sampling.Allowance(), []
    first = sampling.FIRST_LONG_BYTES + sampling.FIRST_SHORT_BYTES
    for count in range(1, 3001):
        allowance.earn(size)
        probes.append(allowance.choose(entry, 0, sampling.LONGEST_BYTES))
        allowance.pay(probes[-1])
        assert allowance.spent <= first + count * (sampling.SHARE * size + sampling.LEAST_BYTES)
    late = probes[1000:]
    assert all(0 <= each.start < each.stop <= size and each.cost for each in probes)
    assert {10 * each.start // size for each in late} == set(range(min(size, 10)))
    assert any(each.range is None for each in late)
