"""One server: what it stores, what is arriving and leaving, and the storage that this takes."""

import asyncio
import contextlib
from collections.abc import Iterator

from cdn_core.protocol.contents import Content, FileBlob
from cdn_core.web.uplink import Uplink
from edge_server.fill import Fill
from edge_server.shelf import Shelf


class Server:
    def __init__(self, name: str, shelf: Shelf) -> None:
        self.name, self.shelf = name, shelf
        self.storage = self.streams = self.busy_streams = 0
        self.is_sized = False
        """Storage is in bytes, and otherwise in slots."""
        self.uplink = Uplink()
        self.incoming: dict[str, tuple[FileBlob, Fill]] = {}
        self._awaited_bytes = 0
        self._leaving: dict[str, FileBlob] = {}

    def find(self, content_id: str, version: str) -> FileBlob | None:
        for blob in (self.shelf.blobs.get(content_id), self._leaving.get(content_id)):
            if blob is not None and blob.content.version == version:
                return blob
        return None

    def evict(self, content_id: str, linger_seconds: float) -> None:
        """The file is unlinked at once, and stays open for tickets that are still on their way."""
        if linger_seconds > 0 and (blob := self.shelf.blobs.get(content_id)):
            self._leaving[content_id] = opened = blob.opened()
            asyncio.get_running_loop().call_later(linger_seconds, self._let_go, opened)
        self.shelf.remove(content_id)

    @contextlib.contextmanager
    def filling(self, content: Content) -> Iterator[Fill]:
        """What is written to the fill is kept if it is exactly `content`."""
        self.shelf.remove(content.id)
        if not self._has_room_for(content):
            raise OSError("the storage is full")
        fill = Fill(self.shelf.create(content))
        path = self.shelf.path(content.id)
        self.incoming[content.id] = FileBlob(content, path, fill.fingerprint.checksums), fill
        self._awaited_bytes += content.size
        try:
            yield fill
            vouched = content.model_copy(update={"digest": content.digest or fill.digest})
            self.shelf.keep(vouched, fill.fingerprint)
        except BaseException as error:
            fill.end(error)
            self.shelf.remove(content.id)
            raise
        else:
            fill.end()
        finally:
            del self.incoming[content.id]
            self._awaited_bytes -= content.size

    def _has_room_for(self, content: Content) -> bool:
        if self.is_sized:
            return self.shelf.bytes + self._awaited_bytes + content.size <= self.storage
        return len(self.shelf.blobs) + len(self.incoming) < self.storage

    def _let_go(self, blob: FileBlob) -> None:
        if self._leaving.get(blob.content.id) is blob:
            del self._leaving[blob.content.id]
        blob.close()
