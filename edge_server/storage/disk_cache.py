"""The replicas of one server. Its table changes at once, and the disk follows in that order."""

import contextlib
import errno
import hashlib
import itertools
import logging
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from pydantic import BaseModel, ValidationError

from cdn_core.protocol.contents import Content
from cdn_core.storage.blocks import StoredFile
from cdn_core.storage.files import OpenFile, in_order
from cdn_core.storage.source import BLOCK_BYTES

log = logging.getLogger(__name__)

_OURS = re.compile(r"[0-9a-f]{32}(\.json)?")
_SPARE_BYTES = 2**20
"""No copy begins that would leave less on the disk, which its record and the logs need."""
_RECORDS_AT_ONCE = 64
"""A cold disk is asked for so many records together, instead of being waited for at each."""


class _Record(BaseModel):
    content: Content
    checksums: list[int]


class DiskCache:
    def __init__(self, folder: Path) -> None:
        """This reads the folder, so it belongs in a thread, or before the event loop."""
        self.replicas: dict[str, StoredFile] = {}
        self.bytes = 0
        self._folder = folder
        folder.mkdir(exist_ok=True)
        with os.scandir(folder) as entries:
            ours = sorted((e for e in entries if _OURS.fullmatch(e.name)), key=os.DirEntry.inode)
        sizes = {entry.name: entry.stat().st_size for entry in ours}
        records = [entry for entry in ours if entry.name.endswith(".json")]
        strays = set(sizes)
        for entry, text in zip(records, _read_all(records, sizes), strict=True):
            key = entry.name.removesuffix(".json")
            if self._reopen(key, text, sizes.get(key)):
                strays -= {key, entry.name}
            else:
                log.warning("dropped a damaged replica", extra={"file": entry.path})
        _unlink(*(folder / name for name in strays))

    def create(self, content: Content) -> OpenFile:
        """An empty file for a content, which fails to open if the disk has no room for it."""

        def opener() -> int:
            disk = os.statvfs(self._folder)
            if disk.f_blocks and disk.f_bavail * disk.f_frsize < content.size + _SPARE_BYTES:
                raise OSError(errno.ENOSPC, "the disk is full")
            return os.open(self.path(content.id), os.O_RDWR | os.O_CREAT | os.O_TRUNC, 0o666)

        return OpenFile(opener)

    def open(self, stored: StoredFile) -> OpenFile:
        return OpenFile.for_reading(stored.path)

    def keep(self, content: Content, checksums: list[int]) -> None:
        """Record the file that was created for this content, once its bytes are verified."""
        path = self.path(content.id)
        in_order(_write_record, path.with_suffix(".json"), content, checksums)
        self._add(StoredFile(content, path, checksums))

    def remove(self, content_id: str) -> None:
        if stored := self.replicas.pop(content_id, None):
            self.bytes -= stored.content.size
        path = self.path(content_id)
        in_order(_unlink, path.with_suffix(".json"), path)

    def path(self, content_id: str) -> Path:
        return self._folder / _key(content_id)

    def _add(self, stored: StoredFile) -> None:
        self.replicas[stored.content.id] = stored
        self.bytes += stored.content.size

    def _reopen(self, key: str, text: bytes, size: int | None) -> bool:
        try:
            record = _Record.model_validate_json(text)
        except ValidationError:
            return False
        content, checksums = record.content, record.checksums
        blocks = -(-content.size // BLOCK_BYTES)
        if (key, size, len(checksums)) != (_key(content.id), content.size, blocks):
            return False
        self._add(StoredFile(content, self._folder / key, checksums))
        return True


def _key(content_id: str) -> str:
    return hashlib.sha256(content_id.encode()).hexdigest()[:32]


def _read_all(files: Sequence[os.DirEntry[str]], sizes: dict[str, int]) -> Iterator[bytes]:
    """The text of each record. A record that cannot be read counts as empty."""
    rest = iter(files)
    while batch := list(itertools.islice(rest, _RECORDS_AT_ONCE)):
        for entry, descriptor in [(entry, _open_ahead(entry.path)) for entry in batch]:
            text = b""
            if descriptor is not None:
                with contextlib.suppress(OSError):
                    text = os.read(descriptor, sizes[entry.name])
                os.close(descriptor)
            yield text


def _open_ahead(path: str) -> int | None:
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    except (FileNotFoundError, PermissionError):
        return None
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_WILLNEED)
    return descriptor


def _write_record(path: Path, content: Content, checksums: list[int]) -> None:
    try:
        path.write_text(_Record(content=content, checksums=checksums).model_dump_json(), "utf-8")
    except OSError as error:
        why = error.strerror
        log.warning("a replica will not outlive a restart", extra={"id": content.id, "why": why})


def _unlink(*paths: Path) -> None:
    for path in paths:
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            log.warning("cannot remove a file", extra={"file": str(path), "why": error.strerror})
