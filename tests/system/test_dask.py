"""Dask clusters that cannot do the work get a message that says why."""

import contextlib
import subprocess
import sys

import pytest

import edgecdn
from edgecdn.studies.execution import dask_workers
from tests.ports import free_port


@contextlib.contextmanager
def dask(*arguments, has_edgecdn=True):
    hide = "" if has_edgecdn else "import sys; sys.modules['edgecdn'] = None; "
    local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    program = f"{hide}from dask.__main__ import main; main()"
    with subprocess.Popen([sys.executable, "-c", program, *arguments, *local]) as process:
        try:
            yield
        finally:
            process.kill()


@contextlib.contextmanager
def scheduler(has_edgecdn=True, workers=()):
    from distributed import Client

    address = f"tcp://127.0.0.1:{(port := free_port())}"
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask("scheduler", "--port", str(port), has_edgecdn=has_edgecdn))
        for each in workers:
            stack.enter_context(dask("worker", address, "--no-nanny", has_edgecdn=each))
        with Client(address, timeout=60, set_as_default=False) as client:
            if workers:
                client.wait_for_workers(len(workers), timeout=60)
        yield address


@pytest.mark.parametrize(
    ("cluster", "cause"),
    [
        ({}, "has had no workers"),
        ({"has_edgecdn": False}, "scheduler at .* does not have edgecdn"),
        ({"workers": [False]}, "worker at .* does not have edgecdn"),
    ],
)
def test_the_cause_is_named(cluster, cause, monkeypatch):
    monkeypatch.setattr(dask_workers, "PATIENCE_SECONDS", 1)
    with scheduler(**cluster) as address, pytest.raises(edgecdn.InputError, match=cause):
        edgecdn.simulate(duration=10, scheduler=address)
