"""Asking the origin which version answers a request, by fetching it or by revalidating it."""

import asyncio
from typing import NamedTuple

from cdn_core import clock
from cdn_core.http_caching import variants
from cdn_core.http_caching.cache_keys import MAX_KEY_CHARACTERS
from cdn_core.http_caching.conditions import SELECTING, range_field
from cdn_core.http_caching.errors import HttpError
from cdn_core.http_caching.fields import Fields, by_name, value_of, without
from cdn_core.http_caching.freshness import freshness
from cdn_core.http_caching.storability import (
    NotStored,
    is_anonymous,
    revalidated,
    stored_fields,
    why_not_storable,
)
from cdn_core.protocol.data_center_link import Lookup, StoredResponse
from cdn_core.protocol.packed_headers import pack, unpack
from cdn_core.slices import slice_size_for
from data_center.gateway.cutting import Cutting
from data_center.gateway.downloads import Downloads, NoRoomError
from data_center.gateway.error_memory import ErrorMemory
from data_center.gateway.first_slice import ask_for_everything
from data_center.gateway.origin_response import Reply
from data_center.gateway.recognition import conditions_for, confirms, head_or, version_in
from data_center.gateway.refetching import Refetcher
from data_center.gateway.slice_downloads import SliceDownloads
from data_center.gateway.versions import (
    Version,
    has_same_weak_date,
    identity_of,
    seconds_until_settled,
)

MAX_HEAD_CHARACTERS = 4096
"""The longest that the packed header fields may be, since every ticket carries them."""
_OF_THE_BODY = "content-range", "content-digest", "content-md5"
"""In a 206, these fields describe only the range."""


class Stored(NamedTuple):
    key: str
    response: StoredResponse


class Passed(NamedTuple):
    """A response for one viewer alone."""

    reply: Reply
    why: NotStored


class OriginLookups:
    def __init__(
        self,
        origin: ErrorMemory,
        refetcher: Refetcher,
        downloads: Downloads,
        slices: SliceDownloads,
        cutting: Cutting,
        default_max_age: float | None,
    ) -> None:
        self._origin, self.refetcher, self.downloads = origin, refetcher, downloads
        self.slices, self.cutting, self.default_max_age = slices, cutting, default_max_age

    async def look_up(self, lookup: Lookup) -> Stored | Passed:
        """Raises HttpError if the origin gives no answer to pass on."""
        why = lookup.bypass or await _Exchange(self, lookup).run()
        if not isinstance(why, NotStored):
            return why
        return Passed(await self.ask(lookup, lookup.method, lookup.fields), why)

    async def ask(self, lookup: Lookup, method: str, fields: Fields) -> Reply:
        """A request shares errors with others only if it could have shared a success."""
        if lookup.rule.check_each or lookup.bypass not in (None, NotStored.NO_LEADER):
            return await self._origin.upstream.ask(lookup.region, method, lookup.spelled, fields)
        return await self._origin.ask(
            lookup.region, method, lookup.spelled, fields, lookup.rule, has_waited=lookup.has_waited
        )


class _Exchange:
    """The requests for one lookup.

    A step returns a bare NotStored if its request was not one whose answer the viewer could be
    given. The viewer's own request is then sent as it is.
    """

    def __init__(self, lookups: OriginLookups, lookup: Lookup) -> None:
        self._lookups, self._lookup, self._rule = lookups, lookup, lookup.rule
        self._request = request = by_name(lookup.fields)
        self._known = lookup.known
        self._stored = unpack(lookup.known.head) if lookup.known else ()
        self._codings = variants.codings_for(request)
        self._etags: list[str] = []
        if lookup.known:
            key = variants.key_of_response(lookup.key, request, self._stored)
            etag = value_of(self._stored, "etag")
            self._etags = lookups.downloads.twins.etags(key, etag, lookup.known.digest)
        # Players begin with the range that is everything.
        self._is_partial = lookup.method == "GET" and request.get("range") not in (None, "bytes=0-")
        self._has_asked_for_a_range = self._has_let_it_settle = False

    async def run(self) -> Stored | Passed | NotStored:
        known, method = self._known, self._lookup.method
        if known and known.origin not in (None, self._request.get("origin", "")):
            return await self._learn_cors(known)
        wants_gzip = method == "GET" and "gzip" in self._codings
        # A 304 would confirm the plain bytes, and leave open whether there are compressed ones.
        tries_gzip = known and known.may_be_compressed and wants_gzip
        if known and not tries_gzip and (conditions := conditions_for(known, self._etags)):
            return await self._revalidate(conditions)
        # A HEAD spares the bytes of a range that a pull-through would fetch again. It cannot stand
        # for a GET that has to be authorised.
        if self._is_partial and not self._rule.check_each:
            return await self._ask_for_the_head() or await self._fetch(method)
        return await self._fetch(method)

    async def _ask_for_the_head(self) -> Stored | None:
        """None if a GET may do better. A bucket's refusal of a HEAD has no body, and is a 502."""
        try:
            found = self._judge(await self._ask("HEAD", ("range", "if-range")))
        except HttpError as error:
            if error.status != 502:
                raise
            return None
        if isinstance(found, Stored):
            return found
        found.reply.close()
        return None

    async def _fetch(self, method: str, own: Fields = ()) -> Stored | Passed:
        dropped = set() if self._is_partial else {"range", "if-range"}
        dropped |= SELECTING - {"range", "if-range"} if own else set()
        # A 304 would teach the cache nothing. It is worth more where little can be stored.
        if method == "GET" and is_anonymous(self._lookup.fields):
            dropped |= {"if-none-match", "if-modified-since"}
        lookup, cutting = self._lookup, self._lookups.cutting
        is_for_everything = method == "GET" and not self._is_partial
        if is_for_everything:
            response = await ask_for_everything(
                lambda more: self._ask(method, tuple(dropped), [*own, *more]),
                cutting,
                lookup,
                bool(self._codings),
            )
            await self._read_if_short(response)
        else:
            response = await self._ask(method, tuple(dropped), own)
        is_compressed = value_of(response.fields, "content-encoding") in self._codings
        is_unsized = response.status == 200 and response.size is None
        if is_unsized and is_compressed and not self._why_not_storable(response):
            # An origin that compresses as it sends states no length, but may for the plain bytes.
            response.close()
            self._codings = ()
            return await self._fetch(method, own)
        found = self._judge(response)
        is_first_slice = (
            is_for_everything and response.status == 206 and self._has_asked_for_a_range
        )
        if is_first_slice and isinstance(found, Passed):
            response.close()
            cutting.avoid_ranges(lookup.key, lookup.spelled)
            return self._judge(await self._ask(method, tuple(dropped), own))
        return found

    async def _revalidate(self, conditions: Fields) -> Stored | Passed | NotStored:
        found, known = await self._fetch(self._lookup.method, conditions), self._known
        if known is None or isinstance(found, Stored) or found.reply.status != 304:
            return found
        (response := found.reply).close()
        has_other_date = known.slice_size and not has_same_weak_date(self._stored, response.fields)
        if has_other_date or not confirms(response.fields, conditions):
            self._known = None
            return await self.run()
        request, now = self._lookup.fields, clock.wall()
        merged = revalidated(request, self._stored, response.fields, now, self._rule)
        if merged is None:
            return (
                why_not_storable(request, response.fields, now, self._rule)
                or why_not_storable((), self._stored, now, self._rule)
                or NotStored.PRIVATE
            )
        return self._described(known, merged, response.delay)

    async def _learn_cors(self, known: StoredResponse) -> Stored | Passed | NotStored:
        """Ask with an Origin that is new to this version. A 304 need not have the CORS fields."""
        is_plain = value_of(self._stored, "content-encoding") is None
        if self._lookup.method == "HEAD" or not is_plain or known.size < 2:
            return await self._fetch(self._lookup.method)
        self._codings = ()
        found = self._judge(await self._ask("GET", tuple(SELECTING), [range_field(0, 1)]))
        if isinstance(found, Passed) and found.reply.status in (200, 206, 416):
            found.reply.close()
            return found.why
        return found

    async def _ask(self, method: str, dropped: tuple[str, ...], own: Fields = ()) -> Reply:
        lookup = self._lookup
        offer = [(variants.ACCEPT_ENCODING, ", ".join(self._codings))] if self._codings else []
        fields = [*without(lookup.fields, variants.ACCEPT_ENCODING, *dropped), *offer, *own]
        self._has_asked_for_a_range = value_of(fields, "range") is not None
        response = await self._lookups.ask(lookup, method, fields)
        if not self._has_let_it_settle and (seconds := self._seconds_to_wait(response)):
            response.close()
            self._has_let_it_settle = True
            await asyncio.sleep(seconds)
            response = await self._lookups.ask(lookup, method, fields)
        return await self._read_if_short(await self._from_the_known_machine(response))

    def _seconds_to_wait(self, response: Reply) -> float:
        """A file is cut only once the second of its last change is over, so that the next shows."""
        is_large = slice_size_for(response.size or 0, self._lookup.slice_size)
        if response.status in (200, 206) and is_large and not self._why_not_storable(response):
            return seconds_until_settled(response.fields)
        return 0

    async def _from_the_known_machine(self, response: Reply) -> Reply:
        """In place of another machine's answer, the head of a known version that is cut."""
        known, lookup = self._known, self._lookup
        if not (known and known.slice_size):
            return response
        named = lookup.region, lookup.key, lookup.spelled, known.version
        version = Version(*named, known.size, self._stored, known.slice_size)
        fields = without(lookup.fields, variants.ACCEPT_ENCODING, *SELECTING)
        return await head_or(response, version, lambda: self._lookups.ask(lookup, "HEAD", fields))

    async def _read_if_short(self, response: Reply) -> Reply:
        if response.status == 200 and not self._why_not_storable(response):
            await response.read_if_short()
        return response

    def _why_not_storable(self, response: Reply) -> NotStored | None:
        return why_not_storable(self._lookup.fields, response.fields, clock.wall(), self._rule)

    def _judge(self, response: Reply) -> Stored | Passed:
        size, status = response.size, response.status
        if status not in (200, 206):
            is_redirect = 300 <= status < 400 and status != 304
            return Passed(response, NotStored.REDIRECT if is_redirect else NotStored.STATUS)
        fields = without(response.fields, *_OF_THE_BODY) if status == 206 else response.fields
        if why := self._why_not_storable(response):
            return Passed(response, why)
        # Many servers answer a HEAD with the length of its own empty body.
        if size is None or (size == 0 and response.method == "HEAD") or response.stop > size:
            return Passed(response, NotStored.NO_LENGTH)
        return self._take_over(response, fields, size)

    def _take_over(self, response: Reply, fields: Fields, size: int) -> Stored | Passed:
        """Name the version in a storable response, and download it unless that is done already."""
        lookup, downloads, known = self._lookup, self._lookups.downloads, self._known
        slices = self._lookups.slices
        key = variants.key_of_response(lookup.key, self._request, fields)
        version = version_in(response, size, known, self._etags)
        is_new = known is None or version.version != known.version
        if is_new:
            version.slice_size = self._lookups.cutting.slice_size(lookup, response)
            version.digest = "" if version.slice_size else version.digest
            self._lookups.cutting.log_if_whole(lookup, response)
        is_tried = response.method == "GET" and "gzip" in variants.codings_for(self._request)
        version.may_be_compressed |= is_new and variants.may_be_compressed(fields)
        version.may_be_compressed &= not is_tried
        # Requests that could not wait for each other may all find the same new version.
        identity = identity_of(lookup.epoch, key, fields, size, version.digest) if is_new else None
        if identity and (name := (slices if version.slice_size else downloads).under_way(identity)):
            version.version, is_new = name, False
        if known and known.size == size and value_of(fields, "etag") not in (None, *self._etags):
            downloads.twins.suspect(key)
            self._note_digest(key, known, self._stored)
            self._note_digest(key, version, fields)
        found = self._described(version, fields, response.delay)
        if isinstance(found, NotStored):
            return Passed(response, found)
        named = Version(
            lookup.region, key, lookup.spelled, version.version, size, fields, version.slice_size
        )
        if is_new and version.slice_size:
            ignores_range = self._has_asked_for_a_range and response.status == 200
            slices.take_over(named, response, identity, ignores_range=ignores_range)
            return found
        # A known version's body is kept if it has been paid for, since no edge may have it.
        is_paid_for = response.whole is not None and not downloads.has(version.version)
        if response.method == "HEAD" or version.slice_size or not (is_new or is_paid_for):
            response.close()
            return found
        try:
            downloads.share(named, response, exact=True, identity=identity)
        except NoRoomError:
            if is_new:
                return Passed(response, NotStored.NO_ROOM)
            response.close()
        return found

    def _note_digest(self, key: str, version: StoredResponse, fields: Fields) -> None:
        """A download may have ended before its key was suspected, and its report may be late."""
        downloads = self._lookups.downloads
        digest = version.digest or downloads.digest_of(version.version)
        downloads.twins.note(key, value_of(fields, "etag"), digest)

    def _described(
        self, version: StoredResponse, fields: Fields, delay: float
    ) -> Stored | NotStored:
        """The version with these fields and their freshness, unless that is of no use."""
        lookups, lookup = self._lookups, self._lookup
        fresh = freshness(fields, clock.wall(), delay, lookups.default_max_age, self._rule)
        head = pack(stored_fields(fields))
        key = variants.key_of_response(lookup.key, self._request, fields)
        if fresh is None:
            return NotStored.NO_LIFETIME
        if len(head) > MAX_HEAD_CHARACTERS:
            return NotStored.LONG_HEADERS
        if len(key) > MAX_KEY_CHARACTERS:
            return NotStored.LONG_URL
        lookups.refetcher.note_success(key, lookup)
        origin = self._request.get("origin", "") if variants.varies_on_origin(fields) else None
        described = {"head": head, "rule": self._rule.mark, "origin": origin, **fresh._asdict()}
        return Stored(key, version.model_copy(update=described))
