"""Carries out runs on a Dask cluster, whose machines must all have this version of edgecdn."""

import time
from collections.abc import Callable, Generator, Sequence
from importlib.metadata import version
from typing import Any

from cdn_core.errors import InputError
from edgecdn.studies.execution.experiment import Experiment, Measurements, measure

PATIENCE_SECONDS = 15.0
"""How long a scheduler may have no workers before the study fails.

An adaptive cluster starts its first worker only once there is work, so it needs some time.
"""
_POLL_SECONDS = 0.5
"""How often the workers are checked while a run is awaited."""


def on_dask(
    jobs: Sequence[tuple[Experiment, int]], scheduler: str, report: Callable[[float], None]
) -> Generator[Measurements]:
    """Submit all the jobs, and yield their measurements in the order of `jobs`."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("a scheduler needs Dask: pip install 'edgecdn[dask]'") from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
    with client:
        monitor = _WorkerMonitor(client, scheduler)
        futures = [client.submit(measure, *job, pure=False) for job in jobs][::-1]
        while futures:
            try:
                result = futures[-1].result(_POLL_SECONDS)
            except TimeoutError:
                monitor.check()
            except KilledWorker:
                monitor.check()
                raise InputError(
                    f"the Dask workers at {scheduler} died during a run; see their logs"
                ) from None
            except Exception:
                monitor.check()  # A worker that came late may lack edgecdn.
                raise
            else:
                futures.pop()
                report(1 - len(futures) / len(jobs))
                yield result


class _WorkerMonitor:
    """Raises `InputError` if the cluster has no workers for too long, or one lacks edgecdn."""

    def __init__(self, client: Any, address: str) -> None:
        # Dask pickles a nested function by value, so it runs even where edgecdn is not installed.
        def installed() -> str | None:
            from importlib import metadata, util

            try:
                return metadata.version("edgecdn") if util.find_spec("edgecdn") else None
            except ImportError:
                return None

        self._client, self._address, self._installed = client, address, installed
        self._checked: set[str] = set()
        self._had_workers_at = time.monotonic()
        _require(f"scheduler at {address}", client.run_on_scheduler(installed))
        self.check()

    def check(self) -> None:
        workers = set(self._client.nthreads())
        if new := list(workers - self._checked):
            for name, found in self._client.run(self._installed, workers=new).items():
                _require(f"worker at {name}", found)
        self._checked = workers
        if workers:
            self._had_workers_at = time.monotonic()
        elif time.monotonic() - self._had_workers_at > PATIENCE_SECONDS:
            raise InputError(
                f"the Dask scheduler at {self._address} has had no workers for"
                f" {PATIENCE_SECONDS:g} s; start one with: dask worker {self._address}"
            )


def _require(who: str, found: str | None) -> None:
    if found != (ours := version("edgecdn")):
        has = f"has edgecdn {found}" if found else "does not have edgecdn"
        raise InputError(f"the Dask {who} {has}; install edgecdn {ours} there")
