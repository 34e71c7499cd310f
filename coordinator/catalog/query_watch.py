"""Noticing that a query gives one content many keys, as a signature does."""

from cdn_core.http_caching.cache_keys import split_key
from cdn_core.http_caching.fields import value_of
from cdn_core.protocol.data_center_link import StoredResponse
from cdn_core.protocol.packed_headers import unpack
from cdn_core.recent import Recent

_MOST_PATHS = 10_000


class QueryWatch:
    def __init__(self) -> None:
        self._latest = Recent[str, tuple[str, object]](_MOST_PATHS)
        """By path, the query of the last miss and what identified its bytes."""

    def note_miss(self, key: str, response: StoredResponse) -> bool:
        """Return whether the last miss on this path was for the same bytes, under another query."""
        path, rest = split_key(key)
        if not (query := (rest or "").partition("#")[0]):
            return False
        fields = unpack(response.head)
        validator = value_of(fields, "etag") or value_of(fields, "last-modified")
        identity = response.size, response.digest or validator
        earlier = self._latest.get(path)
        self._latest.note(path, (query, identity))
        return earlier is not None and earlier[0] != query and earlier[1] == identity
