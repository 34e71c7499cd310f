"""Asking the origin which version answers a request, by fetching it or by revalidating it."""

import hashlib

from cdn_core import clock
from cdn_core.http_caching.cache_keys import spelled_key
from cdn_core.http_caching.conditions import SELECTING
from cdn_core.http_caching.fields import Fields, value_of, without
from cdn_core.http_caching.freshness import freshness, revalidation_fields
from cdn_core.http_caching.storability import is_storable, revalidated, stored_fields
from cdn_core.protocol.data_center_link import Lookup, StoredResponse
from cdn_core.protocol.packed_headers import pack, unpack
from data_center.gateway.downloads import Downloads, Version
from data_center.gateway.origin_response import OriginResponse
from data_center.gateway.upstream import Upstream
from data_center.gateway.versions import is_version, new_version

MAX_HEAD_CHARACTERS = 2048
"""The longest that the packed header fields may be, since every ticket carries them."""

_NO_HEAD = (403, 405, 501)
"""The statuses with which origins refuse a HEAD that they would answer as a GET."""


class OriginLookups:
    def __init__(
        self, upstream: Upstream, downloads: Downloads, default_max_age: float | None
    ) -> None:
        self._upstream, self._downloads = upstream, downloads
        self._default_max_age = default_max_age

    async def look_up(self, lookup: Lookup, key: str) -> StoredResponse | OriginResponse:
        """The version that answers this request, or else a response for this viewer alone."""
        if lookup.may_store:
            # Players begin with the range that is everything. For any other, a HEAD is enough.
            is_partial = value_of(lookup.fields, "range") not in (None, "bytes=0-")
            found = await self._examine(lookup, key, "HEAD" if is_partial else lookup.method)
            if is_partial and isinstance(found, OriginResponse):
                found.close()
                if found.status in _NO_HEAD or (found.status == 200 and found.size is None):
                    found = await self._examine(lookup, key, "GET")
            if isinstance(found, StoredResponse) or (found is not None and not is_partial):
                return found
            if found is not None:
                found.close()
        return await self._upstream.ask(
            lookup.region, lookup.method, spelled_key(key), lookup.fields
        )

    async def _examine(
        self, lookup: Lookup, key: str, method: str
    ) -> StoredResponse | OriginResponse | None:
        """None if the known version is confirmed, but by an exchange that may not be stored."""
        known = lookup.known
        stored = unpack(known.head) if known else ()
        own = revalidation_fields(stored)
        dropped = "accept-encoding", *(SELECTING if own else ("range", "if-range"))
        fields = [*without(lookup.fields, *dropped), *own]
        response = await self._upstream.ask(lookup.region, method, spelled_key(key), fields)
        status, size = response.status, response.size
        if known and own:
            is_same = method == "HEAD" and is_version(known.version, response.fields, size)
            if status == 304 or (status == 200 and is_same):
                response.close()
                etag = value_of(response.fields, "etag")
                if etag and _opaque(etag) != _opaque(value_of(stored, "etag") or etag):
                    return await self._examine(
                        lookup.model_copy(update={"known": None}), key, method
                    )
                merged = revalidated(lookup.fields, stored, response.fields, clock.wall())
                return None if merged is None else self._described(known, merged, response.delay)
        if status != 200 or size is None or size > self._downloads.most_bytes:
            return response
        if not is_storable(lookup.fields, response.fields, clock.wall()):
            return response
        version = Version(lookup.region, key, new_version(response.fields, size), size)
        digest = "" if response.whole is None else hashlib.sha256(response.whole).hexdigest()
        bare = StoredResponse(
            version=version.name, size=size, digest=digest, head="", age=0, lifetime=0
        )
        new = self._described(bare, response.fields, response.delay)
        if new and method == "HEAD":
            response.close()
            return new
        return new if new and self._downloads.share(version, response, exact=True) else response

    def _described(
        self, stored: StoredResponse, fields: Fields, delay: float
    ) -> StoredResponse | None:
        """The response with these fields and their freshness, or None if it is of no use."""
        fresh = freshness(fields, clock.wall(), delay, self._default_max_age)
        head = pack(stored_fields(fields))
        if fresh is None or len(head) > MAX_HEAD_CHARACTERS:
            return None
        return stored.model_copy(update={"head": head, **fresh._asdict()})


def _opaque(etag: str) -> str:
    return etag.removeprefix("W/").strip('"')
