"""Asking the origin for a version that is known already, on behalf of all who need its bytes."""

from cdn_core import clock
from cdn_core.http_caching.cache_keys import split_variant
from cdn_core.http_caching.conditions import SELECTING, range_field
from cdn_core.http_caching.errors import HttpError
from cdn_core.http_caching.fields import Fields, value_of, without
from cdn_core.http_caching.freshness import revalidation_fields
from cdn_core.http_caching.storability import why_not_storable
from cdn_core.protocol.data_center_link import Lookup
from cdn_core.recent import Recent
from cdn_core.slices import slice_id
from cdn_core.storage.source import SourceError
from data_center.gateway.cutting import Cutting
from data_center.gateway.error_memory import ErrorMemory
from data_center.gateway.origin_response import Reply, origin_failure
from data_center.gateway.versions import Version, changed_since, has_strong_etag

_TRIES = 6
"""So many requests look for the one of an origin's machines that knows a version's ETag."""
_TRIES_FOR_A_SLICE = 24
"""A response needs that luck once for each of its slices."""
_GONE = 200, 206, 301, 308, 404, 410, 412, 416
"""Any other status says something of the origin or of the credentials, and not of the content."""
_MOST_REQUESTS = _MOST_GONE = 4096


class Refetcher:
    def __init__(self, origin: ErrorMemory, cutting: Cutting) -> None:
        self._origin, self._cutting = origin, cutting
        self._requests = Recent[str, tuple[str | None, Fields]](_MOST_REQUESTS)
        """By key, the latest request that has succeeded, with its URL if that has to be reused."""
        self._gone = Recent[str, None](_MOST_GONE)
        """Versions that must not be fetched again, since other bytes may have their validators."""

    def note_success(self, key: str, lookup: Lookup) -> None:
        """Keep the fields of a request, since an origin may insist on one such as Referer.

        Credentials are kept only under `check_each`, where an edge's copy cannot do without them.
        """
        is_checked = lookup.rule.check_each
        fields = without(lookup.fields, *SELECTING, *(() if is_checked else ("cookie",)))
        self._requests.note(key, (lookup.spelled if is_checked else None, fields))

    def is_gone(self, name: str | None) -> bool:
        return name in self._gone

    async def ask(self, version: Version, method: str, *own: tuple[str, str]) -> Reply:
        """Ask for whatever the origin has under this version's key. Raises HttpError."""
        selecting = [each for each in split_variant(version.key)[1] if each[1]]
        spelled, fields = self._requests.get(version.key, (None, ()))
        fields = without(fields, "accept-encoding", *(name for name, _ in selecting))
        asked = spelled or version.spelled, [*fields, *selecting, *own]
        response = await self._origin.ask(version.region, method, *asked)
        if response.status == 200:
            await response.read_if_short()
        return response

    async def fetch(self, version: Version, start: int, stop: int) -> Reply | None:
        """A response that covers this range, or None. A version that is gone is reported.

        Raises HttpError, also if the origin answers the request for a slice wrongly.
        """
        if version.name in self._gone:
            self.report(version, None)  # The first report may have come before the version did.
            return None
        own = [] if (start, stop) == (0, version.size) else [range_field(start, stop)]
        etag = value_of(version.fields, "etag") if has_strong_etag(version.fields) else None
        for attempt in range(tries_for(version)):
            # The wrong machine then answers without a body.
            condition = [("if-match", etag)] if attempt and etag else []
            response = await self._ask_for_bytes(version, *own, *condition)
            if version.slice_size and (fault := _fault_in(response, version, start, stop)):
                response.close()
                self._cutting.avoid_ranges(version.key, version.spelled, fault)
                self.report(version, None)
                raise origin_failure(502, fault)
            is_found = _is_shareable(version, response)
            if is_found and response.start <= start and stop <= response.stop <= version.size:
                return response
            response.close()
            if is_found or not may_be_another_machine(version, response):
                break
        if not is_found and response.status in _GONE:
            self.report(version, None)
        return None

    def refusal(self, version: Version) -> SourceError:
        """The error for bytes that `fetch` did not get."""
        if version.name in self._gone:
            return SourceError("the origin no longer has this version")
        return SourceError("the origin does not send this version now")

    def report(self, version: Version, digest: str | None, offset: int = 0) -> None:
        """Tell the coordinator the digest of the part at an offset, or that the version is gone."""
        key = version.key
        if digest is None:
            self._gone.note(version.name, None)
        elif version.slice_size:
            key = slice_id(key, version.part_at(offset))
        self._origin.upstream.outboxes[version.region].report(key, version.name, digest)

    async def _ask_for_bytes(self, version: Version, *own: tuple[str, str]) -> Reply:
        """A bucket's errors are raised, and some say as much as a web server's answers."""
        try:
            return await self.ask(version, "GET", *own)
        except HttpError as error:
            if error.status not in _GONE:
                raise
            return Reply("GET", error.status, ())


def tries_for(version: Version) -> int:
    return _TRIES_FOR_A_SLICE if version.slice_size else _TRIES


def _fault_in(response: Reply, version: Version, start: int, stop: int) -> str | None:
    """What is wrong with an answer that has a version's validators, and so is no other version."""
    is_alike = {*revalidation_fields(response.fields)} == {*revalidation_fields(version.fields)}
    if response.status not in (200, 206) or not (is_alike or version.is_in(response)):
        return None
    if response.status == 206 and (fault := response.fault_in_range(start, stop)):
        return fault
    if response.size is None:
        return "answered a range without stating a length"
    if response.size != version.size:
        return "answered a range with another total length than before"
    return None


def _is_shareable(version: Version, response: Reply) -> bool:
    """Without validators only the size is the same, so the response itself must allow sharing."""
    if not version.is_in(response):
        return False
    fields = response.fields
    return bool(revalidation_fields(fields)) or why_not_storable((), fields, clock.wall()) is None


def may_be_another_machine(version: Version, response: Reply) -> bool:
    if response.status == 412:
        return True
    is_alike = response.status in (200, 206) and response.size == version.size
    has_same_date = value_of(response.fields, "last-modified") == value_of(
        version.fields, "last-modified"
    )
    is_newer = not has_same_date and changed_since(version.fields, response.fields)
    return is_alike and bool(revalidation_fields(response.fields)) and not is_newer
