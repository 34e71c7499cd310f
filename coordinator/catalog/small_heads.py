"""Packed header fields in half the bytes, for the entries that are not in use.

A ticket's packing must spell out every name, because it stands alone. Here the names and the usual
values come from a dictionary. Expanding gives the same fields, packed anew.
"""

import threading
import zlib

import zstandard

from cdn_core.protocol.packed_headers import pack, unpack

_USUAL = (
    b"application/octet-stream application/javascript application/json application/x-gzip"
    b" text/plain text/css text/html; charset=utf-8 image/png image/webp image/svg+xml video/mp4"
    b" Mon, Tue, Wed, Thu, Fri, Sat, Sun, Jan 20 Feb 20 Mar 20 Apr 20 May 20 Jun 20 Jul 20 Aug 20"
    b" Sep 20 Oct 20 Nov 20 Dec 20\nserver:Apache/2.4.\nserver:MinIO\nserver:AmazonS3"
    b"\nx-amz-id-2:\nx-amz-request-id:\nx-amz-version-id:\nx-amz-server-side-encryption:AES256"
    b"\nstrict-transport-security:max-age=31536000; includeSubDomains"
    b"\naccess-control-allow-origin:*\nx-content-type-options:nosniff\ncontent-encoding:gzip"
    b"\ncontent-disposition:attachment; filename=\nvary:Origin\nvary:Accept-Encoding"
    b"\ncache-control:public, max-age=31536000, immutable\nserver:nginx/1.\ncontent-type:image/jpeg"
    b'\nlast-modified: GMT\netag:W/""\nexpires: GMT\ncache-control:max-age='
)
"""Any text here gives right results. Text that origins often send only makes them shorter."""


class _Codec(threading.local):
    """Each thread has its own, since a region is built in a thread."""

    def __init__(self) -> None:
        usual = zstandard.ZstdCompressionDict(_USUAL, zstandard.DICT_TYPE_RAWCONTENT)
        bare = zstandard.FORMAT_ZSTD1_MAGICLESS
        settings = zstandard.ZstdCompressionParameters(
            format=bare, compression_level=3, min_match=4, write_content_size=True
        )
        self.compress = zstandard.ZstdCompressor(
            dict_data=usual, compression_params=settings
        ).compress
        self._decompressor = zstandard.ZstdDecompressor(usual, format=bare)

    def decompress(self, small: bytes) -> bytes:
        """zstandard 0.23 reads a frame without its magic number only as a stream."""
        return self._decompressor.decompressobj().decompress(small)


_CODEC = _Codec()


def shrink(head: str) -> bytes | str:
    """Text that is no packed fields is returned as it is."""
    try:
        text = "\n".join(map(":".join, unpack(head)))
    except (ValueError, zlib.error):
        return head
    return _CODEC.compress(text.encode("latin-1")) if text else head


def expand(small: bytes | str) -> str:
    if isinstance(small, str):
        return small
    lines = (line.partition(":") for line in _CODEC.decompress(small).decode("latin-1").split("\n"))
    return pack([(name, value) for name, _, value in lines])
