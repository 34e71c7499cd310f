"""The replicas of one server. Its table changes at once, and the disk follows in that order."""

import contextlib
import errno
import itertools
import logging
import os
import re
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from cdn_core.protocol.contents import Content
from cdn_core.storage.blocks import StoredFile
from cdn_core.storage.files import OpenFile, in_order
from cdn_core.storage.source import BLOCK_BYTES
from edge_server.storage import replica_file
from edge_server.storage.replica_file import TAIL_BYTES, file_name, parse_record, record_of

log = logging.getLogger(__name__)

_PART = ".part"
_OURS = re.compile(r"[0-9a-f]{32}(\.part|\.json)?")
_SPARE_BYTES = 2**20
"""No copy begins that would leave less on the disk, which its record and the logs need."""
_RECORDS_AT_ONCE = 32
"""A cold disk is asked for so many records together, instead of being waited for at each."""


class Replicas(Mapping[str, StoredFile]):
    """Replicas by id. Each is kept as its record, and is also an object while anything uses it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._records: dict[str, bytes] = {}
        """Each begins with a line that has the version, so that listing versions parses nothing."""
        self._in_use = weakref.WeakValueDictionary[str, StoredFile]()

    def get(self, content_id: str, default: Any = None, /) -> Any:
        if (stored := self._in_use.get(content_id)) is None:
            if (record := self._records.get(content_id)) is None:
                return default
            content, checksums = parse_record(record.partition(b"\n")[2])
            path = self._folder / file_name(content_id)
            stored = self._in_use[content_id] = StoredFile(content, path, checksums)
        return stored

    def __getitem__(self, content_id: str) -> StoredFile:
        stored: StoredFile | None = self.get(content_id)
        if stored is None:
            raise KeyError(content_id)
        return stored

    def __contains__(self, content_id: object) -> bool:
        return content_id in self._records

    def __iter__(self) -> Iterator[str]:
        return iter(self._records)

    def __len__(self) -> int:
        return len(self._records)

    def version_of(self, content_id: str) -> str:
        return self._records[content_id].partition(b"\n")[0].decode()

    def versions(self) -> dict[str, str]:
        return {name: self.version_of(name) for name in self._records}

    def add(self, content: Content, record: bytes) -> None:
        self._records[content.id] = b"%b\n%b" % (content.version.encode(), record)

    def remove(self, content_id: str) -> None:
        del self._records[content_id]
        self._in_use.pop(content_id, None)


class DiskCache:
    def __init__(self, folder: Path) -> None:
        """This reads the folder, so it belongs in a thread, or before the event loop."""
        self.replicas = Replicas(folder)
        self.bytes = 0
        self._folder = folder
        folder.mkdir(exist_ok=True)
        with os.scandir(folder) as entries:
            ours = sorted((e for e in entries if _OURS.fullmatch(e.name)), key=os.DirEntry.inode)
        strays = [entry.name for entry in ours if "." in entry.name]
        whole = [entry for entry in ours if "." not in entry.name]
        for entry, (record, size) in zip(whole, _read_all(whole), strict=True):
            if not self._reopen(entry.name, record, size):
                log.warning("dropped a damaged replica", extra={"file": entry.path})
                strays.append(entry.name)
        _unlink(*(folder / name for name in strays))

    def creator(self, content: Content) -> Callable[[], int]:
        """The opener of an empty file for a content, which fails if the disk has no room for it."""

        def opener() -> int:
            disk = os.statvfs(self._folder)
            if disk.f_blocks and disk.f_bavail * disk.f_frsize < content.size + _SPARE_BYTES:
                raise OSError(errno.ENOSPC, "the disk is full")
            part = self.path(content.id).with_suffix(_PART)
            return os.open(part, os.O_RDWR | os.O_CREAT | os.O_TRUNC, 0o666)

        return opener

    def keep(self, content: Content, checksums: Sequence[int], file: OpenFile) -> None:
        """Make a replica of the file that was created for this content, once it is verified."""
        record = record_of(content, checksums)
        in_order(_finish, file, record, self.path(content.id))
        self._add(content, record)

    def remove(self, content_id: str) -> None:
        path = self.path(content_id)
        if stored := self.replicas.get(content_id):
            self.bytes -= stored.content.size
            self.replicas.remove(content_id)
        in_order(_unlink, path.with_suffix(_PART), path)

    def path(self, content_id: str) -> Path:
        return self._folder / file_name(content_id)

    def _add(self, content: Content, record: bytes) -> None:
        self.replicas.add(content, record)
        self.bytes += content.size

    def _reopen(self, name: str, record: bytes, size: int) -> bool:
        try:
            content, checksums = parse_record(record)
        except ValueError:
            return False
        blocks = -(-content.size // BLOCK_BYTES)
        if (name, size, len(checksums)) != (file_name(content.id), content.size, blocks):
            return False
        self._add(content, record)
        return True


def _read_all(files: Sequence[os.DirEntry[str]]) -> Iterator[tuple[bytes, int]]:
    """Each file's record and the number of bytes before it. An unreadable record is empty."""
    rest = iter(files)
    while batch := list(itertools.islice(rest, _RECORDS_AT_ONCE)):
        for opened in [_open_ahead(entry.path) for entry in batch]:
            found = b"", 0
            if opened is not None:
                with contextlib.suppress(OSError, ValueError):
                    found = replica_file.read_record(*opened)
                os.close(opened[0])
            yield found


def _open_ahead(path: str) -> tuple[int, int] | None:
    """Return a file's descriptor and size, and have the kernel begin to read the file's end."""
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    except (FileNotFoundError, PermissionError):
        return None
    size = os.fstat(descriptor).st_size
    if hasattr(os, "posix_fadvise") and size:
        os.posix_fadvise(descriptor, max(size - TAIL_BYTES, 0), 0, os.POSIX_FADV_WILLNEED)
    return descriptor, size


def _finish(file: OpenFile, record: bytes, path: Path) -> None:
    """Only a whole file gets its final name, so no content's bytes can pass for a record."""
    try:
        file.append(replica_file.with_footer(record))
    except OSError as error:
        about = {"file": str(path), "why": error.strerror}
        log.warning("a replica will not outlive a restart", extra=about)
    try:
        path.with_suffix(_PART).replace(path)
    except OSError as error:
        log.warning("cannot rename a file", extra={"file": str(path), "why": error.strerror})


def _unlink(*paths: Path) -> None:
    for path in paths:
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            log.warning("cannot remove a file", extra={"file": str(path), "why": error.strerror})
