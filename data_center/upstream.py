"""Asking the origin. No redirect is followed, and no error names its address."""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import AsyncIterator, Callable

import aiohttp
from yarl import URL

from cdn_core.protocol.contents import BLOCK_BYTES
from cdn_core.protocol.labels import Fields
from cdn_core.web.client import open_session
from cdn_core.web.fields import end_to_end, value_of
from cdn_core.web.replies import Refusal
from data_center.origins import Origin

log = logging.getLogger(__name__)

MAX_UNSIZED_BYTES, _UNSIZED_SECONDS = 16 * 2**20, 2
"""A body that states no length is stored only if it ends within these."""

Count = Callable[[int], None]


class Reply:
    """Reading it raises Refusal if the origin stalls or stops short. Its owner closes it."""

    def __init__(
        self, response: aiohttp.ClientResponse, fields: Fields, patience: float, count: Count
    ) -> None:
        self.status, self.fields, self.delay = response.status, fields, 0.0
        self.size = response.content_length
        """Of the whole content, if that is known."""
        if self.status == 206:
            whole = (value_of(fields, "content-range") or "").rpartition("/")[2]
            self.size = int(whole) if whole.isdecimal() and len(whole) < 20 else None
        self.whole: bytes | None = None
        self._response, self._patience = response, patience
        self._count, self._counted = count, 0
        self._early = deque[bytes]()

    async def settle(self) -> None:
        """Read a small body at once, and one of no stated length in order to learn that."""
        is_chunked = "chunked" in self._response.headers.get("Transfer-Encoding", "").lower()
        # A body that ends by closing the connection cannot be told from one that was cut short.
        if not is_chunked if self.size is None else self.size > BLOCK_BYTES:
            return
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_UNSIZED_SECONDS if self.size is None else None):
                while piece := await self._read():
                    self._early.append(piece)
                    if self._counted > MAX_UNSIZED_BYTES:
                        return
            self.whole = b"".join(self._early)
            self._early, self.size = deque([self.whole] if self.whole else []), len(self.whole)

    async def pieces(self) -> AsyncIterator[bytes]:
        while piece := self._early.popleft() if self._early else await self._read():
            yield piece

    def close(self) -> None:
        self._tell()
        self._response.release()

    async def _read(self) -> bytes:
        try:
            async with asyncio.timeout(self._patience):
                return await self._response.content.read(4 * BLOCK_BYTES)
        except TimeoutError:
            raise _failure(504, f"sent nothing for {self._patience:g} s") from None
        except (aiohttp.ClientError, OSError):
            raise _failure(502, "cut its response short") from None
        finally:
            self._tell()

    def _tell(self) -> None:
        if arrived := self._response.content.total_bytes - self._counted:
            self._counted += arrived
            self._count(arrived)


class Upstream:
    def __init__(self, origin: Origin, patience: float) -> None:
        self.requests = 0
        self._origin, self._patience = origin, patience
        self._http: aiohttp.ClientSession | None = None

    async def ask(self, method: str, content_id: str, asked: Fields, count: Count) -> Reply:
        """Raises Refusal if there is no answer to pass on."""
        self.requests += 1
        began = time.monotonic()
        try:
            async with asyncio.timeout(self._patience):
                url, fields = await self._origin.request(method, content_id, asked)
                # aiohttp writes UTF-8, whatever it is given.
                sent = [(n, v.encode("latin-1").decode(errors="ignore")) for n, v in fields]
                response = await self._session().request(
                    method, URL(url, encoded=True), headers=sent, allow_redirects=False
                )
        except TimeoutError:
            raise _failure(504, f"did not answer within {self._patience:g} s") from None
        except aiohttp.ClientSSLError:
            raise _failure(502, "has no certificate that is trusted, or speaks no TLS") from None
        except aiohttp.ClientConnectorError:
            raise _failure(502, "cannot be reached") from None
        except (aiohttp.ClientError, OSError, ValueError):
            raise _failure(502, "gave no valid answer") from None
        reply = Reply(response, end_to_end(response.raw_headers), self._patience, count)
        reply.delay = time.monotonic() - began
        try:
            if not 200 <= reply.status <= 599:
                raise _failure(502, f"answered with the status {reply.status}")
            reply.fields = self._origin.answer(content_id, reply.status, reply.fields)
            if method == "GET" and reply.status == 200:
                await reply.settle()
        except BaseException:
            reply.close()
            raise
        return reply

    async def close(self) -> None:
        if self._http is not None:
            await self._http.close()

    def _session(self) -> aiohttp.ClientSession:
        self._http = self._http or open_session(
            aiohttp.ClientTimeout(),
            headers={"user-agent": "edgecdn", "accept-encoding": "identity"},
            auto_decompress=False,
            read_bufsize=BLOCK_BYTES,
        )
        return self._http


def _failure(status: int, what: str) -> Refusal:
    log.warning("the origin failed", extra={"why": what})
    return Refusal(status, f"the origin {what}")
