"""One probe: asking an edge as a viewer would, and judging its answer.

All of a content is checked against its SHA-256. A part is compared with the data center's bytes,
so there is no checksum for which a match could be forged.
"""

import asyncio
import contextlib
import hashlib
from collections.abc import Callable
from typing import NamedTuple

import aiohttp
from aiohttp.http import HttpProcessingError
from yarl import URL

from cdn_core.web.addresses import WILDCARD_URLS, at_host
from cdn_core.web.trust_store import refusal_in
from coordinator.catalog.catalog import Entry
from coordinator.data_center_client import DataCenterClient

WRONG_BYTES, UNREACHABLE, SLOW, REFUSING, UNRULY = FAULTS = (
    *("wrong_bytes", "unreachable", "slow", "refusing", "unruly"),
)

GRACE_SECONDS, SLOWER = 2.0, 4
"""An edge is slow once it is this far behind a stream that is so many times slower than its own."""
_REFERENCE_SECONDS = 5
_FAILURES = aiohttp.ClientError, HttpProcessingError, OSError, ValueError
"""Whatever a stranger answers must not stop the coordinator."""
_AS_A_PLAYER = {
    "user-agent": "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko)"
    " Chrome/140.0.0.0 Safari/537.36",
    "accept-encoding": "identity",
}


class Fault(NamedTuple):
    kind: str
    why: str
    """For the edge's owner. It names no content and no ticket."""


class NoVerdictError(Exception):
    """The right bytes are not to be had now."""


class Probe(NamedTuple):
    entry: Entry
    start: int
    stop: int
    range: str | None
    """The header. If that asks for more than is checked, the probe hangs up, as a player does."""
    cost: int
    """The bytes that the edge may send for it."""
    service_ms: float

    @property
    def end(self) -> int:
        """Of what is asked for."""
        return self.stop if self.range and not self.range.endswith("-") else self.entry.size


class Prober(NamedTuple):
    http: aiohttp.ClientSession
    data_center: DataCenterClient
    address: str

    async def knock(self) -> Fault | None:
        """For an edge that has nothing to show: it must refuse a ticket that was made up."""
        try:
            async with (
                asyncio.timeout(GRACE_SECONDS),
                self._get(f"{self.address}/content/?ticket=0", None) as response,
            ):
                return None if response.status == 403 else self._of_other_answer(response)
        except _FAILURES as error:
            return self._unreachable(error)

    async def ask(
        self, probe: Probe, url: str, rate: float | None, reference: Callable[[], str]
    ) -> Fault | None:
        """`rate` is one stream's, or None if the edge has to fetch the bytes first."""
        began, response = asyncio.get_running_loop().time(), None
        try:
            async with (
                asyncio.timeout_at(began + GRACE_SECONDS * (1 if rate else SLOWER)) as patience,
                self._get(url, probe.range) as response,
            ):
                if response.status not in (200, 206):
                    return self._of_other_answer(response)
                if response.status == 200:  # A proxy may ignore a range.
                    probe = probe._replace(start=0, stop=probe.stop - probe.start, range=None)

                def on_progress(count: int) -> None:
                    if rate and not patience.expired():
                        patience.reschedule(began + GRACE_SECONDS + SLOWER * count / rate)

                digest = await _digest_of(response, probe, on_progress)
        except _FAILURES as error:
            if response is None:
                return self._unreachable(error)
            if rate and isinstance(error, TimeoutError):
                return Fault(SLOW, f"it sent under 1/{SLOWER} of a stream's {8 * rate:,.0f} bit/s")
            return Fault(UNREACHABLE, "it broke off its answers")
        content = probe.entry.content
        is_vouched = rate and content.digest and probe.stop - probe.start == content.size
        right = content.digest if is_vouched else await self._right_digest(probe, reference())
        return None if digest == right else Fault(WRONG_BYTES, "it served wrong bytes")

    async def _right_digest(self, probe: Probe, url: str) -> str:
        """The data center sends this version or none."""
        part = probe._replace(range=f"bytes={probe.start}-{probe.stop - 1}")
        headers = {"range": part.range or ""}
        target, length = URL(at_host(url), encoded=True), probe.stop - probe.start
        with contextlib.suppress(*_FAILURES):
            async with (
                asyncio.timeout(_REFERENCE_SECONDS),
                self.http.get(target, headers=headers, allow_redirects=False) as response,
            ):
                if response.status in (200, 206) and response.content_length == length:
                    return await _digest_of(response, part, lambda count: None)
        raise NoVerdictError

    def _get(
        self, url: str, wanted: str | None
    ) -> contextlib.AbstractAsyncContextManager[aiohttp.ClientResponse]:
        headers = _AS_A_PLAYER | ({"range": wanted} if wanted else {})
        return self.http.get(URL(url, encoded=True), headers=headers, allow_redirects=False)

    def _of_other_answer(self, response: aiohttp.ClientResponse) -> Fault:
        if response.status != 307:
            return Fault(UNREACHABLE, f"{self.address} answered {response.status}")
        if leads_home(response.headers.get("location", ""), self.data_center):
            return Fault(REFUSING, "it turned away requests for what it says that it stores")
        return Fault(UNREACHABLE, f"{self.address} redirected viewers out of the cluster")

    def _unreachable(self, error: Exception) -> Fault:
        if refusal := refusal_in(error):
            why = f"its certificate is refused: {refusal.rstrip('.')}"
        elif isinstance(error, aiohttp.ClientSSLError):
            why = "it does not speak TLS"
        elif isinstance(error, aiohttp.ClientConnectorDNSError):
            why = "that name is not known"
        elif isinstance(error, aiohttp.ClientConnectorError):
            why = "it takes no connections"
        else:
            why = "no answer"
        return Fault(UNREACHABLE, f"it cannot be reached at {self.address}: {why}")


def leads_home(location: str, data_center: DataCenterClient) -> bool:
    """Whether that is the data center or the coordinator. A wildcard stands for any host."""
    with contextlib.suppress(ValueError):
        url = URL(location)
        for home in (data_center.status.url, data_center.own_url):
            known = URL(home)
            is_there = home.startswith(WILDCARD_URLS) or url.host == known.host
            if is_there and (url.scheme, url.port) == (known.scheme, known.port):
                return True
    return False


async def _digest_of(
    response: aiohttp.ClientResponse, probe: Probe, on_progress: Callable[[int], None]
) -> str:
    """Of the bytes that are checked. Empty if the body has the wrong length."""
    if response.content_length not in (None, probe.end - probe.start):
        return ""
    digest, count, length = hashlib.sha256(), 0, probe.stop - probe.start
    while count < length and (piece := await response.content.read(length - count)):
        digest.update(piece)
        on_progress(count := count + len(piece))
    if probe.stop == probe.end and await response.content.read(1):
        return ""
    return digest.hexdigest()
