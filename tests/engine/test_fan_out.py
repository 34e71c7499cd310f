"""The preset spreads a crowded content by pull-throughs that peers feed."""

import numpy as np
import pytest

from cdn_core.engine import NOBODY, Move
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import load_demand
from edgecdn.simulator.simulation import Simulation
from tests.engine.building import engine_with


def crowded(streams=(3, 3), **policy):
    """Server 0 holds content 0, and two of its streams serve that content."""
    engine = engine_with(
        [[0], [1]], slots=40, contents=40, streams=streams, preset="recommended", **policy
    )
    assert [engine.request(0, 0)[0] for _ in range(2)] == [0, 0]
    return engine


def test_the_last_stream_feeds_a_new_holder_which_serves_the_viewer():
    engine = crowded()
    assert engine.request(0, 0) == (1, [Move(1, (), 0, source=0, is_through=True)])
    assert (engine.busy_streams(0), engine.busy_streams(1), engine.losses) == (3, 1, 0)
    assert engine.column("in_service")[0] == 3
    engine.end_move(1, 0, arrived=True)
    assert engine.request(0, 0)[0] == 1


def test_a_lead_keeps_a_crowded_slice_without_another_stream():
    engine = crowded()
    assert engine.request(1, 0)[0] == 1
    assert engine.request(0, 0, lead=1) == (1, [Move(1, (), 0, source=0, is_through=True)])
    assert (engine.busy_streams(0), engine.busy_streams(1), engine.losses) == (3, 1, 0)


@pytest.mark.parametrize("setting", [{"copy_budget": 0}, {"streams": (3, 1)}])
def test_nothing_is_fed_without_a_budget_or_a_server_with_streams_to_spare(setting):
    engine = crowded(**setting)
    assert engine.request(0, 0) == (0, ())
    assert engine.request(0, 0)[0] == NOBODY


@pytest.mark.parametrize(("seed", "viewers", "servers"), [(1, 100, 25), (2, 60, 20), (3, 200, 50)])
def test_a_live_stream_leaves_the_origin_little_more_than_once(tmp_path, seed, viewers, servers):
    delays = np.random.default_rng(seed).uniform(0, 12, viewers)
    rows = sorted((4 * segment + delay, segment) for segment in range(60) for delay in delays)
    lines = [f"{time:.3f},/live/{segment}.ts,1000000\n" for time, segment in rows]
    (log := tmp_path / "live.csv").write_text("time,url,bytes\n" + "".join(lines))

    def totals(**policy):
        home = {"name": "home", "count": servers, "storage": "20 MB", "streams": 4}
        scenario = Scenario.model_validate(
            {
                "seed": seed,
                "cluster": {"fleet": [home]},
                "traffic": {"trace": log, "replay": "real-time"},
                "policy": {"placement": "empty", "preset": "recommended", **policy},
            }
        )
        simulation = Simulation(scenario, load_demand(scenario))
        simulation.advance(1000)
        assert simulation.engine.streams_in_use == 0
        return simulation.totals()

    fed, unfed = totals(), totals(copy_budget=0)
    assert fed.bytes == 60 * viewers * 10**6
    assert fed.origin_bytes < min(0.03 * fed.bytes, unfed.origin_bytes / 2)
    assert fed.peer_bytes < 0.15 * fed.bytes
