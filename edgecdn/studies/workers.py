"""Spreading runs over this machine's cores, or over a Dask cluster."""

import os
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait

from cdn_core.errors import InputError
from edgecdn.studies.dask_workers import on_dask
from edgecdn.studies.runs import Experiment, Measurements, measure

Progress = Callable[[float], None]
"""Is told the share done, from 0 to 1."""
Job = tuple[Experiment, int]

_REPORT_SECONDS = 0.2


def measure_all(
    jobs: Sequence[Job], workers: int | None, scheduler: str | None, progress: Progress | None
) -> Generator[Measurements]:
    """In the order of `jobs`. A run depends on its seed and number alone, never on who did it."""
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, not {workers}")
    report = progress or (lambda done: None)
    if scheduler is not None:
        return on_dask(jobs, scheduler, report)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return _on_threads(jobs, workers or cores or 1, report)


def _on_threads(jobs: Sequence[Job], workers: int, report: Progress) -> Generator[Measurements]:
    """Compiled code releases the GIL, so threads scale, and they share one copy of a long log."""
    done, abandoned = [0.0] * len(jobs), threading.Event()

    def work(index: int) -> Measurements:
        def note(share: float) -> None:
            if abandoned.is_set():
                raise CancelledError
            done[index] = share

        return measure(*jobs[index], note)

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
