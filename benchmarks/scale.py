"""Runs the paper's 2,000 servers live, first with this code and then with an earlier release.

Each version runs its own services and its own loadgen, on `paper-zipf-0.8` with services of 4 s.
The processor time of all of them together is compared, for a request. This code's losses must also
lie within the range of the simulator's runs.
"""

import argparse
import contextlib
import json
import secrets
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import psutil

import edgecdn
from benchmarks.clusters import LoadRun, Processes, drive, listed, python_of
from benchmarks.harness import Scorecard
from benchmarks.live import measure
from cdn_core.terminal.console import share
from tests.compatibility.record import unpack

RELEASE = "d7363a5"
SCENARIO, SERVICE_SECONDS = "paper-zipf-0.8", 4
TARGET = 0.75
SERVICES = {"coordinator": "coordinator", "data-center": "data-center", "edge-server": "edge"}
"""The name under which each subcommand is reported. The launcher's other child is Redis."""


@contextlib.contextmanager
def released_cluster(source: Path) -> Iterator[tuple[str, Processes]]:
    """Run `edgecdn up` from this folder, and yield its URL and its services."""
    command = [sys.executable, "-P", "-m", "edgecdn", "up", SCENARIO, "--port=0", "--json"]
    command.append(f"--set=traffic.service_seconds={SERVICE_SECONDS}")
    environment = python_of(source) | {"EDGECDN_TOKEN": secrets.token_hex()}
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as launcher:
        try:
            assert launcher.stdout is not None
            url, processes = json.loads(launcher.stdout.readline())["url"], {}
            for child in psutil.Process(launcher.pid).children():
                name = next((SERVICES[w] for w in child.cmdline() if w in SERVICES), "redis")
                processes[f"{name}-{child.pid}"] = child.pid
            yield url, processes
        finally:
            launcher.terminate()


def run_release(seconds: int) -> LoadRun:
    with tempfile.TemporaryDirectory() as folder:
        unpack(RELEASE, source := Path(folder))
        with released_cluster(source) as (url, processes):
            return drive(url, processes, seconds, source=source)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=300, help="of load for each version")
    parser.add_argument("--no-release", action="store_true", help="run only this code")
    options = parser.parse_args()
    scenario = edgecdn.load_scenario(SCENARIO, {"traffic.service_seconds": SERVICE_SECONDS})
    with Scorecard(f"{SCENARIO} for {options.seconds} s, at a mean service of 4 s") as card:
        card.note("this code", "")
        ours = measure(card, scenario, options.seconds, 0.01)
        if options.no_release:
            return
        card.note(RELEASE, "")
        theirs = run_release(options.seconds)
        card.note("  inefficiency", share(theirs.report["inefficiency"]))
        card.at_most("  errors and corrupt bodies", theirs.failures, 0)
        for warning in theirs.report["warnings"]:
            card.note("  loadgen warns", warning)
        card.note("  µs of CPU a request", listed(theirs.microseconds))
        ratio = sum(ours.microseconds.values()) / sum(theirs.microseconds.values())
        card.at_most(f"processor time, this code / {RELEASE}", ratio, TARGET)


if __name__ == "__main__":
    main()
