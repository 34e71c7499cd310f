"""The names of a web server's versions.

The first half of a name is random, so that no replica from before a purge can ever match again. The
second half is a hash of the validators and the size, by which a gateway that remembers nothing can
tell whether a later response is the same version.
"""

import hashlib
import secrets

from cdn_core.http_caching.fields import Fields, timestamp, value_of


def new_version(fields: Fields, size: int) -> str:
    return secrets.token_hex(6) + _mark(fields, size)


def is_version(version: str, fields: Fields, size: int | None) -> bool:
    return size is not None and version.endswith(_mark(fields, size))


def was_overwritten(before: Fields, after: Fields) -> bool:
    """Whether a content changed between two responses.

    A new ETag alone does not show that, since ETags also differ between an origin's machines.
    """
    began = timestamp(value_of(before, "date"))
    changed = timestamp(value_of(after, "last-modified"))
    has_new_tag = value_of(before, "etag") != value_of(after, "etag")
    return bool(has_new_tag and began and changed and changed >= began - 1)


def _mark(fields: Fields, size: int) -> str:
    validator = value_of(fields, "etag") or value_of(fields, "last-modified")
    facts = validator, value_of(fields, "content-encoding"), size
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:12]
