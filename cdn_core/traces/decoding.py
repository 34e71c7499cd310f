"""Opens and decompresses a log file, and decodes its text into blocks of whole lines."""

import bz2
import codecs
import contextlib
import gzip
import io
import itertools
import lzma
import re
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import zstandard

from cdn_core.errors import InputError
from cdn_core.scenario.log_options import LogOptions
from cdn_core.text import detect_encoding

BLOCK_BYTES = 8 * 2**20
"""The size of a block. Larger blocks need fewer calls to Polars, but more memory."""
MAX_LINE_BYTES = 2**20

_RATIO_APPLIES_FROM = 128 * 2**20
"""`max_ratio` applies only beyond this many bytes, because a small log may compress very well."""


class _ZstdReader(io.RawIOBase):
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
_OTHER_FILES = {
    b"PK\x03\x04": "a zip archive or a workbook; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook; save it as CSV",
    b"PAR1": "a Parquet file; export it as CSV",
}


_STRAY_BYTE = re.compile("[\udc80-\udcff]")


class _CountingReader(io.RawIOBase):
    """Counts the bytes that are read from a file, to measure its compression ratio."""

    def __init__(self, file: Any) -> None:
        self.count, self._file = 0, file

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self.count += (count := int(self._file.readinto(buffer)))
        return count


def byte_blocks(path: Path, options: LogOptions, notes: list[str]) -> Iterator[bytes]:
    """Yield a file's decompressed bytes in blocks, and enforce the limits on its size."""
    with contextlib.ExitStack() as cleanup:
        try:
            raw = sys.stdin.buffer if str(path) == "-" else cleanup.enter_context(path.open("rb"))
        except OSError as error:
            raise InputError(f"cannot read it: {error.strerror}") from None
        file = io.BufferedReader(counter := _CountingReader(raw))
        magic = file.peek(8)
        for mark, what in _OTHER_FILES.items():
            if magic.startswith(mark):
                raise InputError(f"it is {what}")
        for mark, decompress in _DECOMPRESSORS.items():
            if magic.startswith(mark):
                file = cleanup.enter_context(decompress(file))
        total = 0
        for block in _gathered(file, notes):
            total += len(block)
            if total > options.max_gigabytes * 1e9:
                raise InputError(f"it is over the limit of {options.max_gigabytes:g} max_gigabytes")
            if total > max(_RATIO_APPLIES_FROM, options.max_ratio * counter.count):
                raise InputError(
                    f"it expands over {options.max_ratio:g} times, the max_ratio limit"
                )
            yield block


def _gathered(file: Any, notes: list[str]) -> Iterator[bytes]:
    block = bytearray()
    try:
        while piece := file.read1(2**18):
            block += piece
            if len(block) >= BLOCK_BYTES:
                yield bytes(block)
                block.clear()
    except EOFError:
        notes.append("A compressed log is cut short. What comes before the cut was read.")
    except (OSError, zlib.error, lzma.LZMAError, zstandard.ZstdError) as error:
        raise InputError(f"it is damaged: {error}") from None
    if block:
        yield bytes(block)


def text_blocks(head: bytes, others: Iterable[bytes], notes: list[str]) -> Iterator[str]:
    """Decode the block `head` and the `others` into blocks of whole lines.

    The lines are separated by a line feed, whatever the file's own encoding and line ends are.
    """
    encoding, rest = detect_encoding(head), ""
    errors = "surrogateescape" if encoding.startswith("utf-8") else "replace"
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    for block in itertools.chain([head], others, [b""]):
        text = rest + decoder.decode(block, final=not block)
        if not text.isascii() and _STRAY_BYTE.search(text):
            text = _STRAY_BYTE.sub(_as_windows_1252, text)
            notes.append(
                "Bytes that are not UTF-8 were read as Windows-1252, which changes no count."
            )
        # Concatenated files have byte order marks and end-of-file marks inside, and a log that
        # was truncated in place has zero bytes.
        for stray in "\ufeff\0\x1a":
            text = text.replace(stray, "") if stray in text else text
        body = text.rstrip("\r") if block else text
        pending = text[len(body) :][:2]
        if "\r" in body:
            body = body.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        lines, found, rest = body.rpartition("\n")
        if len(rest) > MAX_LINE_BYTES:
            raise line_too_long()
        rest += pending
        if found:
            yield lines
    if rest:
        yield rest


def _as_windows_1252(stray: re.Match[str]) -> str:
    byte = stray[0].encode(errors="surrogateescape")
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1")


def line_too_long() -> InputError:
    return InputError(f"a line is over the limit of {MAX_LINE_BYTES >> 20} MiB; is this a log?")
