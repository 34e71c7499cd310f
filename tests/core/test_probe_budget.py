import random

import pytest

from cdn_core.protocol.contents import Content
from coordinator.catalog.catalog import Entry
from coordinator.invited import probe_budget


@pytest.mark.parametrize("size", [1, 16_384, 300_000, 10**7, 10**9])
def test_probes_keep_to_their_share_and_reach_every_part(size, monkeypatch):
    monkeypatch.setattr(probe_budget, "chance", random.Random(1))
    entry, budget, probes = (
        Entry(Content(id="a", size=size, digest="", type=""), "a"),
        probe_budget.ProbeBudget(),
        [],
    )
    first = probe_budget.FIRST_LONG_BYTES + probe_budget.FIRST_SHORT_BYTES
    for count in range(1, 3001):
        budget.earn(size)
        probes.append(budget.choose(entry, 0, probe_budget.LONGEST_BYTES))
        budget.pay(probes[-1])
        assert budget.spent <= first + count * (
            probe_budget.SHARE * size + probe_budget.LEAST_BYTES
        )
    late = probes[1000:]
    assert all(0 <= each.start < each.stop <= size and each.cost for each in probes)
    assert {10 * each.start // size for each in late} == set(range(min(size, 10)))
    assert any(each.range is None for each in late)
