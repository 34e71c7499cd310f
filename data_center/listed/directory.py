"""The files of a directory as contents."""

import asyncio
import contextlib
import logging
import mimetypes
import os
from pathlib import Path
from typing import NamedTuple

from cdn_core.errors import InputError
from cdn_core.http_caching.errors import HttpError
from cdn_core.protocol.contents import Content
from cdn_core.protocol.tickets import Ticket
from cdn_core.protocol.urls import Target
from cdn_core.serving.delivery import Leg, Response
from cdn_core.slices import Span
from cdn_core.storage.blocks import FileSource, Fingerprint, StoredFile
from cdn_core.storage.source import BLOCK_BYTES, Source, SourceError
from cdn_core.web.request import Request
from cdn_core.workload.directory import list_files
from data_center.listed.listed_origin import Listed, ListedOrigin
from data_center.listed.slice_digests import SliceDigests

log = logging.getLogger(__name__)

# Python's own table, which unlike the system's is the same everywhere, and what it lacks.
_TYPES = mimetypes.MimeTypes().types_map[True] | {
    ".flac": "audio/flac",
    ".m3u8": "application/vnd.apple.mpegurl",
    ".m4a": "audio/mp4",
    ".m4s": "video/iso.segment",
    ".m4v": "video/mp4",
    ".mkv": "video/x-matroska",
    ".mpd": "application/dash+xml",
    ".ogg": "audio/ogg",
    ".ts": "video/mp2t",
    ".vtt": "text/vtt",
    ".webp": "image/webp",
}


class _File(NamedTuple):
    stored: StoredFile
    slice_digests: list[str]
    stamp: tuple[int, ...]


class DirectoryOrigin(ListedOrigin):
    def __init__(self, directory: Path, slice_size: int = 0) -> None:
        self._directory, self._reloading = directory, asyncio.Lock()
        self._files: dict[str, _File] = {}
        self._files = self._scan(slice_size)
        super().__init__(self._contents_of_files(), slice_size)

    async def reload(self) -> None:
        async with self._reloading:
            self._files = await asyncio.to_thread(self._scan, self._slice_size)
            self._list(self._contents_of_files())

    async def open(self, request: Request, target: Target, ticket: Ticket, exact: bool) -> Response:
        await self._reload_if_changed(target.content_id)
        return await super().open(request, target, ticket, exact)

    async def open_slice(self, request: Request, target: Target, ticket: Ticket, span: Span) -> Leg:
        try:
            await self._reload_if_changed(target.content_id)
        except HttpError as error:
            raise SourceError(error.reason, error.status) from None
        return await super().open_slice(request, target, ticket, span)

    async def _reload_if_changed(self, content_id: str) -> None:
        file = self._files.get(content_id)
        if file and _stamp(file.stored.path) != file.stamp:
            try:
                await self.reload()
            except InputError as error:
                log.warning("the directory cannot be read", extra={"why": str(error)})
                raise HttpError(
                    503, "this content is being changed", ("retry-after", "1")
                ) from None

    def _source(self, content: Content) -> Source:
        return FileSource(self._files[content.id].stored)

    def _contents_of_files(self) -> dict[str, Listed]:
        files = self._files.items()
        return {name: Listed(file.stored.content, file.slice_digests) for name, file in files}

    def _scan(self, slice_size: int) -> dict[str, _File]:
        """A file that has not changed since the last scan is not read again."""
        files = {}
        for name, path in list_files(self._directory).items():
            known, stamp = self._files.get(name), _stamp(path)
            is_known = known is not None and (known.stored.path, known.stamp) == (path, stamp)
            with contextlib.suppress(FileNotFoundError):
                files[name] = known if known and is_known else _read(name, path, stamp, slice_size)
        return files


def _stamp(path: Path) -> tuple[int, ...]:
    try:
        status = path.lstat()
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _read(name: str, path: Path, stamp: tuple[int, ...], slice_size: int) -> _File:
    fingerprint = Fingerprint()
    with path.open("rb") as file:
        # What is appended meanwhile is left to the next scan, since the size decides the cut.
        size = os.fstat(file.fileno()).st_size
        slices = SliceDigests(size, slice_size)
        while block := file.read(min(BLOCK_BYTES, size - fingerprint.size)):
            fingerprint.update(block)
            slices.update(block)
    if slices.digests and fingerprint.size < size:  # It has shrunk, and may be cut otherwise.
        return _read(name, path, stamp, slice_size)
    kind = _TYPES.get(Path(name).suffix.lower(), "application/octet-stream")
    content = Content(id=name, size=fingerprint.size, digest=fingerprint.digest, type=kind)
    return _File(StoredFile(content, path, fingerprint.checksums), slices.digests, stamp)
