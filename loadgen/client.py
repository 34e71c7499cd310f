"""Fetching one content and checking every byte of it."""

import asyncio
import hashlib
import time
from urllib.parse import quote

import aiohttp
from yarl import URL

from cdn_core.protocol.contents import Content
from cdn_core.web.client import open_session
from loadgen.tally import Tally

_FIRST_RETRY_SECONDS = 0.25


class Client:
    def __init__(self, url: str, tally: Tally, retries: int, timeout: float) -> None:
        self._url = url
        self._route = f"{url}/{'relay' if tally.relayed else 'content'}/"
        self._tally, self._retries = tally, retries
        self._http = open_session(
            aiohttp.ClientTimeout(sock_connect=timeout, sock_read=timeout),
            skip_auto_headers=("Accept", "Accept-Encoding"),
        )

    async def close(self) -> None:
        await self._http.close()

    async def fetch(self, content: Content, due: float) -> None:
        """Latency runs from `due`, so a generator that falls behind cannot hide the wait."""
        for attempt in range(self._retries + 1):
            if attempt:
                self._tally.retries += 1
                await asyncio.sleep(_FIRST_RETRY_SECONDS * 2 ** (attempt - 1))
            try:
                return await self._attempt(content, due)
            except aiohttp.TooManyRedirects:
                failure = "too many redirects"
            except aiohttp.ClientResponseError as error:
                failure = f"status {error.status}"
            except TimeoutError:
                failure = "timed out"
            except aiohttp.ClientPayloadError:
                failure = "body cut short"
            except (aiohttp.ClientError, OSError):
                failure = "connection failed"
        self._tally.errors[failure] += 1
        return None

    async def _attempt(self, content: Content, due: float) -> None:
        digest, url = hashlib.sha256(), URL(self._route + quote(content.id), encoded=True)
        async with self._http.get(url, raise_for_status=True) as response:
            first_byte, size = time.monotonic(), 0
            async for piece in response.content.iter_any():
                digest.update(piece)
                size += len(piece)
        received, tally = digest.hexdigest(), self._tally
        if received != content.digest and await self._current_digest(content) not in (received, ""):
            tally.corrupt += 1
        elif "fwd=" in response.headers.get("Cache-Status", ""):
            tally.data_center += 1
            tally.bytes += size
            tally.origin_bytes += size
        else:
            tally.edge += 1
            tally.bytes += size
        tally.latencies.add(first_byte - due)

    async def _current_digest(self, content: Content) -> str:
        """The catalog may have been reloaded since the run began."""
        url = URL(f"{self._url}/api/v1/contents/{quote(content.id)}", encoded=True)
        try:
            async with self._http.get(url, raise_for_status=True) as response:
                return str((await response.json())["digest"])
        except (aiohttp.ClientError, OSError):
            return content.digest
