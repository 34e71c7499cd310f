"""Finding out whether a whole download is one version, or a mix of two.

A server sends a mix if a file is overwritten while it is being read. If the file is replaced by a
rename, the download goes on reading the old file and is sound. The headers look the same in both
cases, and show nothing at all if the change came within the second of the last. So a download that
is in doubt is compared with what the origin has now: a mix ends with the new file's bytes.

A slice needs no comparison, because its version is of no use once the origin has another.
"""

import asyncio
import contextlib
import enum

from cdn_core.http_caching.conditions import range_field
from cdn_core.http_caching.errors import HttpError
from cdn_core.http_caching.fields import Fields, value_of
from cdn_core.http_caching.freshness import revalidation_fields
from cdn_core.storage.fill import Fill
from cdn_core.storage.source import BLOCK_BYTES, WrongBytesError
from data_center.gateway.origin_response import Reply
from data_center.gateway.refetching import Refetcher, may_be_another_machine, tries_for
from data_center.gateway.versions import (
    Version,
    changed_since,
    could_change_unseen,
    has_strong_etag,
)

CHANGED = "the content changed while the origin was sending it"

_FIRST_BYTES, _LAST_BYTES = 64 * 1024, 64
"""Two versions that share so many bytes at either end cannot be told from a mix. The first must
reach past a file format's usual header, and the last must lie within the mix's new part."""
_IN_FLIGHT_BYTES = 32 * 2**20
"""The most that an origin is taken to have read before it arrives, in the buffers on the way."""


class Verdict(enum.Enum):
    CURRENT = enum.auto()
    REPLACED = enum.auto()
    """The download may be finished for those who are reading it, and must not be stored."""
    MIXED = enum.auto()


def may_be_overwritten(response: Reply) -> bool:
    """Whether a response is of a file, and so large that a write could overtake its download."""
    fields = response.fields
    is_a_file = value_of(fields, "last-modified") or value_of(fields, "accept-ranges") == "bytes"
    is_slow = response.whole is None and (response.size or 0) > BLOCK_BYTES
    return bool(is_a_file and is_slow and revalidation_fields(fields))


async def confirm_slice(refetcher: Refetcher, version: Version, fields: Fields) -> None:
    """Check that the origin still has the version that it began to send with these fields.

    If it has not, this reports the version as gone and raises WrongBytesError.
    """
    for _ in range(tries_for(version)):
        if (after := await _other_validators(refetcher, version, fields)) is None:
            return
        if not may_be_another_machine(version, after):
            break
    refetcher.report(version, None)
    raise WrongBytesError(CHANGED)


class OverwriteCheck:
    """It is made as the download begins, and asked for its verdict once that has ended."""

    def __init__(self, refetcher: Refetcher, version: Version, fields: Fields, fill: Fill) -> None:
        self._refetcher, self._version, self._fields, self._fill = refetcher, version, fields, fill
        self._unseen_bytes = 0
        """How many of the first bytes may have been overwritten without a change of validators."""
        self._settled_at = 0.0
        if could_change_unseen(fields):
            loop, self._unseen_bytes = asyncio.get_running_loop(), version.size
            is_same_second = value_of(fields, "date") == value_of(fields, "last-modified")
            self._settled_at = loop.time() + is_same_second
            loop.call_at(self._settled_at, self._on_settled)

    async def verdict(self) -> Verdict:
        await asyncio.sleep(self._settled_at - asyncio.get_running_loop().time())
        size = self._version.size
        after = await _other_validators(self._refetcher, self._version, self._fields)
        if after and _is_dated_now(self._fields) and _is_dated_now(after.fields):
            return Verdict.CURRENT  # It is generated for each request, and so is no file.
        doubted = self._unseen_bytes
        if after:
            is_recent = changed_since(self._fields, after.fields) is not False
            has_same_date = value_of(after.fields, "last-modified") == value_of(
                self._fields, "last-modified"
            )
            if is_recent or not has_same_date or after.size != size:
                doubted = max(doubted, size if is_recent else _FIRST_BYTES)
        if not doubted:
            return Verdict.CURRENT
        try:
            common = await self._common_bytes(0, doubted)
            ends_alike = common == size or (
                await self._common_bytes(size - _LAST_BYTES, size) == _LAST_BYTES
            )
        except HttpError:
            return Verdict.MIXED if after else Verdict.REPLACED
        if common == doubted and ends_alike:
            return Verdict.CURRENT if after is None or after.size == size else Verdict.REPLACED
        return Verdict.MIXED if ends_alike or common >= _FIRST_BYTES else Verdict.REPLACED

    def _on_settled(self) -> None:
        self._unseen_bytes = min(self._fill.arrived + _IN_FLIGHT_BYTES, self._version.size)

    async def _common_bytes(self, start: int, stop: int) -> int:
        """Roughly how far the download and the origin's present content agree, from `start` on."""
        response = await self._refetcher.ask(self._version, "GET", range_field(start, stop))
        with contextlib.closing(response):
            if response.status in (404, 410, 416):
                return 0
            if response.status not in (200, 206) or response.start > start:
                raise HttpError(502, "the origin does not send the content again")
            if response.size is not None and response.size <= start:
                return 0
            await response.skip_to(offset := start)
            while offset < stop:
                piece = await response.read(offset, min(stop - offset, _FIRST_BYTES))
                if not piece or piece != await self._fill.unchecked(offset, len(piece)):
                    break
                offset += len(piece)
            return offset - start


async def _other_validators(refetcher: Refetcher, version: Version, fields: Fields) -> Reply | None:
    """The origin's present head, if that shows other validators or another size."""
    with contextlib.suppress(HttpError):
        after = await refetcher.ask(version, "HEAD")
        after.close()
        has_other_size = after.status == 200 and after.size != version.size
        # A HEAD may be refused, or state the length of its own body.
        if after.status in (400, 403, 405, 501) or has_other_size:
            after = await refetcher.ask(version, "GET", range_field(0, 1))
            after.close()
        encodings = {value_of(each, "content-encoding") for each in (after.fields, fields)}
        is_comparable = after.size and revalidation_fields(after.fields) and len(encodings) == 1
        if after.status in (200, 206) and is_comparable and not version.is_in(after):
            return after
    return None


def _is_dated_now(fields: Fields) -> bool:
    """Whether a response has no strong ETag, and gives the time of its sending as its date."""
    is_now = value_of(fields, "last-modified") == value_of(fields, "date")
    return is_now and not has_strong_etag(fields)
