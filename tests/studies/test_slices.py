"""The simulator plays a request as its slices, and still reports whole contents."""

import numpy as np
import pytest

import edgecdn
from cdn_core.errors import InputError
from cdn_core.model.placements import place
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import load_demand
from cdn_core.workload.slicing import slice_demand
from cdn_core.workload.stream import request_stream
from edgecdn.simulator.simulation import Simulation
from edgecdn.studies import caveats

MB = 10**6
LRU = {"eviction": "lru", "matching": "least-loaded", "copy_source": "through"}
RECOMMENDED = {"preset": "recommended"}


def fleet(count=8, storage=100 * MB, streams=2, policy=LRU, cluster=(), catalog=(), **traffic):
    servers = {"name": "box", "count": count, "storage": storage, "streams": streams}
    return Scenario.model_validate(
        {
            "cluster": {"fleet": [servers], **dict(cluster)},
            "catalog": {"slice_size": MB, **dict(catalog)},
            "traffic": {"stream_rate": MB, **traffic},
            "policy": {"placement": "empty", **policy},
        }
    )


def log_of(folder, requests):
    """Each request is a time, a name, its first byte, its bytes, and the size of its content."""
    lines = [
        f"{time},/{name},206,{sent},bytes {first}-{first + sent - 1}/{size}\n"
        for time, name, first, sent, size in requests
    ]
    (path := folder / "log.csv").write_text(
        "time,url,status,bytes,content_range\n" + "".join(lines)
    )
    return {"trace": path, "replay": "real-time"}


def test_a_range_costs_the_origin_the_whole_slices_that_it_touches(tmp_path):
    requests = [(0, "film", 1_500_000, MB, 50 * MB), (10, "film", 2 * MB, 1_200_000, 50 * MB)]
    result = edgecdn.simulate(fleet(**log_of(tmp_path, requests)), runs=1)
    assert (result.requests, result.bytes, result.origin_bytes) == (2, 2_200_000, 3 * MB)
    assert result.contents.loss_rates * result.duration == pytest.approx([1.5])


@pytest.mark.parametrize("policy", [LRU, RECOMMENDED], ids=["lru", "recommended"])
def test_a_content_three_times_any_server_is_fetched_once(tmp_path, policy):
    requests = [(4000 * i, "image", 0, 3000 * MB, 3000 * MB) for i in range(4)]
    scenario = fleet(storage=1000 * MB, policy=policy, **log_of(tmp_path, requests))
    result = edgecdn.simulate(scenario, runs=1)
    assert result.bytes == 12_000 * MB
    assert result.origin_bytes == 3000 * MB
    assert not [note for note in result.notes if "fit on no server" in note]


def test_a_lead_holds_one_stream_and_without_one_the_data_center_sends_everything(tmp_path):
    requests = [(time, "film", 0, 10 * MB, 10 * MB) for time in (0, 9, 10.5, 30)]
    result = edgecdn.simulate(fleet(count=1, streams=1, **log_of(tmp_path, requests)), runs=1)
    assert (result.losses, result.origin_bytes) == (2, 20 * MB)
    assert result.classes[0].utilisation == pytest.approx(20 / 30)


@pytest.mark.parametrize("watch", [0.1, 0.5, 0.9, 1])
def test_the_demand_for_slices_is_what_the_drawn_requests_ask_for(watch):
    scenario = fleet(catalog={"contents": 3, "size": 4_500_000}, watch=watch)
    demand = load_demand(scenario)
    batch, slices = next(request_stream(scenario, demand)), slice_demand(scenario, demand)
    assert slices.sizes.tolist() == [MB, MB, MB, MB, MB / 2] * 3
    asked = np.clip(batch.sent[:, None] - MB * np.arange(5), 0, MB)
    by_slice = np.concatenate([asked * (batch.contents == c)[:, None] for c in range(3)], axis=1)
    assert batch.sent.mean() == pytest.approx(watch * 4_500_000, rel=0.03)
    assert slices.shares == pytest.approx((by_slice > 0).sum(0) / (by_slice > 0).sum(), abs=0.015)
    assert slices.shares * slices.sent / slices.mean_sent == pytest.approx(
        by_slice.sum(0) / by_slice.sum(), abs=0.015
    )


def test_a_logs_ranges_decide_the_demand_the_placement_and_the_drawn_requests(tmp_path):
    requests = [(i, "film", 7_500_000, 2 * MB, 10 * MB) for i in range(10)]
    log = log_of(tmp_path, requests) | {"replay": "irm"}
    scenario = fleet(1, 3 * MB, policy={"placement": "optimal", "eviction": "none"}, **log)
    demand = load_demand(scenario)
    slices = slice_demand(scenario, demand)
    assert (slices.shares * slices.sent * 3).tolist() == pytest.approx(
        [0] * 7 + [MB / 2, MB, MB / 2]
    )
    assert place(scenario, demand).tolist() == [[0] * 7 + [1] * 3]
    assert set(next(request_stream(scenario, demand)).offsets) == {7_500_000}


def test_a_cluster_is_asked_for_a_logs_ranges_only_where_its_contents_have_the_logs_sizes(tmp_path):
    requests = [(0, "a", 5 * MB, MB, 10 * MB), (1, "b", 5 * MB, MB, 10 * MB)]
    scenario = fleet(**log_of(tmp_path, requests))
    batch = next(request_stream(scenario, load_demand(scenario, {"a": 10 * MB, "b": 2 * MB})))
    assert (batch.offsets.tolist(), batch.sent.tolist()) == ([5 * MB, 0], [MB, 2 * MB])


def test_slices_spare_the_origin_what_nobody_watches_and_stay_within_the_bound():
    scenario = fleet(20, streams=4, catalog={"contents": 200, "size": 40 * MB}, watch=0.2, load=0.4)
    sweep = {"catalog.slice_size": [0, MB]}
    rows = edgecdn.compare(scenario, sweep=sweep, warmup=100, duration=100, runs=2).rows
    whole, sliced = (row.result for row in rows)
    assert whole.requests == sliced.requests
    assert sliced.bytes == pytest.approx(whole.bytes, rel=0.01)
    assert sliced.origin_bytes < whole.origin_bytes / 3
    assert whole.byte_offload_bound < sliced.byte_offload_bound
    assert sliced.byte_offload < sliced.byte_offload_bound
    assert len(sliced.contents.replicas) == 200


def test_the_preset_keeps_a_busy_fleet_from_spending_its_streams_on_scattered_slices():
    catalog = {"contents": 150, "size": 12 * MB}
    scenario = fleet(30, 200 * MB, 4, RECOMMENDED, catalog=catalog, zipf=0.8, load=0.7)
    sweep = {"policy.copy_budget": [0, 0.008]}
    rows = edgecdn.compare(scenario, sweep=sweep, warmup=150, duration=100, runs=1).rows
    scattered, gathered = (1 - row.result.byte_offload for row in rows)
    assert gathered < min(0.03, scattered / 2)


@pytest.mark.parametrize("policy", [RECOMMENDED, {"eviction": "lrl", "copy_source": "peer"}])
def test_every_byte_and_stream_is_accounted_for_while_servers_fail(tmp_path, policy):
    rng = np.random.default_rng(1)
    requests = [
        (i / 2, rng.integers(12), rng.integers(5 * MB), rng.integers(1, 15 * MB), 20 * MB)
        for i in range(2000)
    ]
    churn = {"churn": {"uptime": 4, "downtime": 1}}
    scenario = fleet(16, 20 * MB, policy=policy, cluster=churn, **log_of(tmp_path, requests))
    simulation = Simulation(scenario, load_demand(scenario))
    simulation.advance(1000)
    totals = simulation.totals()
    assert totals.bytes == pytest.approx(sum(request[3] for request in requests), rel=1e-9)
    assert 0 < totals.interrupted < totals.losses < totals.requests
    assert simulation.engine.streams_in_use == 0
    assert not simulation.engine.column("in_service").any()


def test_the_bound_of_a_log_counts_only_the_slices_that_it_touches(tmp_path):
    requests = [(10 * i, "film", i % 4 * MB, MB, 500 * MB) for i in range(400)]
    result = edgecdn.simulate(fleet(1, 2 * MB, **log_of(tmp_path, requests)), runs=1)
    assert result.byte_offload <= result.byte_offload_bound == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("study", [edgecdn.simulate, edgecdn.predict, edgecdn.compare])
def test_slices_without_a_fleet_are_refused(study):
    with pytest.raises(InputError, match="slice_size can be studied only on servers that store"):
        study(edgecdn.load_scenario("demo", {"catalog.slice_size": "4 kB"}))


def test_a_slice_size_that_cuts_nothing_gets_a_note(tmp_path):
    log = log_of(tmp_path, [(i, "clip", 0, MB, 2 * MB) for i in range(4)])
    for size, is_noted in ((2 * MB, True), (MB, False), (0, False)):
        scenario = fleet(catalog={"slice_size": size}, **log)
        notes = caveats.of_storage(scenario, load_demand(scenario), warmup=0)
        assert any("slice_size has no effect" in note for note in notes) == is_noted


def test_a_directorys_files_are_asked_for_ranges_that_do_not_show_their_sizes(tmp_path):
    (files := tmp_path / "files").mkdir()
    for name in "ab":
        (files / name).write_bytes(bytes(9000))
    rows = "0,/a,206,100,bytes=5000-5099", "1,/b,206,200,bytes=0-199", "2,/a,206,2000,bytes=8000-"
    (log := tmp_path / "log.csv").write_text("\n".join(["time,url,status,bytes,range", *rows]))
    scenario = fleet(catalog={"directory": files}, trace=log)
    batch = next(request_stream(scenario, load_demand(scenario)))
    assert (batch.offsets.tolist(), batch.sent.tolist()) == ([5000, 0, 8000], [100, 200, 1000])


def test_contents_that_are_matched_by_rank_are_asked_for_whole(tmp_path):
    scenario = fleet(**log_of(tmp_path, [(i, "a", MB, MB, 10 * MB) for i in range(2)]))
    batch = next(request_stream(scenario, load_demand(scenario, {"0": 5 * MB})))
    assert (batch.offsets.tolist(), batch.sent.tolist()) == ([0, 0], [5 * MB] * 2)
