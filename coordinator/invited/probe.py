"""One probe: asking an edge as a viewer would, and judging its answer.

A whole content is checked against its SHA-256. A part is compared with the data center's bytes,
because an edge could forge a match for a block's CRC.
"""

import asyncio
import contextlib
import errno
import hashlib
import re
from collections.abc import Callable
from typing import NamedTuple

import aiohttp
from aiohttp.http import HttpProcessingError
from yarl import URL

from cdn_core.http_caching.conditions import range_field
from cdn_core.protocol.edge_link import IDENTITY, identity_of
from cdn_core.web.addresses import WILDCARD_URLS, at_host
from cdn_core.web.trust_store import refusal_in
from coordinator.catalog.catalog import Entry
from coordinator.data_center_client import DataCenterClient

WRONG_BYTES, UNREACHABLE, SLOW, REFUSING = FAULTS = "wrong_bytes", "unreachable", "slow", "refusing"
BAD_MESSAGES = "bad_messages"
"""The one kind of fault that is found on the link, and not by a probe."""

GRACE_SECONDS, SLOWER = 2.0, 4
"""An edge is slow once it falls GRACE_SECONDS behind a stream that is SLOWER times slower."""
_REFERENCE_SECONDS = 5
_FAILURES = aiohttp.ClientError, HttpProcessingError, OSError, ValueError
"""No answer from an invited edge may stop the coordinator, so all of these are caught."""
_OWN_SHORTAGES = errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM
"""With these errors the coordinator could not even try to connect."""
_IDENTITY = re.compile(rb"([\w.-]{1,80}) [0-9a-f]{12}")
_IDENTITY_BYTES = 256
_AS_A_PLAYER = {
    "user-agent": "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko)"
    " Chrome/140.0.0.0 Safari/537.36",
    "accept-encoding": "identity",
}


class Fault(NamedTuple):
    kind: str
    why: str
    """The explanation for the edge's owner, which names no content and no ticket."""
    is_certain: bool = False
    """Whether no load and no passing mishap could explain it, so that one probe is enough."""


class NoVerdictError(Exception):
    """The probe cannot be judged, as the data center or the coordinator itself has failed it."""


class Probe(NamedTuple):
    """Its offsets count from the beginning of its entry, which may be a slice."""

    entry: Entry
    start: int
    stop: int
    range: str | None
    """The Range header. If it asks for more than is checked, the probe hangs up early."""
    cost: int
    """The most bytes that the edge may send for this probe."""
    service_ms: float

    @property
    def end(self) -> int:
        """The end of the range that is asked for, which may lie beyond the bytes checked."""
        return self.stop if self.range and not self.range.endswith("-") else self.entry.size

    @property
    def field(self) -> str | None:
        """The Range that is sent. A probe of a slice never asks for more than that slice."""
        first = self.entry.start
        return (
            range_field(first + self.start, first + self.end)[1] if self.entry.whole else self.range
        )


class Prober(NamedTuple):
    http: aiohttp.ClientSession
    data_center: DataCenterClient
    address: str

    async def check_reachable(self, name: str, session: str) -> Fault | None:
        """Check that the address leads to the very process whose link has this session."""
        body = b""
        try:
            async with (
                asyncio.timeout(GRACE_SECONDS),
                self._get(at_host(self.address) + IDENTITY, None) as response,
            ):
                if response.status != 200:
                    return self._fault_of(response)
                while piece := await response.content.read(_IDENTITY_BYTES - len(body)):
                    body += piece
        except _FAILURES as error:
            return self._unreachable(error)
        if body == identity_of(name, session):
            return None
        if (other := _IDENTITY.fullmatch(body)) and other[1].decode() != name:
            why = f"another edge, {other[1].decode()}, answers at {self.address}"
            return Fault(UNREACHABLE, why, is_certain=True)
        return Fault(UNREACHABLE, f"something else answers at {self.address}")

    async def ask(
        self, probe: Probe, url: str, rate: float | None, reference: Callable[[], str]
    ) -> Fault | None:
        """Run a probe. `rate` is one stream's, or None if the edge must fetch the bytes first."""
        began, response = asyncio.get_running_loop().time(), None
        try:
            async with (
                asyncio.timeout_at(began + GRACE_SECONDS * (1 if rate else SLOWER)) as deadline,
                self._get(url, probe.field) as response,
            ):
                if response.status not in (200, 206):
                    return self._fault_of(response)
                if response.status == 200 and probe.entry.whole:
                    return Fault(UNREACHABLE, "it ignores Range, without which no slice is served")
                if response.status == 200:  # A proxy may ignore a range.
                    probe = probe._replace(start=0, stop=probe.stop - probe.start, range=None)

                def on_progress(count: int) -> None:
                    if rate and not deadline.expired():
                        deadline.reschedule(began + GRACE_SECONDS + SLOWER * count / rate)

                digest = await _digest_of(response, probe, on_progress)
        except _FAILURES as error:
            if response is None:
                return self._unreachable(error)
            if rate and isinstance(error, TimeoutError):
                return Fault(SLOW, f"it sent under 1/{SLOWER} of a stream's {8 * rate:,.0f} bit/s")
            return Fault(UNREACHABLE, "it broke off its answers")
        content = probe.entry.content
        has_digest = rate and content.digest and probe.stop - probe.start == content.size
        right = content.digest if has_digest else await self._reference_digest(probe, reference())
        return None if digest == right else Fault(WRONG_BYTES, "it served wrong bytes", True)

    async def _reference_digest(self, probe: Probe, url: str) -> str:
        """Hash the same bytes from the data center, which sends exactly this version or none."""
        part = probe._replace(range=f"bytes={probe.start}-{probe.stop - 1}")
        headers = {"range": part.field or ""}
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

    def _fault_of(self, response: aiohttp.ClientResponse) -> Fault:
        if response.status != 307:
            return Fault(UNREACHABLE, f"{self.address} answered {response.status}")
        if _is_in_cluster(response.headers.get("location", ""), self.data_center):
            return Fault(REFUSING, "it turned away requests for what it says that it stores")
        return Fault(UNREACHABLE, f"{self.address} redirected viewers out of the cluster")

    def _unreachable(self, error: Exception) -> Fault:
        if isinstance(error, OSError) and error.errno in _OWN_SHORTAGES:
            raise NoVerdictError from error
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


def _is_in_cluster(location: str, data_center: DataCenterClient) -> bool:
    """Whether a URL is the data center's or the coordinator's. A wildcard matches any host."""
    with contextlib.suppress(ValueError):
        url = URL(location)
        for service in (data_center.status.url, data_center.own_url):
            known = URL(service)
            is_there = service.startswith(WILDCARD_URLS) or url.host == known.host
            if is_there and (url.scheme, url.port) == (known.scheme, known.port):
                return True
    return False


async def _digest_of(
    response: aiohttp.ClientResponse, probe: Probe, on_progress: Callable[[int], None]
) -> str:
    """Hash the bytes that are checked. The result is empty if the body has the wrong length."""
    if response.content_length not in (None, probe.end - probe.start):
        return ""
    digest, count, length = hashlib.sha256(), 0, probe.stop - probe.start
    while count < length and (piece := await response.content.read(length - count)):
        digest.update(piece)
        on_progress(count := count + len(piece))
    if probe.stop == probe.end and await response.content.read(1):
        return ""
    return digest.hexdigest()
