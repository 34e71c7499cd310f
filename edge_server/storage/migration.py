"""Converting a store of format 1, which kept each replica's record in a second file, `KEY.json`.

The record is appended to the replica's file, and the second file is removed only once the disk has
that. Appending it again gives the same file, so a conversion that is interrupted can be repeated.
"""

import errno
import logging
import os
import re
from pathlib import Path

from pydantic import BaseModel

from cdn_core.protocol.contents import Content
from edge_server.storage.replica_file import record_of, with_footer

log = logging.getLogger(__name__)

_RECORD = re.compile(r"[0-9a-f]{32}\.json")
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
_RECORDS_PER_SYNC = 50_000
"""More would wait for the disk less often, and take more memory."""


class _OldRecord(BaseModel):
    content: Content
    checksums: list[int]


def convert_format_1(store: Path) -> None:
    """A replica that cannot be converted is left without a record, so that opening drops it."""
    done: list[Path] = []
    for folder in (each for each in store.iterdir() if each.name.isdecimal() and each.is_dir()):
        with os.scandir(folder) as entries:
            # A cold disk gives files soonest in the order of their inodes.
            names = sorted((e.inode(), e.name) for e in entries if _RECORD.fullmatch(e.name))
        for _, name in names:
            try:
                _convert(folder / name, done)
            except (ValueError, FileNotFoundError, PermissionError):
                log.warning("cannot convert a replica", extra={"file": str(folder / name)})
            done.append(folder / name)
            if len(done) >= _RECORDS_PER_SYNC:
                _remove(done)
    _remove(done)


def _convert(record: Path, done: list[Path]) -> None:
    old = _OldRecord.model_validate_json(record.read_bytes())
    try:
        _append(record.with_suffix(""), old)
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        _remove(done)  # Those records are no longer needed, and their room is.
        try:
            _append(record.with_suffix(""), old)
        except OSError as again:
            raise ValueError("the disk is full") from again


def _append(path: Path, old: _OldRecord) -> None:
    with path.open("r+b") as file:
        if file.seek(0, os.SEEK_END) < old.content.size:
            raise ValueError("the file is too short")
        file.seek(old.content.size)
        file.write(with_footer(record_of(old.content, old.checksums)))
        file.truncate()


def _remove(records: list[Path]) -> None:
    if records:
        os.sync()
    while records:
        records.pop().unlink()
