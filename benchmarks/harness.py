"""Times pieces of work, and prints each figure beside its target."""

import os
import subprocess
import sys
import time
from collections.abc import Callable


class Scorecard:
    """A context manager that prints figures, and exits with 1 if any missed its target."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._missed = 0

    def __enter__(self) -> "Scorecard":
        print(f"\n{self._title}", flush=True)
        return self

    def __exit__(self, error_type: type | None, *error: object) -> None:
        if error_type is None and self._missed:
            sys.exit(1)

    def note(self, name: str, figure: str) -> None:
        print(f"  {name:<52}{figure}", flush=True)

    def check(self, name: str, figure: str, met: bool, target: str) -> None:
        self._missed += not met
        self.note(name, f"{figure:<22}{'ok' if met else 'MISSED'} ({target})")

    def at_least(self, name: str, value: float, target: float) -> None:
        self.check(name, _figure(value), value >= target, f"at least {target:,g}")

    def at_most(self, name: str, value: float, target: float) -> None:
        self.check(name, _figure(value), value <= target, f"at most {target:,g}")


def timed(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def processor_seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def peak_bytes(code: str) -> int:
    """Run `code` in a fresh Python, and return its peak resident memory."""
    report = "; print(next(x for x in open('/proc/self/status') if 'VmHWM' in x).split()[1])"
    return 1024 * int(subprocess.check_output([sys.executable, "-c", code + report]).split()[-1])


def pin_to_core(index: int = 0, pid: int = 0) -> None:
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(pid, {cores[index % len(cores)]})


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"
