"""The search beside an exhaustive one. tests/system/test_plans.py does that on real replays."""

import itertools
import math

import numpy as np
import pytest

from cdn_core.workload.demand import load_demand
from cdn_core.workload.slicing import slice_demand
from edgecdn.planner.inputs import Goal, PlanInputs
from edgecdn.planner.search import coarsening
from edgecdn.planner.search.fleet_search import FleetSearch
from edgecdn.planner.search.sampling import sample_of
from edgecdn.planner.server_options import load_server_options
from edgecdn.planner.tariff import Tariff, Tier, Usage
from tests.planner.logs import START, server, server_options, write_log


@pytest.mark.parametrize("seed", range(12))
def test_the_search_finds_the_best_mix_of_storage_and_streams(seed):
    """The offload is limited by whichever is scarcer, which makes a ridge across the classes."""
    rng, classes = np.random.default_rng(seed), 1 + seed % 3
    storage, streams = rng.uniform(0.02, 0.5, (2, classes)) ** 2 * 3
    prices, target = tuple(rng.uniform(2, 12, classes)), 0.7 if seed % 2 else None

    def usages(fleets):
        return [Usage(1e9 * math.exp(-min(storage @ c, streams @ c)), 0) for c in fleets]

    inputs = PlanInputs(
        prices, Goal(Tariff((Tier(200, None),)), target), Usage(1e9, 0), 1, (16,) * classes
    )
    search = FleetSearch(inputs, usages)
    search.survey((1,) * classes)
    search.descend()
    search.branch_and_bound(400)

    every = list(itertools.product(range(17), repeat=classes))
    best = min(map(inputs.candidate, every, usages(every)), key=lambda candidate: candidate.rank)
    assert search.best.shortfall == best.shortfall
    assert search.best.cost <= 1.02 * best.cost or not any(best.counts)
    assert len(search.candidates) < 404


def test_a_sample_keeps_each_range_at_its_place_in_its_content(tmp_path):
    rows = write_log(log := tmp_path / "log.csv", requests=20_000, contents=5000, zipf=0.8)
    lines = (f"{t},/v/{c},{b},bytes {c % 4 * b}-{c % 4 * b + b - 1}/{4 * b}\n" for t, c, b in rows)
    log.write_text("time,url,bytes,content_range\n" + "".join(lines))
    classes = server_options(server("big", "1 TB", 9, 1))["overrides"]
    scenario = load_server_options(None, classes, {"traffic.trace": log}).scenario
    short = sample_of(scenario, load_demand(scenario), 2000).trace
    quarters = [int(name.removeprefix("/v/")) % 4 for name in short.ids[short.contents]]
    assert 4 * (short.offsets / short.sizes[short.contents]) == pytest.approx(quarters, abs=0.001)


def test_a_sample_keeps_the_bytes_the_storage_and_every_heavy_content(tmp_path):
    write_log(log := tmp_path / "log.csv", requests=60_000, contents=20_000, zipf=1.2, spread=1.5)
    classes = server_options(server("big", "1 TB", 9, 1))["overrides"]
    scenario = load_server_options(None, classes, {"traffic.trace": log}).scenario
    whole_log = load_demand(scenario)
    sample = sample_of(scenario, whole_log, 5000)

    def asked(demand):
        return dict(zip(demand.trace.ids, demand.trace.counts() * demand.sent, strict=True))

    true, found = asked(whole_log), asked(sample)
    total = sum(true.values())
    heavy = {name: size for name, size in true.items() if size > total / 1000}
    assert sum(heavy.values()) > total / 2
    assert {name: found[name] for name in heavy} == pytest.approx(heavy)
    assert sample.trace.requests < whole_log.trace.requests / 2
    # Each of the other contents stands for under 0.1% of the bytes, and there are hundreds.
    assert sum(found.values()) == pytest.approx(total, rel=0.02)
    assert sample.sizes.sum() == pytest.approx(whole_log.sizes.sum(), rel=0.05)


def test_a_huge_catalog_of_short_ranges_is_replayed_without_its_untouched_slices(
    tmp_path, monkeypatch
):
    rng, size = np.random.default_rng(1), 10**8 + 1234
    asked = zip(
        rng.integers(40, size=200), rng.integers(size - 10**7, size=200) + 10**7, strict=True
    )
    lines = (
        f"{START + 60 * i},/{c},206,{(n := min(10**7, size - at))},bytes {at}-{at + n - 1}/{size}\n"
        for i, (c, at) in enumerate(asked)
    )
    (log := tmp_path / "log.csv").write_text(
        "time,url,status,bytes,content_range\n" + "".join(lines)
    )
    classes = server_options(server("big", "1 TB", 9, 1))["overrides"]
    scenario = load_server_options(None, classes, {"traffic.trace": log}).scenario
    whole = load_demand(scenario)
    monkeypatch.setattr(coarsening, "_MOST_SLICES", 10)
    real, fewer = (
        slice_demand(scenario, each)
        for each in (whole, coarsening.coarsened(scenario, whole, 10**6))
    )
    is_touched = real.reached > 0
    assert fewer.contents == is_touched.sum() < real.contents
    for name in ("sizes", "shares", "sent"):
        assert getattr(fewer, name) == pytest.approx(getattr(real, name)[is_touched])
