"""What a web server and a bucket have in common, as places where the origin's contents are."""

import asyncio
import contextlib
import ssl
from collections.abc import Awaitable, Callable
from typing import Protocol

from cdn_core.http_caching.fields import Fields
from cdn_core.storage.source import SourceError
from data_center.gateway.origin_response import OriginResponse

Send = Callable[[str, str, Fields, bytes | None], Awaitable[OriginResponse]]
"""Sends and counts one request, given its method, URL, fields and body. Raises NoAnswerError."""

READS = ("GET", "HEAD")
OF_THE_HOST = ("alt-svc", "strict-transport-security")
"""Response fields that describe the host which sent them, and so are wrong for the cluster."""

_MAX_NOTICE_BYTES, _NOTICE_SECONDS = 64 * 1024, 1
"""How much of an error's or a redirect's body is read, and for how long."""


class Endpoint(Protocol):
    address: str
    """A URL at the host to which requests are sent."""
    tls: ssl.SSLContext | None
    """The authorities to trust for that host, if they are not the process's usual ones."""

    async def ask(
        self, send: Send, method: str, spelled: str, asked: Fields, body: bytes | None
    ) -> OriginResponse:
        """Return the final response to a request, which may take several calls of `send`.

        Raises NoAnswerError, or HttpError if the response is not for viewers' eyes.
        """


async def consume(response: OriginResponse) -> bytes:
    """Read and close a response that is not passed on, so that its connection can be reused."""
    body = bytearray()
    with contextlib.closing(response), contextlib.suppress(TimeoutError, SourceError):
        async with asyncio.timeout(_NOTICE_SECONDS):
            while len(body) < _MAX_NOTICE_BYTES and (
                piece := await response.read(len(body), _MAX_NOTICE_BYTES)
            ):
                body += piece
    return bytes(body)
