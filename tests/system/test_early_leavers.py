"""Viewers who leave early, live and simulated, with and without slices."""

import numpy as np
import pytest

import edgecdn
from cdn_core.workload.demand import load_demand
from edgecdn.simulator.simulation import Simulation
from tests.clusters import loadgen, running

SECONDS, RUNS, SLICE = 6, 10, 100_000
KEYS = {
    "cluster.fleet": [{"name": "home", "count": 10, "storage": "3 MB", "streams": 8}],
    "cluster.copy_time": 0.05,
    "catalog.contents": 100,
    "catalog.size": "1 MB",
    "catalog.size_cv": 0.3,
    "traffic.stream_rate": "500 KB/s",
    "traffic.load": 0.25,
    "traffic.zipf": 1.0,
    "traffic.watch": 0.2,
    "policy": {"placement": "empty", "eviction": "lru", "copy_source": "through"},
}


def simulated_origin_bytes(scenario, recording):
    """Replay what loadgen sent, at its own pace and with copies that take as many seconds."""
    replay = {"traffic.trace": recording, "traffic.replay": "real-time", "traffic.watch": 1}
    demand = load_demand(edgecdn.load_scenario(scenario, replay))
    seconds = demand.service_seconds(scenario)
    copy_time = scenario.cluster.copy_time * load_demand(scenario).service_seconds(scenario)
    replayed = edgecdn.load_scenario(scenario, replay | {"cluster.copy_time": copy_time / seconds})
    for run in range(RUNS):
        simulation = Simulation(replayed, demand, run)
        simulation.advance(2 * SECONDS / seconds)
        yield simulation.totals().origin_bytes


def test_a_live_run_costs_the_origin_what_the_simulator_says(tmp_path):
    cost = {}
    for slice_size in (0, SLICE):
        record = tmp_path / f"{slice_size}.csv"
        with running(KEYS | {"catalog.slice_size": slice_size}, edge_processes=1) as cluster:
            report = loadgen(cluster.url, SECONDS, "--record", record)
            cluster.wait_until_idle()
            stats = cluster.stats()
        simulated = np.array([*simulated_origin_bytes(cluster.scenario, record)])
        # The policy's random choices spread the runs. Beyond that, a busy machine holds streams
        # for longer than the simulator does, and so turns a few hits into losses.
        tolerance = 4 * simulated.std(ddof=1) + 0.05 * simulated.mean()
        assert stats["origin_bytes"] == pytest.approx(simulated.mean(), abs=tolerance)
        assert (report["errors"], report["corrupt"], report["bytes"]) == (0, 0, stats["bytes"])
        assert report["bytes"] == edgecdn.read_trace(record).sent.sum()
        cost[slice_size] = stats["origin_bytes"]
    assert (report["origin_bytes_from"], report["origin_bytes"]) == ("stats", cost[SLICE])
    assert report["verified_bytes"] > report["bytes"] / 2
    assert cost[SLICE] < cost[0] / 2
