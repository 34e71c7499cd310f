"""Checks that a parallel download of a preloaded content is many times as fast as one home.

Sixteen homes of 20 Mbit/s stand in front of an nginx origin, and store one replica of each slice.
`edgecdn get` and aria2c run as commands, so their times include starting. One connection is timed
on a shorter content, since it takes as long as a single home would.
"""

import filecmp
import json
import random
import subprocess
import sys
import tempfile
from pathlib import Path

import edgecdn
from benchmarks.clusters import started
from benchmarks.harness import Scorecard, timed
from benchmarks.nginx import file_server
from edgecdn.live.cluster import LocalCluster

HOMES = [{"name": "home", "count": 16, "storage": "2 GB", "upload": "20 Mbit/s"}]
UPLOAD = 20e6 / 8
SIZES = {"large.bin": 256_000_000, "short.bin": 40_000_000}
EDGECDN = sys.executable, "-m", "edgecdn"


def preload(cluster: LocalCluster) -> dict[str, int]:
    options = "--pin", "--rate", "400Mbit/s", "--url", cluster.url, "--json"
    command = ["env", f"EDGECDN_TOKEN={cluster.token}", *EDGECDN, "preload", *SIZES, *options]
    state: dict[str, int] = json.loads(subprocess.check_output(command))
    return state


def homes_worth(command: list[str], original: Path, copy: Path) -> float:
    """Run a download, and return its rate as a multiple of one home's upload."""
    seconds = timed(lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL))
    assert filecmp.cmp(original, copy, shallow=False), f"{command[0]} has saved wrong bytes"
    copy.unlink()
    return original.stat().st_size / seconds / UPLOAD


def main() -> None:
    with Scorecard("Parallel downloads") as card, tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, size in SIZES.items():
            (folder / file).write_bytes(random.Random(size).randbytes(size))
        with file_server(folder) as origin:
            keys = {"catalog.origin": origin.url, "cluster.fleet": HOMES}
            scenario = edgecdn.load_scenario("demo", keys | {"traffic.stream_rate": "5 Mbit/s"})
            with started(scenario) as cluster:
                measure(card, cluster, folder)


def measure(card: Scorecard, cluster: LocalCluster, folder: Path) -> None:
    def get(file: str, *options: str) -> float:
        command = [*EDGECDN, "get", f"{cluster.url}/content/{file}", "-o", str(folder / "copy")]
        return homes_worth([*command, *options], folder / file, folder / "copy")

    def aria2c(file: str, connections: int) -> float:
        command = ["aria2c", "--no-conf", f"-x{connections}", f"-s{connections}", "-d", str(folder)]
        command += ["-o", "copy", f"{cluster.url}/content/{file}"]
        return homes_worth(command, folder / file, folder / "copy")

    def origin_share() -> float:
        return float(cluster.call("/api/v1/stats")["origin_bytes"] / sum(SIZES.values()))

    state = preload(cluster)
    paced = state["bytes"] / state["seconds"] / state["bytes_per_second"]
    card.at_most("the preload's rate / its --rate", paced, 1.05)
    card.at_least("edgecdn get / one home's upload", get("large.bin"), 6)
    card.note("  with --parallel 8", f"{get('large.bin', '--parallel', '8'):.3g}")
    one, eight = aria2c("short.bin", 1), aria2c("large.bin", 8)
    card.note("aria2c with 1 connection / one home's upload", f"{one:.3g}")
    card.note("aria2c with 8 connections / one home's upload", f"{eight:.3g}")
    card.at_least("  8 connections / 1", eight / one, 2)
    card.at_most("the origin's bytes in all / the contents", origin_share(), 1.05)


if __name__ == "__main__":
    main()
