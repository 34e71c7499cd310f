"""Spreading runs over this machine's cores, or over a Dask cluster."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from pathlib import Path
from typing import TypeVar

from cdn_core.errors import InputError
from edgecdn.studies.execution.dask_workers import on_dask
from edgecdn.studies.execution.experiment import Experiment, Measurements, measure

Progress = Callable[[float], None]
"""Is told the share done, from 0 to 1."""
Job = tuple[Experiment, int]
T = TypeVar("T")

_REPORT_SECONDS = 0.2
_BYTES_PER_REPLICA, _BYTES_PER_CONTENT = 32, 300


def measure_all(
    jobs: Sequence[Job], workers: int | None, scheduler: str | None, progress: Progress | None
) -> Generator[Measurements]:
    """In the order of `jobs`. A run depends on its seed and number alone, never on who did it."""
    threads = thread_count(workers)
    report = progress or (lambda done: None)
    if scheduler is not None:
        return on_dask(jobs, scheduler, report)
    tasks = [functools.partial(measure, *job) for job in jobs]
    return on_threads(tasks, workers or min(threads, _runs_in_memory(jobs)), report)


def thread_count(workers: int | None) -> int:
    """As many as were asked for, or else one for each core."""
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, not {workers}")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return workers or cores or 1


def _runs_in_memory(jobs: Sequence[Job]) -> int:
    """How many of the largest run fit in half of the memory, or in a container's half."""
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with contextlib.suppress(OSError, ValueError):
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    needs = (
        _BYTES_PER_REPLICA * each.demand.most_replicas(each.scenario)
        + _BYTES_PER_CONTENT * each.demand.contents
        for each, run in jobs
        if run == 0
    )
    return max(memory // 2 // max(needs, default=1), 1)


def on_threads(
    jobs: Sequence[Callable[[Progress], T]], workers: int, report: Progress
) -> Generator[T]:
    """Compiled code releases the GIL, so threads scale, and they share one copy of a long log."""
    done, abandoned = [0.0] * len(jobs), threading.Event()

    def work(index: int) -> T:
        def note(share: float) -> None:
            if abandoned.is_set():
                raise CancelledError
            done[index] = share

        return jobs[index](note)

    pool = ThreadPoolExecutor(workers)
    try:
        futures = [pool.submit(work, index) for index in range(len(jobs))][::-1]
        while futures:
            while not wait(futures[-1:], _REPORT_SECONDS).done:
                report(sum(done) / len(jobs))
            report(sum(done) / len(jobs))
            yield futures.pop().result()
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)
