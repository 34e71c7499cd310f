"""Spreads simulation runs over this machine's cores, or hands them to a Dask cluster."""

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
"""A function that is called with the share of the work that is done, from 0 to 1."""
Job = tuple[Experiment, int]
"""An experiment, and the number of one of its runs."""
T = TypeVar("T")

_REPORT_SECONDS = 0.2
"""How often progress is reported while a run is awaited."""
_BYTES_PER_REPLICA = 32
"""The memory that a run is assumed to need for each replica."""
_BYTES_PER_CONTENT = 300
"""The same for each content. Estimates that are too high leave cores idle, and ones that are too
low risk running out of memory.
"""


def measure_all(
    jobs: Sequence[Job], workers: int | None, scheduler: str | None, progress: Progress | None
) -> Generator[Measurements]:
    """Yield the measurements in the order of `jobs`.

    A run depends only on the seed and on its number, so the result is the same with any workers.
    """
    threads = thread_count(workers)
    report = progress or (lambda done: None)
    if scheduler is not None:
        return on_dask(jobs, scheduler, report)
    tasks = [functools.partial(measure, *job) for job in jobs]
    return on_threads(tasks, workers or min(threads, _runs_in_memory(jobs)), report)


def thread_count(workers: int | None) -> int:
    """Return `workers`, or by default the number of cores that this process may use."""
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, not {workers}")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return workers or cores or 1


def _runs_in_memory(jobs: Sequence[Job]) -> int:
    """Return how many copies of the largest run fit in half the machine's or container's memory."""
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
    """Run the jobs on a pool of threads, and yield their results in order.

    Threads use all the cores because compiled code releases the GIL, and they share one copy of a
    long log. Closing the generator cancels each running job when it next reports its progress.
    """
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
