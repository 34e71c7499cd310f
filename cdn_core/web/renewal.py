"""A new ticket for a player that comes back to a holder's URL for another range.

A plain <video> fails if a later range is redirected to another origin, so it cannot be sent back to
the coordinator. The holder asks in its place, which reserves a stream and counts the request.
"""

import asyncio
import time
from collections.abc import Callable

import aiohttp
from starlette.types import Scope
from yarl import URL

from cdn_core.web.addresses import at_host
from cdn_core.web.client import open_session
from cdn_core.web.replies import header
from cdn_core.web.selection import request_conditions

STAY_AT = b"x-edgecdn-stay-at"
"""DATA_CENTER, or a server's name and the version that it stores. It needs no token, since it gets
nothing that the holder's URL would not."""
DATA_CENTER = "data-center"
NO_FREE_STREAM = 429

_BROWSER_SECONDS, _OTHERS_SECONDS = 10.0, 0.2
"""How long to wait for a stream. Others can be redirected, so they wait only for the release of the
response that they have just left."""
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.01, 0.25
_TIMEOUT = aiohttp.ClientTimeout(total=2.5)
"""A frozen leader must leave a browser time to wait for the next."""


def must_stay(scope: Scope) -> bool:
    """A request under CORS states its origin, and may be redirected anywhere."""
    return header(scope, b"range") is not None and header(scope, b"origin") is None


async def renew(scope: Scope, url: Callable[[], str], place: str) -> str | None:
    """Where the coordinator's `url` redirects a request that is to stay at `place`, if it does.

    The URL may change meanwhile, when another coordinator takes over.
    """
    headers = [*request_conditions(scope), (STAY_AT.decode(), place)]
    is_browser = (header(scope, b"user-agent") or "").startswith("Mozilla/")
    deadline = time.monotonic() + (_BROWSER_SECONDS if is_browser else _OTHERS_SECONDS)
    pause = _FIRST_PAUSE_SECONDS
    async with open_session(_TIMEOUT) as http:
        while True:
            target = URL(at_host(url()), encoded=True)
            try:
                async with http.get(target, headers=headers, allow_redirects=False) as response:
                    if response.status not in (NO_FREE_STREAM, 502, 503, 504):
                        return response.headers.get("location")
            except (aiohttp.ClientError, OSError):
                pass  # A coordinator may be back in time.
            if time.monotonic() + pause > deadline:
                return None
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
