"""Starts live clusters for the benchmarks, and measures what their processes use."""

import contextlib
import ctypes
import functools
import json
import os
import secrets
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import httpx
import psutil

from benchmarks.harness import pin_to_core
from cdn_core.scenario.schema import Scenario
from edgecdn.live.cluster import LocalCluster
from edgecdn.live.processes import Child

Processes = Mapping[str, int]
"""Process ids by name. Names that differ only in a final number belong to one service."""


class Sample(NamedTuple):
    """What each service uses at one moment. The edge processes are added up."""

    megabytes: Counter[str]
    descriptors: Counter[str]
    cpu_seconds: Counter[str]


class LoadRun(NamedTuple):
    report: dict[str, Any]
    """loadgen's summary."""
    samples: list[Sample]
    """One for each second in which requests were being sent."""
    requests: int
    """Those that were routed between the first sample and the last."""

    @property
    def failures(self) -> int:
        return int(self.report["errors"] + self.report["corrupt"])

    @property
    def microseconds(self) -> dict[str, float]:
        """The processor time that each service, and loadgen, spent on a request."""
        spent = self.samples[-1].cpu_seconds - self.samples[0].cpu_seconds
        return {service: 1e6 * seconds / self.requests for service, seconds in spent.items()}


@contextlib.contextmanager
def started(scenario: Scenario, **options: Any) -> Iterator[LocalCluster]:
    with LocalCluster(scenario, secrets.token_hex(), **options) as cluster:
        cluster.wait_until_ready()
        yield cluster


class ClusterWithStandby(LocalCluster):
    """Its edges know of a second coordinator, which `add_standby` starts."""

    @functools.cached_property
    def standby_port(self) -> int:
        return self.reserve_port()

    @property
    def coordinator_urls(self) -> list[str]:
        return [self.url, self.url_of(self.standby_port)]

    def add_edge(self, name: str, servers: int, *options: str, port: int = 0) -> Child:
        both = ",".join(self.coordinator_urls)
        return super().add_edge(name, servers, "--coordinator", both, *options, port=port)

    def add_standby(self) -> None:
        """Return once the standby passes requests on to the leader."""
        self.add_coordinator("coordinator-2", self.standby_port)
        while True:
            self.check_children()
            with contextlib.suppress(OSError):
                self.call("/api/v1/stats", url=self.url_of(self.standby_port))
                return
            time.sleep(0.1)


def processes_of(cluster: LocalCluster) -> dict[str, int]:
    return {name: child.process.pid for name, child in cluster.children.items()}


def cpu_seconds(processes: Processes) -> Counter[str]:
    """Each service's user and system time so far, in all its threads, to the nanosecond."""
    found: Counter[str] = Counter()
    for name, pid in processes.items():
        clock = ctypes.c_int()
        if error := ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)):
            raise OSError(error, f"cannot read the processor time of {name}")
        found[_service(name)] += time.clock_gettime(clock.value)
    return found


def sample(processes: Processes) -> Sample:
    found = Sample(Counter(), Counter(), cpu_seconds(processes))
    for name, pid in processes.items():
        found.megabytes[_service(name)] += psutil.Process(pid).memory_info().rss / 1e6
        found.descriptors[_service(name)] += psutil.Process(pid).num_fds()
    return found


def listed(figures: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {figure:.0f}" for name, figure in figures.items())


@contextlib.contextmanager
def on_separate_cores(servers: Iterable[int]) -> Iterator[None]:
    """Put these processes on one core, and this one, which is their client, on another."""
    cores = os.sched_getaffinity(0)
    for pid in servers:
        for thread in psutil.Process(pid).threads():
            pin_to_core(0, thread.id)
    pin_to_core(1)
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def python_of(source: Path | None) -> dict[str, str]:
    """The environment in which `python -P` imports edgecdn from this folder, if one is given."""
    return {**os.environ, **({"PYTHONPATH": str(source)} if source else {})}


def drive(
    url: str, processes: Processes, seconds: int, *options: str, source: Path | None = None
) -> LoadRun:
    """Run loadgen, from `source` if that is given, and sample all processes while it sends."""
    command = [sys.executable, "-P", "-m", "loadgen", "--url", url, "--duration", str(seconds)]
    pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with (
        httpx.Client(base_url=url, trust_env=False, timeout=30) as http,
        subprocess.Popen([*command, *options, "--json"], env=python_of(source), **pipes) as loadgen,
    ):

        def routed() -> int:
            return int(http.get("/api/v1/stats").json()["requests"])

        while not (before := routed()):
            assert loadgen.poll() is None, "loadgen ended before its first request"
            time.sleep(0.1)
        everyone, end = {**processes, "loadgen": loadgen.pid}, time.monotonic() + seconds
        samples = [sample(everyone)]
        while time.monotonic() < end - 1.5:
            time.sleep(1)
            samples.append(sample(everyone))
        requests = routed() - before
        return LoadRun(json.loads(loadgen.communicate()[0]), samples, requests)


def _service(name: str) -> str:
    return name.rstrip("-0123456789")
