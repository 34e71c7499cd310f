"""The data center in front of an origin. It keeps no catalog: the coordinator has that."""

import asyncio
import contextlib
import functools
import hashlib
from collections import defaultdict

from cdn_core.protocol.contents import BLOCK_BYTES
from cdn_core.protocol.editions import Edition, Look
from cdn_core.protocol.labels import Fields, pack, unpack
from cdn_core.scenario.origin import catalog_version
from cdn_core.scenario.schema import Catalog
from cdn_core.web.fields import timestamp, value_of
from cdn_core.web.replies import Refusal
from data_center import caching
from data_center.bulletin import Bulletin
from data_center.origins import SELECTING, origin_at
from data_center.spool import Spool, Spools
from data_center.upstream import Reply, Upstream

MAX_HEAD_CHARACTERS = 2048
"""Of the packed header fields, which every ticket carries."""

_NO_HEAD = (403, 405, 501)


class Gateway:
    """Its coroutines raise Refusal if the origin fails. A Reply is its caller's to close."""

    def __init__(self, catalog: Catalog) -> None:
        assert catalog.origin is not None
        self.version = catalog_version(catalog.origin)
        self.upstream = Upstream(origin_at(catalog.origin), catalog.origin_timeout)
        self.spools = Spools()
        self.bulletins = defaultdict[str, Bulletin](Bulletin)
        self.origin_bytes = 0
        self._default_max_age = catalog.default_max_age
        self._opening: dict[str, asyncio.Future[Refusal | None]] = {}

    async def ask(self, region: str, method: str, content_id: str, fields: Fields) -> Reply:
        count = functools.partial(self._count, region)
        return await self.upstream.ask(method, content_id, fields, count)

    async def look(self, look: Look) -> Edition | Reply:
        """The edition that answers this request, or else a response for this viewer alone."""
        if look.may_store:
            is_partial = not is_whole(value_of(look.fields, "range"))
            method = "HEAD" if is_partial else look.method
            found = await self._examine(look, method)
            if is_partial and isinstance(found, Reply):
                found.close()
                if found.status in _NO_HEAD or (found.status == 200 and found.size is None):
                    found = await self._examine(look, "GET")
            if isinstance(found, Edition) or (found is not None and not is_partial):
                return found
            if found is not None:
                found.close()
        return await self.ask(look.region, look.method, look.id, look.fields)

    async def spool_of(self, region: str, content_id: str, version: str) -> Spool | None:
        """The one under way, or a new one. None if this edition cannot be had."""
        if opening := self._opening.get(version):
            if refusal := await asyncio.shield(opening):
                raise Refusal(*refusal.args)
        elif version not in self.spools.by_version:
            opening, refusal = self._opening.setdefault(version, asyncio.Future()), None
            try:
                reply = await self.ask(region, "GET", content_id, [])
                if not self.share(region, content_id, version, reply):
                    reply.close()
            except Refusal as error:
                refusal = error
                raise
            finally:
                self._opening.pop(version).set_result(refusal)
        return self.spools.by_version.get(version)

    def share(self, region: str, content_id: str, version: str, reply: Reply) -> Spool | None:
        """Spool a reply if it is all of this edition. If the origin has another, report that."""
        if self.confirm(region, content_id, version, reply) and reply.status == 200:
            check = functools.partial(self._check, region)
            return self.spools.begin(content_id, version, reply, check)
        return None

    def confirm(self, region: str, content_id: str, version: str, reply: Reply) -> bool:
        is_same = reply.status in (200, 206) and caching.is_version(
            version, reply.fields, reply.size
        )
        if is_same and self._freshness(reply.fields, reply):
            return True
        if reply.status < 500 and reply.status not in (408, 429):
            self.bulletins[region].report(content_id, version, None)
        return False

    async def close(self) -> None:
        await self.spools.close()
        await self.upstream.close()

    async def _examine(self, look: Look, method: str) -> Edition | Reply | None:
        """None if the edition that is known has been confirmed, but may no longer be shared."""
        stored = list(unpack(look.known.head)) if look.known else []
        own = caching.conditions(stored)
        dropped = {"accept-encoding", *(SELECTING if own else ("range", "if-range"))}
        fields = [*(each for each in look.fields if each[0] not in dropped), *own]
        reply = await self.ask(look.region, method, look.id, fields)
        if look.known and own:
            known, etag = look.known, value_of(reply.fields, "etag")
            is_same = method == "HEAD" and caching.is_version(
                known.version, reply.fields, reply.size
            )
            if reply.status == 304 or (reply.status == 200 and is_same):
                reply.close()
                if etag and _opaque(etag) != _opaque(value_of(stored, "etag") or etag):
                    return await self._examine(look.model_copy(update={"known": None}), method)
                merged = caching.renewed(look.fields, stored, reply.fields)
                return self._edition(known, merged, reply) if merged is not None else None
        if reply.status != 200 or reply.size is None or reply.size > self.spools.most_bytes:
            return reply
        if not caching.may_share(look.fields, reply.fields):
            return reply
        version = caching.new_version(reply.fields, reply.size)
        digest = "" if reply.whole is None else hashlib.sha256(reply.whole).hexdigest()
        bare = Edition(version=version, size=reply.size, digest=digest, head="", age=0, lifetime=0)
        edition = self._edition(bare, reply.fields, reply)
        if edition and method == "HEAD":
            reply.close()
            return edition
        return edition if edition and self.share(look.region, look.id, version, reply) else reply

    def _edition(self, edition: Edition, fields: Fields, reply: Reply) -> Edition | None:
        fresh, head = self._freshness(fields, reply), pack(caching.kept(fields))
        if fresh is None or len(head) > MAX_HEAD_CHARACTERS:
            return None
        return edition.model_copy(update={"head": head, **fresh._asdict()})

    def _freshness(self, fields: Fields, reply: Reply) -> caching.Freshness | None:
        return caching.freshness(fields, reply.delay, self._default_max_age)

    async def _check(self, region: str, spool: Spool) -> None:
        """A server sends a mix of two editions if a file is overwritten while it is being read."""
        before, after = spool.reply.fields, None
        if spool.size > BLOCK_BYTES and caching.conditions(before):
            with contextlib.suppress(Refusal):
                after = await self.ask(region, "HEAD", spool.id, [])
                after.close()
        if after and after.status == 200 and after.size is not None:
            is_same = caching.is_version(spool.version, after.fields, after.size)
            if not is_same and caching.conditions(after.fields):
                spool.digest = ""
        self.bulletins[region].report(spool.id, spool.version, spool.digest or None)
        if after and not spool.digest and _was_overwritten(before, after.fields):
            raise Refusal(502, "the content changed while the origin was sending it")

    def _count(self, region: str, arrived: int) -> None:
        self.origin_bytes += arrived
        self.bulletins[region].count(arrived)


def is_whole(wanted: str | None) -> bool:
    """Players begin with the range that is everything."""
    return wanted in (None, "bytes=0-")


def _opaque(etag: str) -> str:
    return etag.removeprefix("W/").strip('"')


def _was_overwritten(before: Fields, after: Fields) -> bool:
    """Validators also differ between an origin's machines, or from one answer to the next."""
    began, changed = (timestamp(value_of(*f)) for f in ((before, "date"), (after, "last-modified")))
    has_new_tag = value_of(before, "etag") != value_of(after, "etag")
    return bool(has_new_tag and began and changed and changed >= began - 1)
