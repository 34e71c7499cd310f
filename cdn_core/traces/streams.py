"""Streams of a file's bytes, which decompress it and enforce the limits on its size."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

import zstandard

from cdn_core.errors import InputError
from cdn_core.scenario.log_options import LogOptions

_PIECE_BYTES = 2**18
_RATIO_APPLIES_FROM = 128 * 2**20
"""`max_ratio` applies only beyond this many bytes, because a small log may compress very well."""
_MOST_HELD_BYTES = 2**30
"""The most that is held in memory of a zip archive or a Parquet file that arrives as a stream."""
_DAMAGE = (
    *(OSError, zlib.error, lzma.LZMAError, zstandard.ZstdError),
    *(zipfile.BadZipFile, tarfile.TarError),
)


class BrokenFileError(InputError):
    """A file is damaged or over a limit. Such a file is never skipped as not being a log."""


def damaged(why: object) -> BrokenFileError:
    return BrokenFileError(f"it is damaged: {why}")


class Limits:
    """The limits on one file on disk, which everything that is unpacked from it shares."""

    def __init__(self, options: LogOptions) -> None:
        self._options, self._stored, self._expanded = options, 0, 0

    def count_stored(self, count: int) -> None:
        self._stored += count
        self._check()

    def count_expanded(self, count: int) -> None:
        self._expanded += count
        self._check()

    def _check(self) -> None:
        most, ratio = self._options.max_gigabytes, self._options.max_ratio
        if max(self._stored, self._expanded) > most * 1e9:
            raise BrokenFileError(f"it is over the limit of {most:g} max_gigabytes")
        if self._expanded > max(_RATIO_APPLIES_FROM, ratio * self._stored):
            raise BrokenFileError(f"it expands over {ratio:g} times, the max_ratio limit")


class Stream:
    """Reads a file from start to end, with a look ahead, and tells `count` how much it has read.

    `on_disk` is the same file if it can also be read in any order.
    """

    def __init__(
        self,
        file: Any,
        notes: list[str],
        count: Callable[[int], None] = lambda _: None,
        on_disk: IO[bytes] | None = None,
    ) -> None:
        self._file, self._notes, self._count, self._on_disk = file, notes, count, on_disk
        self._ahead, self._is_over = b"", False

    def peek(self, size: int) -> bytes:
        while len(self._ahead) < size and (piece := self._piece()):
            self._ahead += piece
        return self._ahead[:size]

    def read(self, size: int) -> bytes:
        """Return `size` bytes, or fewer only at the end."""
        data = self.peek(size)
        self._ahead = self._ahead[size:]
        return data

    def pieces(self) -> Iterator[bytes]:
        ahead, self._ahead = self._ahead, b""
        yield ahead
        yield from iter(self._piece, b"")

    def seekable(self) -> IO[bytes]:
        """Return the whole file, for a format whose index is at its end."""
        if self._on_disk:
            self._count(self._on_disk.seek(0, io.SEEK_END) - len(self._ahead))
            self._on_disk.seek(0)
            return self._on_disk
        held = io.BytesIO()
        for piece in self.pieces():
            if held.write(piece) and held.tell() > _MOST_HELD_BYTES:
                raise BrokenFileError(
                    f"its index is at its end, and it is over the {_MOST_HELD_BYTES >> 30} GiB that"
                    " are held in memory; give it as a file of its own"
                )
        held.seek(0)
        return held

    def _piece(self) -> bytes:
        try:
            piece: bytes = b"" if self._is_over else self._file.read1(_PIECE_BYTES)
        except EOFError:
            self._notes.append("A compressed log is cut short. What comes before the cut was read.")
            piece = b""
        except _DAMAGE as error:
            raise damaged(error) from None
        self._is_over = not piece
        self._count(len(piece))
        return piece


class _ZstdReader:
    """Decompresses zstd, and raises `EOFError` if a frame is cut short.

    The library's own reader would end silently there.
    """

    _STEP = 1024
    """The compressed bytes that are read at a time. This many expand to at most 32 MiB."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self._decompressor = zstandard.ZstdDecompressor(max_window_size=2**31)
        self._pieces = self._decompressed()

    def read1(self, size: int) -> bytes:
        return next(self._pieces, b"")

    def _decompressed(self) -> Iterator[bytes]:
        data = b""
        while data := data or self._file.read(self._STEP):
            frame = self._decompressor.decompressobj()
            while not frame.eof:
                if not (data := data or self._file.read(self._STEP)):
                    raise EOFError
                if piece := frame.decompress(data):
                    yield piece
                data = b""
            data = frame.unused_data


_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": _ZstdReader,
    b"\x50\x2a\x4d\x18": _ZstdReader,
    b"BZh": bz2.open,
}


def decompressor_of(stream: Stream) -> Callable[[Stream], Any] | None:
    head = stream.peek(8)
    return next((found for mark, found in _DECOMPRESSORS.items() if head.startswith(mark)), None)
