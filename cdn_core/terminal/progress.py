"""Shows progress on standard error: a bar on a terminal, and an occasional line elsewhere."""

import contextlib
import time
from collections.abc import Iterator
from typing import Protocol

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from cdn_core.terminal.console import err

_LINE_EVERY_SECONDS = 10
"""How often progress is written when there is no terminal. More often would flood a log file."""


class ShowProgress(Protocol):
    def __call__(self, done: float, note: str = "", /) -> None: ...


@contextlib.contextmanager
def progress_bar(title: str) -> Iterator[ShowProgress]:
    """Yield a function to call with the share that is done, from 0 to 1, and an optional note."""
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=24),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        TextColumn("{task.fields[note]}", markup=False),
    )
    bar = Progress(
        *columns,
        console=err,
        transient=True,
        refresh_per_second=2,
        redirect_stdout=False,
        disable=not err.is_terminal,
    )
    task, last_line = bar.add_task(title, total=1, note=""), time.monotonic()

    def show(done: float, note: str = "", /) -> None:
        nonlocal last_line
        bar.update(task, completed=done, note=note)
        if not err.is_terminal and time.monotonic() > last_line + _LINE_EVERY_SECONDS:
            last_line = time.monotonic()
            err.print(f"{title} {min(done, 1):.0%} {note}".rstrip())

    with contextlib.nullcontext() if bar.disable else bar:
        yield show
