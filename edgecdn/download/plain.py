"""Downloading in one request and unchecked, from any web server or from the coordinator itself.

Such a download is resumed only with `If-Range` and a strong ETag, since a date cannot tell apart
two edits that were made in one second.
"""

import asyncio
import hashlib

import aiohttp

from cdn_core.http_caching.conditions import content_range
from cdn_core.http_caching.fields import Fields, end_to_end
from cdn_core.web.client import NETWORK_ERRORS
from edgecdn.download.address import Address
from edgecdn.download.partial_file import Identity, PartialFile, Piece
from edgecdn.download.report import Report
from edgecdn.download.server import ANSWER_SECONDS, UnavailableError


def identity_of(address: Address, answer: aiohttp.ClientResponse) -> Identity:
    """The version in a 200 or a 206. An ETag means something only together with its URL."""
    stated = content_range(end_to_end(answer.raw_headers)) if answer.status == 206 else None
    size, etag = stated[2] if stated else answer.content_length, answer.headers.get("etag", "")
    is_resumable = size is not None and etag.startswith('"') and etag.isascii()
    return Identity(_prefix(address) + etag if is_resumable else "", size)


def fields_to_resume(address: Address, identity: Identity | None, have: int) -> Fields:
    """The fields that ask for the rest of this version, if it is a plain download of this URL."""
    if not (identity and identity.version.startswith(prefix := _prefix(address))):
        return ()
    is_partial = 0 < have < (identity.size or 0)
    fields = ("range", f"bytes={have}-"), ("if-range", identity.version.removeprefix(prefix))
    return fields if is_partial else ()


def is_the_rest(answer: aiohttp.ClientResponse, have: int) -> bool:
    stated = content_range(end_to_end(answer.raw_headers))
    return stated is not None and stated[:2] == (have, stated[2])


async def receive(
    address: Address,
    answer: aiohttp.ClientResponse,
    file: PartialFile,
    piece: Piece,
    report: Report,
) -> None:
    """Add the body to the piece. Raises UnavailableError if it breaks off."""
    broken = f"{address.shown} broke off"
    try:
        while True:
            async with asyncio.timeout(ANSWER_SECONDS):
                if not (data := await answer.content.readany()):
                    break
            file.write(piece, data)
            report.have_bytes += len(data)
            report.received_bytes += len(data)
    except NETWORK_ERRORS:
        raise UnavailableError(f"{broken} after {piece.length:,} bytes") from None
    finally:
        file.note(piece)
    if report.size not in (None, piece.length):
        raise UnavailableError(f"{broken} after {piece.length:,} bytes")


def _prefix(address: Address) -> str:
    # The journal must not keep a URL, whose query may be a secret.
    return f"{hashlib.sha256(address.url.encode()).hexdigest()} "
