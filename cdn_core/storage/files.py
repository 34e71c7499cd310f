"""Files that an event loop can use without ever waiting for a disk.

A thread costs more than sending a small content, so on Linux each call is first tried in a form
that fails if it would have to wait, and only then goes to a thread.
"""

import contextlib
import copy
import ctypes
import functools
import os
import struct
import sys
import threading
from asyncio import shield, to_thread, wrap_future
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from queue import SimpleQueue

in_order = ThreadPoolExecutor(1, "names").submit
"""Runs the calls that open, make or remove files, so that each sees what the earlier ones did."""

_IF_CACHED: int | None = getattr(os, "RWF_NOWAIT", None)
_READING = os.O_RDONLY | os.O_NONBLOCK | os.O_CLOEXEC
# openat2(2), which Python lacks, with RESOLVE_CACHED. Its number is the same on every processor.
_OPENAT2, _AT_FDCWD = ctypes.c_long(437), ctypes.c_long(-100)
_OPEN_IF_CACHED = struct.pack("3Q", _READING, 0, 0x20)
_syscall = ctypes.PyDLL(None).syscall if sys.platform == "linux" else None

_Opening = Future[int | OSError]


class OpenFile:
    """A file that is closed once nothing refers to it, so never under a thread that uses it."""

    def __init__(self, opener: Callable[[], int] | int) -> None:
        """It takes a descriptor, or a function that is called in order to get one."""
        self._outcome = opener if isinstance(opener, int) else in_order(_attempt, opener)
        self._closing = _closing_queue()

    def __del__(self) -> None:
        with contextlib.suppress(OSError):
            if isinstance(self._outcome, int) and os.fstat(self._outcome).st_nlink:
                return os.close(self._outcome)
        return self._closing.put(self._outcome)

    @classmethod
    def for_reading(cls, path: Path) -> "OpenFile":
        if _syscall is not None:
            size = ctypes.c_size_t(len(_OPEN_IF_CACHED))
            descriptor = _syscall(_OPENAT2, _AT_FDCWD, bytes(path), _OPEN_IF_CACHED, size)
            if descriptor >= 0:
                return cls(descriptor)
        return cls(functools.partial(os.open, path, _READING))

    async def ready(self) -> None:
        """Wait until the file is open. Raises what the opener raised."""
        if not (isinstance(self._outcome, int) or self._outcome.done()):
            await shield(wrap_future(self._outcome))
        self._descriptor()

    async def read(self, offset: int, length: int) -> bytes | bytearray:
        await self.ready()
        if _IF_CACHED is not None:
            data = bytearray(length)
            try:
                if os.preadv(self._descriptor(), [data], offset, _IF_CACHED) == length:
                    return data
            except OSError:
                pass  # It is not cached, or the file system cannot tell. A real error recurs below.
        return await to_thread(lambda: os.pread(self._descriptor(), length, offset))

    def stamp(self) -> tuple[int, ...]:
        """A value that changes when a ready file is written to or removed. This reads no disk."""
        status = os.fstat(self._descriptor())
        return status.st_size, status.st_nlink, status.st_ctime_ns

    def append(self, data: bytes | memoryview) -> None:
        """This waits for the disk, so it belongs in a thread."""
        rest = memoryview(data)
        while rest:
            rest = rest[os.write(self._descriptor(), rest) :]

    def _descriptor(self) -> int:
        outcome = self._outcome
        if isinstance(outcome, int):
            return outcome
        if isinstance(result := outcome.result(), OSError):
            raise copy.copy(result)  # A traceback on the error that is kept would keep the file.
        self._outcome = result
        return result


def _attempt(opener: Callable[[], int]) -> int | OSError:
    try:
        return opener()
    except OSError as error:
        return copy.copy(error)


@functools.cache
def _closing_queue() -> SimpleQueue[_Opening | int]:
    """The last close of a removed file frees its blocks, which must hold up nothing else.

    Unlike an executor, a SimpleQueue may be called from a finalizer.
    """
    queue = SimpleQueue[_Opening | int]()

    def close_each() -> None:
        while True:
            file = queue.get()
            if isinstance(descriptor := file if isinstance(file, int) else file.result(), int):
                with contextlib.suppress(OSError):
                    os.close(descriptor)

    threading.Thread(target=close_each, name="closing", daemon=True).start()
    return queue
