"""A web server's response fields, compressed into text that fits in a viewer's ticket.

No replica stores any fields, so a revalidation renews every replica without a message to an edge.
"""

import base64
import functools
import zlib

from cdn_core.http_caching.conditions import StoredFields
from cdn_core.http_caching.fields import Fields


def pack(fields: Fields) -> str:
    text = "\n".join(f"{name}:{value}" for name, value in fields).encode("latin-1")
    return base64.urlsafe_b64encode(zlib.compress(text, wbits=-15)).decode().rstrip("=")


@functools.lru_cache(maxsize=4096)
def unpack(packed: str) -> StoredFields:
    text = zlib.decompress(base64.urlsafe_b64decode(packed + "=="), wbits=-15).decode("latin-1")
    lines = (line.partition(":") for line in text.split("\n") if line)
    return tuple((name, value) for name, _, value in lines)
