"""One server against libCacheSim, on the same sized trace."""

import libcachesim
import numpy as np
import pytest

import edgecdn

REQUESTS, CONTENTS = 300_000, 30_000
THEIRS = {"lru": libcachesim.LRU, "sieve": libcachesim.Sieve, "s3-fifo": libcachesim.S3FIFO}
RECORD = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])


@pytest.fixture(scope="module", params=[(0.7, 0.8, 0), (1.0, 1.5, 0.02)], ids=["steady", "moving"])
def trace(request, tmp_path_factory):
    (zipf, sigma, pace), rng = request.param, np.random.default_rng(1)
    weights = np.arange(1.0, CONTENTS + 1) ** -zipf
    ranks = rng.choice(CONTENTS, REQUESTS, p=weights / weights.sum())
    ids = (ranks - (np.arange(REQUESTS) * pace).astype(int)) % CONTENTS
    sizes = np.ceil(rng.lognormal(10, sigma, CONTENTS))
    records = np.zeros(REQUESTS, RECORD)
    records["time"], records["id"], records["size"] = np.arange(REQUESTS), ids + 1, sizes[ids]
    records["next"] = -1
    records.tofile(path := tmp_path_factory.mktemp("trace") / "sized.oracleGeneral")
    return path, sizes.sum()


@pytest.mark.parametrize("share", [0.02, 0.2])
@pytest.mark.parametrize("name", THEIRS)
def test_one_server_has_its_byte_miss_ratio(trace, name, share):
    path, storage = trace[0], int(share * trace[1])
    reader = libcachesim.TraceReader(str(path), libcachesim.TraceType.ORACLE_GENERAL_TRACE)
    _, theirs = THEIRS[name](cache_size=storage).process_trace(reader)

    # So little load that a miss has arrived before the next request, as in a cache simulator.
    server = {"name": "cache", "count": 1, "storage": storage, "streams": 50}
    keys = {"cluster.fleet": [server], "traffic.trace": path, "traffic.load": 1e-5}
    scenario = edgecdn.load_scenario("homes", keys | {"traffic.learn": 1})
    (row,) = edgecdn.compare(scenario, policies=name, runs=1).rows
    assert row.result.requests == REQUESTS
    assert 1 - row.result.byte_offload == pytest.approx(theirs, rel=0.02)
    assert row.result.byte_offload < row.result.byte_offload_bound
