"""The layout of a replica's file, in which a record follows the bytes that it describes.

    the content's bytes
    the record    the content as JSON, a newline, and the CRC-32 of each block
    the footer    the record's length and its CRC-32

Each number takes four bytes, with the least significant first.
"""

import hashlib
import os
import struct
from collections.abc import Sequence

from zlib_ng.zlib_ng import crc32

from cdn_core.protocol.contents import Content

TAIL_BYTES = 1024
"""So much of a file's end is read at first. It has the record of all but very large contents."""

_FOOTER = struct.Struct("<II")
_LONGEST_RECORD = 2**26
"""This allows for 4 TB, and keeps a damaged footer from having a whole film read as its record."""


def file_name(content_id: str) -> str:
    return hashlib.sha256(content_id.encode()).hexdigest()[:32]


def record_of(content: Content, checksums: Sequence[int]) -> bytes:
    packed = struct.pack(f"<{len(checksums)}I", *checksums)
    return b"%b\n%b" % (content.model_dump_json().encode(), packed)


def parse_record(record: bytes) -> tuple[Content, Sequence[int]]:
    """Raises ValueError if this is no record."""
    text, _, packed = record.partition(b"\n")
    if len(packed) % 4:
        raise ValueError("a checksum is incomplete")
    return Content.model_validate_json(text), struct.unpack(f"<{len(packed) // 4}I", packed)


def with_footer(record: bytes) -> bytes:
    return record + _FOOTER.pack(len(record), crc32(record))


def read_record(descriptor: int, size: int) -> tuple[bytes, int]:
    """Return the record of a file of this size, and how many bytes come before it.

    Raises ValueError if the record is missing or damaged, and OSError.
    """
    tail = os.pread(descriptor, TAIL_BYTES, max(size - TAIL_BYTES, 0))
    if len(tail) < _FOOTER.size:
        raise ValueError("the file has no footer")
    length, checksum = _FOOTER.unpack(tail[-_FOOTER.size :])
    if length > _LONGEST_RECORD or (start := size - _FOOTER.size - length) < 0:
        raise ValueError("the footer is damaged")
    is_in_tail = size - start <= len(tail)
    record = (
        tail[start - size : -_FOOTER.size] if is_in_tail else os.pread(descriptor, length, start)
    )
    if crc32(record) != checksum:
        raise ValueError("the record is damaged")
    return record, start
