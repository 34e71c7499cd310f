"""Where the coordinator and the tickets read the time, so that a test can put another in its place.

Call these as `clock.monotonic()`: a name that is imported from here would not follow.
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
