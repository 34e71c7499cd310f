"""Decodes a log's bytes into blocks of whole lines."""

import codecs
import itertools
import re
from collections.abc import Iterable, Iterator

from cdn_core.errors import InputError
from cdn_core.text import detect_encoding

BLOCK_BYTES = 8 * 2**20
"""The size of a block. Larger blocks need fewer calls to Polars, but more memory."""
MAX_LINE_BYTES = 2**20

_STRAY_BYTE = re.compile("[\udc80-\udcff]")


def byte_blocks(pieces: Iterable[bytes]) -> Iterator[bytes]:
    block = bytearray()
    for piece in pieces:
        block += piece
        if len(block) >= BLOCK_BYTES:
            yield bytes(block)
            block.clear()
    if block:
        yield bytes(block)


def decoded(head: bytes, blocks: Iterable[bytes], notes: list[str]) -> Iterator[str]:
    """Decode the blocks of a file that begins with `head`, whatever its encoding is."""
    encoding = detect_encoding(head)
    errors = "surrogateescape" if encoding.startswith("utf-8") else "replace"
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    for block in itertools.chain(blocks, [b""]):
        text = decoder.decode(block, final=not block)
        if not text.isascii() and _STRAY_BYTE.search(text):
            text = _STRAY_BYTE.sub(_as_windows_1252, text)
            notes.append(
                "Bytes that are not UTF-8 were read as Windows-1252, which changes no count."
            )
        # Concatenated files have byte order marks and end-of-file marks inside, and a log that
        # was truncated in place has zero bytes.
        for stray in "\ufeff\0\x1a":
            text = text.replace(stray, "") if stray in text else text
        if text:
            yield text


def whole_lines(texts: Iterable[str]) -> Iterator[str]:
    """Cut the texts at line ends. Lines are separated by a line feed, whatever the file has."""
    rest = ""
    for text in itertools.chain(texts, [""]):
        is_last, text = not text, rest + text
        body = text if is_last else text.rstrip("\r")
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
