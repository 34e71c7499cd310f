"""Reading the files of an edge's store, by their documented layout."""

import struct
import zlib

from cdn_core.protocol.contents import Content


def content_in(data: bytes | bytearray) -> Content | None:
    """The content that a replica's file describes, or None if the file has no sound record."""
    length, checksum = struct.unpack("<II", data[-8:].rjust(8, b"\xff"))
    record = bytes(data[-8 - length : -8])
    if not record or zlib.crc32(record) != checksum:
        return None
    return Content.model_validate_json(record.partition(b"\n")[0])
