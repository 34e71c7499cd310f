"""Noticing that a query gives one content many keys, as a signature does."""

from collections import OrderedDict

from cdn_core.http_caching.cache_keys import split_key
from cdn_core.http_caching.fields import value_of
from cdn_core.protocol.data_center_link import StoredResponse
from cdn_core.protocol.packed_headers import unpack

_MOST_PATHS = 10_000


class QueryWatch:
    def __init__(self) -> None:
        self._latest = OrderedDict[str, tuple[str, object]]()
        """By path, the query of the last miss and what identified its bytes."""

    def note_miss(self, key: str, response: StoredResponse) -> bool:
        """Return whether the last miss on this path was for the same bytes, under another query."""
        path, rest = split_key(key)
        if not (query := (rest or "").partition("#")[0]):
            return False
        fields = unpack(response.head)
        validator = value_of(fields, "etag") or value_of(fields, "last-modified")
        identity = response.size, response.digest or validator
        earlier, self._latest[path] = self._latest.pop(path, None), (query, identity)
        if len(self._latest) > _MOST_PATHS:
            self._latest.popitem(last=False)
        return earlier is not None and earlier[0] != query and earlier[1] == identity
