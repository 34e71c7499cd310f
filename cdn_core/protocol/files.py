"""Files that an event loop can use without ever waiting for a disk."""

import contextlib
import copy
import functools
import os
import threading
import weakref
from asyncio import shield, to_thread, wrap_future
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from queue import SimpleQueue

in_order = ThreadPoolExecutor(1, "names").submit
"""For calls that open, make or remove files. Each sees the names as those before it left them."""

_IF_CACHED: int | None = getattr(os, "RWF_NOWAIT", None)

_Opening = Future[int | OSError]


class OpenFile:
    """It is closed once nothing refers to it, so never under a thread that is still using it."""

    def __init__(self, opener: Callable[[], int]) -> None:
        self._opening: _Opening = in_order(_attempt, opener)
        self._number: int | None = None
        weakref.finalize(self, _closing_queue().put, self._opening)

    async def ready(self) -> None:
        """Raises what the opener raised."""
        if not self._opening.done():
            await shield(wrap_future(self._opening))
        self._descriptor()

    async def read(self, offset: int, length: int) -> bytes | bytearray:
        """What the page cache has is copied at once, since a thread would cost more than that."""
        if self._number is None:
            await self.ready()
        if _IF_CACHED is not None:
            data = bytearray(length)
            try:
                if os.preadv(self._descriptor(), [data], offset, _IF_CACHED) == length:
                    return data
            except OSError:
                pass  # Not cached, or a file system that cannot tell. A real error recurs below.
        return await to_thread(lambda: os.pread(self._descriptor(), length, offset))

    def status(self) -> os.stat_result:
        """Once it is ready. The kernel holds an open file's status in memory."""
        return os.fstat(self._descriptor())

    def append(self, data: bytes) -> None:
        """This one waits, so it belongs in a thread."""
        rest = memoryview(data)
        while rest:
            rest = rest[os.write(self._descriptor(), rest) :]

    def _descriptor(self) -> int:
        if self._number is None:
            if isinstance(outcome := self._opening.result(), OSError):
                raise copy.copy(outcome)  # A traceback on the one that is kept would keep the file.
            self._number = outcome
        return self._number


def _attempt(opener: Callable[[], int]) -> int | OSError:
    try:
        return opener()
    except OSError as error:
        return copy.copy(error)


@functools.cache
def _closing_queue() -> SimpleQueue[_Opening]:
    """The last close of a removed file frees its blocks, which must not hold up an open.

    Unlike an executor, a SimpleQueue may be called from a finalizer.
    """
    queue = SimpleQueue[_Opening]()

    def close_each() -> None:
        while True:
            if isinstance(descriptor := queue.get().result(), int):
                with contextlib.suppress(OSError):
                    os.close(descriptor)

    threading.Thread(target=close_each, name="closing", daemon=True).start()
    return queue
