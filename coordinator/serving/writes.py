"""Passing a write on to the origin, and purging what it may have changed (RFC 9111, 4.4)."""

import contextlib
from urllib.parse import urljoin, urlsplit

from cdn_core.http_caching.cache_keys import MAX_PATH_BYTES
from cdn_core.http_caching.errors import HttpError
from cdn_core.protocol.data_center_link import MAX_WRITE_BYTES, Found, Lookup, Purge
from cdn_core.serving.delivery import Response
from coordinator.catalog.catalog import Catalog
from coordinator.data_center_client import DataCenterClient, DataCenterError

_SAFE = "OPTIONS", "TRACE"


async def write(
    lookup: Lookup, body: bytes, catalog: Catalog, data_center: DataCenterClient
) -> Response:
    """Unlike an operator's purge, this does not wait for Redis or for earlier redirects."""
    if len(body) > MAX_WRITE_BYTES:
        raise HttpError(413, f"the body of a write may have at most {MAX_WRITE_BYTES} bytes")
    lookup.body = body
    response = await data_center.look_up(lookup)
    assert not isinstance(response, Found)
    if response.head.status < 400 and lookup.method not in _SAFE:
        links = [v for n, v in response.head.fields if n in ("location", "content-location")]
        own = lookup.spelled.partition("?")[0]
        purge = Purge(ids=[own, *filter(None, (_path_of(own, link) for link in links))])
        await catalog.purge(purge)
        with contextlib.suppress(DataCenterError):
            await data_center.purge(purge)
    return response


def _path_of(own: str, link: str) -> str | None:
    """The gateway has made the links within the origin relative."""
    with contextlib.suppress(ValueError):
        parts = urlsplit(urljoin(f"http://own/{own}", link))
        if parts.netloc == "own" and len(parts.path) <= MAX_PATH_BYTES:
            return parts.path
    return None
