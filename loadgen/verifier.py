"""Decides whether a body has the right bytes.

A whole content is compared with the catalog's digest, and a whole slice with the digest that the
coordinator gives for it. No digest covers the rest of a range, so its blocks are compared with
those of earlier ranges of the same version.
"""

import json
from urllib.parse import quote

from cdn_core.protocol import routes
from cdn_core.protocol.contents import Content
from cdn_core.recent import Recent
from cdn_core.slices import Span
from loadgen.body import Body, version_of
from loadgen.connection import FetchError
from loadgen.pool import ConnectionPool
from loadgen.request import Request

_MOST_REMEMBERED = 200_000
"""So many blocks and so many slices are remembered. Each takes a few hundred bytes."""


class CorruptError(Exception):
    """A body has other bytes than its content."""


class Verifier:
    def __init__(self, url: str, pool: ConnectionPool) -> None:
        self._url, self._pool = url, pool
        self._slices: Recent[tuple[str, Span], str] = Recent(_MOST_REMEMBERED)
        self._blocks: Recent[tuple[str, bytes, int], int] = Recent(_MOST_REMEMBERED)

    async def verify(self, request: Request, body: Body) -> int:
        """Return how many of the body's bytes have matched a digest, or raise CorruptError."""
        verified, content = 0, request.content
        for span, received in body.digests().items():
            if body.slice_size:
                expected = self._slices.get((content.id, span))
                if received != expected:
                    expected = await self._digest_of_its_version(request, body, span)
            else:
                expected = content.digest
                if received != expected:
                    expected = await self._current_digest(content)
                if request.logged is not None and expected not in ("", received):
                    # The origin may have replaced the content since it sent this body.
                    expected = await self._digest_of_its_version(request, body, span)
            if expected and received != expected:
                raise CorruptError
            verified += span.length if expected else 0
        self._compare_blocks(content, body)
        return verified

    def _compare_blocks(self, content: Content, body: Body) -> None:
        """Without an ETag, a difference may be a new version, so nothing is compared."""
        blocks = {(content.id, body.etag, at): crc for at, crc in body.blocks.items() if body.etag}
        if any(self._blocks.get(key, crc) != crc for key, crc in blocks.items()):
            raise CorruptError
        for key, crc in blocks.items():
            self._blocks.note(key, crc)

    async def _current_digest(self, content: Content) -> str:
        """Ask the coordinator again, because the catalog may have changed since the run began."""
        body = bytearray()
        try:
            await self._pool.get(f"{self._url}/api/v1/contents/{quote(content.id)}", body.extend)
            return str(json.loads(body)["digest"])
        except (FetchError, ValueError, KeyError, TypeError):
            return content.digest

    async def _digest_of_its_version(self, request: Request, body: Body, span: Span) -> str:
        """Return an empty digest if the coordinator has none for the body's version and cut."""
        asked = request.viewer.header + b"%b: 1\r\nRange: bytes=%d-%d\r\n" % (
            routes.SLICES.encode(),
            span.start,
            span.start,
        )
        try:
            response = await self._pool.head(f"{self._url}/content/{request.spelled}", asked)
        except FetchError:
            return ""
        headers = response.headers
        is_same_cut = headers.get(routes.SLICE_SIZE.encode()) == b"%d" % body.slice_size
        if not is_same_cut or version_of(response) != body.version:
            return ""
        digest = headers.get(routes.DIGEST.encode(), b"").decode("latin-1")
        self._slices.note((request.content.id, span), digest)
        return digest
