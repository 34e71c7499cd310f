"""The replicas on disk.

    store.json          {"format": 1, "node": NAME}
    SERVER/KEY          the bytes
    SERVER/KEY.json     the content and its block checksums

A record is written only once its bytes are verified, so bytes without one are a half-finished copy.
"""

import fcntl
import hashlib
import itertools
import logging
import re
import secrets
import socket
from pathlib import Path

from pydantic import BaseModel, ValidationError

from cdn_core.errors import InputError
from cdn_core.protocol.contents import BLOCK_BYTES, Content, DamagedError, FileBlob, Fingerprint
from cdn_core.protocol.messages import NAME_PATTERN

FORMAT = 1

log = logging.getLogger(__name__)

_OURS = re.compile(r"[0-9a-f]{32}(\.json)?")


class _Header(BaseModel):
    format: int
    node: str


class _Record(BaseModel):
    content: Content
    checksums: list[int]


class Shelf:
    """The replicas of one server."""

    def __init__(self, folder: Path) -> None:
        self.blobs: dict[str, FileBlob] = {}
        self.bytes = 0
        self._folder = folder
        folder.mkdir(exist_ok=True)
        files = [path for path in folder.iterdir() if _OURS.fullmatch(path.name)]
        for path in files:
            if path.suffix == ".json":
                self._reopen(path)
        kept = {blob.path for blob in self.blobs.values()}
        for path in files:
            if path.with_suffix("") not in kept:
                path.unlink()

    def keep(self, content: Content, fingerprint: Fingerprint) -> None:
        """Record the bytes at its path if they are exactly `content`, or raise DamagedError."""
        if fingerprint.digest != content.digest:
            raise DamagedError(f"{content.id}: the copy does not match its digest")
        path, record = (
            self.path(content.id),
            _Record(content=content, checksums=fingerprint.checksums),
        )
        path.with_suffix(".json").write_text(record.model_dump_json(), encoding="utf-8")
        self._add(FileBlob(content, path, fingerprint.checksums))

    def remove(self, content_id: str) -> None:
        if blob := self.blobs.pop(content_id, None):
            self.bytes -= blob.content.size
        path = self.path(content_id)
        path.with_suffix(".json").unlink(missing_ok=True)
        path.unlink(missing_ok=True)

    def path(self, content_id: str) -> Path:
        return self._folder / hashlib.sha256(content_id.encode()).hexdigest()[:32]

    def _add(self, blob: FileBlob) -> None:
        self.blobs[blob.content.id] = blob
        self.bytes += blob.content.size

    def _reopen(self, record_path: Path) -> None:
        try:
            record = _Record.model_validate_json(record_path.read_bytes())
            content, path = record.content, self.path(record.content.id)
            blocks = -(-content.size // BLOCK_BYTES)
            if path.stat().st_size == content.size and len(record.checksums) == blocks:
                self._add(FileBlob(content, path, record.checksums))
                return
        except (ValidationError, FileNotFoundError):
            pass
        log.warning("dropped a damaged replica", extra={"file": str(record_path)})


class Store:
    """A folder that one process at a time may use. It remembers the node's name."""

    def __init__(self, folder: Path, servers: int | None, name: str | None = None) -> None:
        """Without a number of `servers`, it opens those that it has."""
        if name is not None and not re.fullmatch(NAME_PATTERN, name):
            raise InputError(f"--name: {name!r} may only have letters, digits, '.', '_' and '-'")
        folder.mkdir(parents=True, exist_ok=True)
        self._lock = (folder / "store.json").open("a+", encoding="utf-8")
        try:
            self.node = self._claim(folder, name)
        except InputError:
            self._lock.close()
            raise
        self.shelves: list[Shelf] = []
        self._folder = folder
        self.grow(servers or next(i for i in itertools.count() if not (folder / str(i)).is_dir()))

    def grow(self, servers: int) -> None:
        self.shelves += [Shelf(self._folder / str(i)) for i in range(len(self.shelves), servers)]

    def close(self) -> None:
        self._lock.close()

    def _claim(self, folder: Path, name: str | None) -> str:
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._lock.seek(0)
            text = self._lock.read()
            header = _Header.model_validate_json(text) if text else None
        except BlockingIOError:
            raise InputError(f"another edge server is using the store {folder}") from None
        except ValueError:
            raise InputError(f"{folder / 'store.json'} is damaged; delete it to go on") from None
        if header is None:
            host = re.sub(r"[^A-Za-z0-9]+", "-", socket.gethostname()).strip("-")[:40] or "edge"
            header = _Header(format=FORMAT, node=name or f"{host}-{secrets.token_hex(3)}")
            self._lock.write(header.model_dump_json())
            self._lock.flush()
        if header.format != FORMAT:
            raise InputError(f"the store {folder} has format {header.format}; upgrade edgecdn")
        return name or header.node
