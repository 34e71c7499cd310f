"""An edge's folder on disk.

store.json          {"format": 2, "node": NAME}, and "is_converting" until format 1 is converted
month.json          see monthly_quota.py
SERVER/KEY          a replica: its bytes and then its record, see replica_file.py
SERVER/KEY.part     a copy that is under way, or that a crash has left half-finished
"""

import contextlib
import fcntl
import itertools
import os
import re
import secrets
import socket
from pathlib import Path

from pydantic import BaseModel

from cdn_core.errors import InputError
from cdn_core.protocol.edge_link import NAME_PATTERN
from cdn_core.storage.files import in_order
from edge_server.storage.disk_cache import DiskCache
from edge_server.storage.migration import convert_format_1

FORMAT = 2


class _TakenError(InputError):
    pass


class _Header(BaseModel):
    format: int
    node: str
    is_converting: bool = False


class Store:
    """A folder that one process at a time may use. It remembers the edge's name."""

    def __init__(self, folder: Path, servers: int | None, name: str | None = None) -> None:
        """Without a number of `servers`, all the servers in the folder are opened."""
        if name is not None and not re.fullmatch(NAME_PATTERN, name):
            raise InputError(f"--name: {name!r} may only have letters, digits, '.', '_' and '-'")
        folder.mkdir(parents=True, exist_ok=True)
        self._lock = os.fdopen(os.open(folder / "store.json", os.O_RDWR | os.O_CREAT, 0o666), "r+b")
        try:
            self.node = self._claim(folder, name)
        except BaseException:
            self._lock.close()
            raise
        self.disks: list[DiskCache] = []
        self.folder = folder
        self.grow(servers or next(i for i in itertools.count() if not (folder / str(i)).is_dir()))

    def grow(self, servers: int) -> None:
        self.disks += [DiskCache(self.folder / str(i)) for i in range(len(self.disks), servers)]

    def close(self) -> None:
        in_order(int).result()  # The next process must find what this one has recorded.
        self._lock.close()

    def _claim(self, folder: Path, name: str | None) -> str:
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            text = self._lock.read()
            header = _Header.model_validate_json(text) if text else None
        except BlockingIOError:
            raise _TakenError(f"another edge server is using the store {folder}") from None
        except ValueError:
            raise InputError(f"{folder / 'store.json'} is damaged; delete it to go on") from None
        if header is None:
            host = re.sub(r"[^A-Za-z0-9]+", "-", socket.gethostname()).strip("-")[:40] or "edge"
            # The header may have been deleted from a store of format 1.
            header = _Header(format=1, node=name or f"{host}-{secrets.token_hex(3)}")
        if header.format not in (1, FORMAT):
            raise InputError(f"the store {folder} has format {header.format}; upgrade edgecdn")
        if header.format == 1 or header.is_converting:
            # From here on an earlier release refuses the store, instead of dropping its replicas.
            self._write(_Header(format=FORMAT, node=header.node, is_converting=True))
            convert_format_1(folder)
            self._write(_Header(format=FORMAT, node=header.node))
        return name or header.node

    def _write(self, header: _Header) -> None:
        """One write replaces the whole text, so that no crash leaves the file empty or torn."""
        length = self._lock.seek(0, os.SEEK_END)
        text = header.model_dump_json(exclude_defaults=True).encode()
        os.pwrite(self._lock.fileno(), text.ljust(length), 0)


def first_free_store(folder: Path, servers: int | None, name: str | None = None) -> Store:
    """`folder`, or else FOLDER-2 and so on, so that containers can share a volume."""
    for number in itertools.count(1):
        with contextlib.suppress(_TakenError):
            return Store(Path(f"{folder}-{number}") if number > 1 else folder, servers, name)
    raise AssertionError
