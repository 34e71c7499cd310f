"""The client with which services, and loadgen, make their calls."""

from typing import Any

import aiohttp

from cdn_core.web import trust_store


def open_session(
    timeout: aiohttp.ClientTimeout, *, is_reused: bool = True, **options: Any
) -> aiohttp.ClientSession:
    """It has no limit on connections, keeps no cookies, and soon follows a name that has moved."""
    # aiohttp has loaded the system's authorities already, which takes a while.
    checked = trust_store.client_context() if trust_store.private else True
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(
            limit=0, ttl_dns_cache=1, ssl=checked, force_close=not is_reused
        ),
        timeout=timeout,
        cookie_jar=aiohttp.DummyCookieJar(),
        requote_redirect_url=False,
        **options,
    )
