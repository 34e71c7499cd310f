"""The recommended preset on one server, against libCacheSim's best cache algorithms.

The server starts empty and its responses take no time, so only admission and eviction count. The
benchmark replays generated traces, and also the logs in `python -m benchmarks.one_cache LOG...`.
"""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import libcachesim
import numpy as np
from numpy.typing import NDArray

import edgecdn
from benchmarks.harness import Scorecard

RIVALS = {
    "LRU": libcachesim.LRU,
    "S3-FIFO": libcachesim.S3FIFO,
    "SIEVE": libcachesim.Sieve,
    "ARC": libcachesim.ARC,
}
SHARES = (0.01, 0.1)
"""The server's storage, as shares of the bytes of all distinct contents."""
STREAMS = (64, 1000)
TOLERANCE = 1.0
"""The preset may miss this many percent of the bytes more than the best rival."""
REQUESTS = 100_000
"""The length of a generated trace."""
_RECORD = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])

Numbers = NDArray[np.int64]


class Workload(NamedTuple):
    contents: Numbers
    """The content of each request, which asks for all of it."""
    sizes: Numbers
    """The bytes of each content."""


class MissRatios(NamedTuple):
    """The percent of the bytes that each rival misses, and the preset for each of `STREAMS`."""

    rivals: dict[str, float]
    preset: list[float]

    @property
    def lag(self) -> float:
        """How far the preset at its worst is behind the best rival."""
        return max(self.preset) - min(self.rivals.values())


def _zipf(rng: np.random.Generator, contents: int, exponent: float, count: int) -> Numbers:
    weights = np.arange(1.0, contents + 1) ** -exponent
    return rng.choice(contents, count, p=weights / weights.sum())


def steady(rng: np.random.Generator) -> Numbers:
    """Draw independent requests, so that a recent request says no more than an old one."""
    return _zipf(rng, 30_000, 0.8, REQUESTS)


def revisits(rng: np.random.Generator) -> Numbers:
    """Let a third of the requests repeat one of the last few hundred."""
    contents = _zipf(rng, 50_000, 0.7, REQUESTS)
    for i in np.flatnonzero(rng.random(REQUESTS) < 1 / 3):
        contents[i] = contents[max(i - rng.geometric(1 / 100), 0)]
    return contents


def news(rng: np.random.Generator) -> Numbers:
    """Publish contents all the time, each with its own audience and its own short life."""
    count = REQUESTS // 4
    published, lives = rng.random(count), rng.lognormal(-5, 1.5, count)
    contents = _zipf(rng, count, 0.6, REQUESTS)
    return contents[np.argsort(published[contents] + rng.exponential(lives[contents]))]


def crawled(rng: np.random.Generator) -> Numbers:
    """Give every fifth run of 2,000 requests to a crawler, which asks for nothing twice."""
    order = np.arange(REQUESTS)
    return np.where(order // 2000 % 5 == 4, REQUESTS + order, revisits(rng))


Pattern = Callable[[np.random.Generator], Numbers]
PATTERNS: tuple[Pattern, ...] = (steady, revisits, news, crawled)


def generate(pattern: Pattern, seed: int) -> Workload:
    """Draw the pattern's requests, for contents of lognormal sizes."""
    rng = np.random.default_rng(seed)
    distinct, contents = np.unique(pattern(rng), return_inverse=True)
    return Workload(contents, np.ceil(rng.lognormal(11, 1.2, len(distinct))).astype(np.int64))


def read(log: Path) -> Workload:
    trace = edgecdn.read_trace(log)
    return Workload(trace.contents.astype(np.int64), np.maximum(trace.sizes, 1).astype(np.int64))


def _write(path: Path, workload: Workload, unit: int) -> None:
    if workload.sizes.max() // unit >= 2**32:
        raise ValueError("libCacheSim's traces cannot have a content of 4 GiB or more")
    records = np.zeros(len(workload.contents), _RECORD)
    records["time"], records["id"] = np.arange(len(records)), workload.contents + 1
    records["size"], records["next"] = workload.sizes[workload.contents] // unit, -1
    records.tofile(path)


def _rival_misses(name: str, path: Path, storage: int) -> float:
    reader = libcachesim.TraceReader(str(path), libcachesim.TraceType.ORACLE_GENERAL_TRACE)
    return 100 * float(RIVALS[name](cache_size=storage, hashpower=16).process_trace(reader)[1])


def _preset_misses(path: Path, storage: int, streams: int) -> float:
    server = {"name": "cache", "count": 1, "storage": storage, "streams": streams}
    keys = {"cluster.fleet": [server], "traffic.trace": path, "traffic.load": 1e-6}
    result = edgecdn.simulate(edgecdn.load_scenario("homes", keys), warmup=0, runs=1)
    return 100 * (1 - result.byte_offload)


def miss_ratios(workload: Workload, share: float) -> MissRatios:
    """Replay the workload on caches that store this share of its contents' bytes."""
    storage = int(share * workload.sizes.sum())
    # libCacheSim's ARC adapts by about one unit at a time, so it does best with the largest unit.
    unit = int(np.gcd.reduce(workload.sizes))
    with tempfile.TemporaryDirectory() as folder:
        _write(ours := Path(folder, "bytes.oracleGeneral"), workload, 1)
        _write(theirs := Path(folder, "units.oracleGeneral"), workload, unit)
        return MissRatios(
            {name: _rival_misses(name, theirs, storage // unit) for name in RIVALS},
            [_preset_misses(ours, storage, streams) for streams in STREAMS],
        )


def main() -> None:
    workloads = {Path(log).name.split(".")[0]: read(Path(log)) for log in sys.argv[1:]}
    workloads |= {pattern.__name__: generate(pattern, seed=1) for pattern in PATTERNS}
    streams = " and ".join(f"{count:,}" for count in STREAMS)
    with Scorecard(f"% of the bytes missed by {', '.join(RIVALS)}; and by the preset") as card:
        card.note("The preset's streams", streams)
        for name, workload in workloads.items():
            for share in SHARES:
                found = miss_ratios(workload, share)
                rivals, preset = (
                    " ".join(f"{ratio:5.1f}" for ratio in ratios)
                    for ratios in (found.rivals.values(), found.preset)
                )
                label = f"{name:<21.21}{share:4.0%} {rivals}"
                card.check(label, preset, found.lag <= TOLERANCE, f"within {TOLERANCE:g}")


if __name__ == "__main__":
    main()
