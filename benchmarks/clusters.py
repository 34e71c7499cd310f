"""A live cluster under loadgen, with what its processes use."""

import contextlib
import json
import secrets
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import psutil

from cdn_core.scenario.schema import Scenario
from edgecdn.live.cluster import LocalCluster


class Sample(NamedTuple):
    megabytes: Counter[str]
    descriptors: Counter[str]
    cpu_seconds: Counter[str]


@contextlib.contextmanager
def started(scenario: Scenario, **options: Any) -> Iterator[LocalCluster]:
    with LocalCluster(scenario, secrets.token_hex(), **options) as cluster:
        cluster.wait_until_ready()
        yield cluster


def sample(processes: dict[str, int]) -> Sample:
    """By service, with the edge processes added up."""
    found = Sample(Counter(), Counter(), Counter())
    for name, pid in processes.items():
        process, service = psutil.Process(pid), name.rstrip("-0123456789")
        found.megabytes[service] += process.memory_info().rss / 1e6
        found.descriptors[service] += process.num_fds()
        found.cpu_seconds[service] += sum(process.cpu_times()[:2])
    return found


def drive(
    cluster: LocalCluster, seconds: int, *options: str
) -> tuple[dict[str, Any], list[Sample], int]:
    """loadgen's report, a sample for each second, and the requests between the first and last."""
    command = [sys.executable, "-m", "loadgen", "--url", cluster.url, "--duration", str(seconds)]
    with subprocess.Popen(
        [*command, *options, "--json"], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as loadgen:
        pids = {name: child.process.pid for name, child in cluster.children.items()}
        while not (before := cluster.call("/api/v1/stats")["requests"]) and loadgen.poll() is None:
            time.sleep(0.1)
        samples, end = [], time.monotonic() + seconds - 1
        while (left := end - time.monotonic()) > -0.5:
            samples.append(sample(pids | {"loadgen": loadgen.pid}))
            requests = cluster.call("/api/v1/stats")["requests"] - before if left < 1 else 0
            time.sleep(1)
        return json.loads(loadgen.communicate()[0]), samples, requests
