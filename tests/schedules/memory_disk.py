"""A disk in memory, which stands in for the system calls of the edge's storage.

The real DiskCache, MonthlyQuota, OpenFile and Fill run on top of it. So an edge that is killed
leaves half-finished files behind, and the next process has to read the folder as it finds it.
"""

import contextlib
import errno
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any
from unittest import mock

from cdn_core.storage import blocks, files, fill
from edge_server.storage import descriptors, disk_cache, monthly_quota, replica_file
from tests.schedules.world import World

BLOCK_BYTES = 48
"""Blocks are so small here that most of the tiny contents have several."""

_CALL_SECONDS = 0.002


@dataclass
class File:
    data: bytearray = field(default_factory=bytearray)
    damaged_at: int | None = None
    """The offset of a byte that is read wrongly for as long as the storm lasts."""


Disk = dict[str, File]
"""The files by their paths."""


class Descriptor(int):
    """Its value is -1, so a finalizer that runs after the schedule cannot close a real file."""

    file: File


@dataclass
class MemoryPath:
    """The part of the interface of Path that the storage uses."""

    disk: Disk = field(repr=False)
    text: str

    def __truediv__(self, name: str) -> "MemoryPath":
        return MemoryPath(self.disk, f"{self.text}/{name}")

    def with_suffix(self, suffix: str) -> "MemoryPath":
        return MemoryPath(self.disk, self.text + suffix)

    def replace(self, target: "MemoryPath") -> None:
        self.disk[target.text] = self.file()
        del self.disk[self.text]

    def mkdir(self, exist_ok: bool) -> None:
        """A folder is only a prefix of paths."""

    def file(self) -> File:
        if self.text not in self.disk:
            raise FileNotFoundError(errno.ENOENT, "no such file")
        return self.disk[self.text]

    def read_bytes(self) -> bytes:
        return bytes(self.file().data)

    def unlink(self, missing_ok: bool) -> None:
        self.disk.pop(self.text, None)


class _SystemCalls:
    """The part of the module `os` that the storage uses. Some calls fail during the storm."""

    O_RDONLY, O_WRONLY, O_RDWR = os.O_RDONLY, os.O_WRONLY, os.O_RDWR
    O_CREAT, O_TRUNC, O_NONBLOCK = os.O_CREAT, os.O_TRUNC, os.O_NONBLOCK
    DirEntry = SimpleNamespace(inode=lambda entry: entry.name)

    def __init__(self, world: World) -> None:
        self._world = world

    def scandir(self, folder: MemoryPath) -> contextlib.nullcontext[list[SimpleNamespace]]:
        def entry(name: str) -> SimpleNamespace:
            return SimpleNamespace(name=name, path=folder / name)

        paths = (path.rpartition("/") for path in folder.disk)
        return contextlib.nullcontext([entry(n) for parent, _, n in paths if parent == folder.text])

    def statvfs(self, folder: MemoryPath) -> SimpleNamespace:
        free = 0 if self._world.happens(0.01) else 2**30
        return SimpleNamespace(f_blocks=2**30, f_bavail=free, f_frsize=1)

    def open(self, path: MemoryPath, flags: int, mode: int = 0) -> Descriptor:
        if flags & os.O_CREAT:
            path.disk.setdefault(path.text, File())
        descriptor = Descriptor(-1)
        descriptor.file = path.file()
        if flags & os.O_TRUNC:
            descriptor.file.data.clear()
        return descriptor

    def read(self, descriptor: Descriptor, length: int) -> bytes:
        return self.pread(descriptor, length, 0)

    def pread(self, descriptor: Descriptor, length: int, offset: int) -> bytes:
        data, damaged_at = descriptor.file.data.copy(), descriptor.file.damaged_at
        # Damage that came to light later would be a new fault, in a cluster taken as settled.
        if damaged_at is not None and damaged_at < len(data) and self._world.is_stormy:
            data[damaged_at] ^= 1
        return bytes(data[offset : offset + length])

    def preadv(self, descriptor: Descriptor, into: list[bytearray], offset: int, flags: int) -> int:
        if self._world.happens(0.1):
            raise BlockingIOError(errno.EAGAIN, "the page is not cached")
        if self._world.happens(0.02):
            descriptor.file.damaged_at = offset
        data = self.pread(descriptor, len(into[0]), offset)
        into[0][: len(data)] = data
        return len(data)

    def write(self, descriptor: Descriptor, data: memoryview) -> int:
        if self._world.happens(0.005):
            raise OSError(errno.EIO, "the write has failed")
        descriptor.file.data += data
        return len(data)

    def pwrite(self, descriptor: Descriptor, data: bytes, offset: int) -> None:
        descriptor.file.data[offset : offset + len(data)] = data

    def fsync(self, descriptor: Descriptor) -> None:
        """Only processes fail here, and never their machines, so every write lasts."""

    # The garbage collector may finalize another test's real file while a schedule runs.

    def fstat(self, descriptor: int) -> Any:
        if not isinstance(descriptor, Descriptor):
            return os.fstat(descriptor)
        return SimpleNamespace(st_nlink=1, st_size=len(descriptor.file.data))

    def close(self, descriptor: int) -> None:
        if not isinstance(descriptor, Descriptor):
            os.close(descriptor)


@contextlib.contextmanager
def disks_in_memory(world: World) -> Iterator[None]:
    """Have the storage modules use MemoryPaths, and timers in the place of their threads."""

    def in_order(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        future, process = Future[Any](), world.timeline.running

        def call() -> None:
            if process.is_alive and future.set_running_or_notify_cancel():
                future.set_result(function(*arguments))

        process.after(_CALL_SECONDS, call)
        return future

    calls, closing = _SystemCalls(world), SimpleNamespace(put=lambda file: None)
    with (
        mock.patch.multiple(
            files, os=calls, in_order=in_order, _syscall=None, _closing_queue=lambda: closing
        ),
        mock.patch.multiple(disk_cache, os=calls, in_order=in_order, BLOCK_BYTES=BLOCK_BYTES),
        mock.patch.multiple(monthly_quota, os=calls, _in_turn=in_order),
        mock.patch.object(replica_file, "os", calls),
        mock.patch.object(descriptors, "BLOCK_BYTES", BLOCK_BYTES),
        mock.patch.object(blocks, "BLOCK_BYTES", BLOCK_BYTES),
        mock.patch.object(fill, "BLOCK_BYTES", BLOCK_BYTES),
    ):
        yield
