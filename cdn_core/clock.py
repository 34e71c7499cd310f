"""The clocks that the services read, which a test can replace with its own.

Call them as `clock.monotonic()`, because a name imported from here would keep the old clock.
"""

import contextlib
import time
from collections.abc import Callable, Iterator

monotonic: Callable[[], float] = time.monotonic
wall: Callable[[], float] = time.time


@contextlib.contextmanager
def replaced(new_monotonic: Callable[[], float], new_wall: Callable[[], float]) -> Iterator[None]:
    global monotonic, wall
    before, monotonic, wall = (monotonic, wall), new_monotonic, new_wall
    try:
        yield
    finally:
        monotonic, wall = before
