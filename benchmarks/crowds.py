"""What the origin still sends at a live event, and of films that are whole or cut into slices."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import edgecdn
from benchmarks.harness import Scorecard

VIEWERS, SEGMENTS, SEGMENT_SECONDS, BEHIND_SECONDS = 200, 1000, 4, 12
HOMES = {"cluster.fleet.home.count": 50}


def write_live_log(path: Path) -> None:
    delays = np.random.default_rng(1).uniform(0, BEHIND_SECONDS, VIEWERS)
    rows = sorted((SEGMENT_SECONDS * k + delay, k) for k in range(SEGMENTS) for delay in delays)
    path.write_text("time,url,bytes\n" + "".join(f"{t:.3f},/{k}.ts,1000000\n" for t, k in rows))


def shares(keys: dict[str, Any], **run: Any) -> tuple[float, float]:
    """The bytes that the origin sends and that peers copy, in percent of the viewers' bytes."""
    result = edgecdn.simulate(edgecdn.load_scenario("homes", HOMES | keys), **run)
    return 100 * result.origin_bytes / result.bytes, 100 * result.peer_bytes / result.bytes


def main() -> None:
    with Scorecard("Crowds and slices") as card, tempfile.TemporaryDirectory() as folder:
        write_live_log(log := Path(folder, "live.csv"))
        event = {"traffic.trace": log, "traffic.replay": "real-time"}
        origin, peers = shares(event, runs=4)
        card.at_most("a live event: % from the origin", origin, 3)
        card.at_most("  % copied by peers", peers, 15)
        alone = shares(event | {"policy.copy_budget": 0}, runs=4)[0]
        card.note("  % from the origin without peers", f"{alone:.3g}")
        for load in (0.6, 0.8):
            faster = shares({"traffic.trace": log, "traffic.load": load}, runs=4)
            card.note(f"  both at load {load}", "{:.3g} and {:.3g}".format(*faster))
        films = {"cluster.fleet.home.storage": "8 GB", "catalog.contents": 2000}
        for watch, load in ((0.2, 0.8), (1, 0.3), (1, 0.8)):
            keys = films | {"catalog.size": "400 MB", "traffic.watch": watch, "traffic.load": load}
            whole, cut = (
                shares(keys | {"catalog.slice_size": size}, warmup=150, duration=100, runs=2)[0]
                for size in (0, "16 MB")
            )
            card.note(f"films, watch {watch}, load {load}: whole and cut", f"{whole:.3g} {cut:.3g}")


if __name__ == "__main__":
    main()
