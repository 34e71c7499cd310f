"""Asking the origin, unless it has lately answered the same request with an error or a redirect.

One failure may be an accident, so it answers only the requests that were waiting for it. A second
failure in a row, or one with `Retry-After`, answers every request for as long as it is remembered.
"""

import math
from collections import OrderedDict
from dataclasses import dataclass

from cdn_core import clock
from cdn_core.http_caching.cache_keys import cache_key
from cdn_core.http_caching.error_caching import ErrorLifetime, error_lifetime, may_answer
from cdn_core.http_caching.errors import HttpError
from cdn_core.http_caching.fields import Fields, members, value_of, without
from cdn_core.http_caching.rules import NO_RULE, Rule
from cdn_core.protocol.data_center_link import Purge
from data_center.gateway.origin_response import Reply
from data_center.gateway.upstream import Upstream

_MOST_BYTES, _LARGEST_BODY = 32 * 2**20, 64 * 1024
_OVERHEAD_BYTES = 2048
"""What one error takes beside its body and its fields."""
_MOST_VARIANTS = 8
_PLAIN_TEXT = "content-type", "text/plain; charset=utf-8"
_IMPERSONAL = (
    "retry-after",
    "cache-control",
    "expires",
    "date",
    "location",
    "vary",
    "access-control-",
)
"""The beginnings of the fields that are kept of a response whose body is not."""

_Target = tuple[str, str]
"""A method, and a path with its whole query. One bad signature says nothing of another."""


@dataclass(slots=True)
class _Error:
    status: int
    fields: Fields
    body: bytes | str
    """The origin's own, or else the reason of the HttpError that stood for its answer."""
    selector: list[tuple[str, str | None]]
    """The request fields on which the response depends."""
    noted_at: float
    expires_at: float
    is_confirmed: bool

    @property
    def size(self) -> int:
        return _OVERHEAD_BYTES + len(self.body) + sum(len(value) for _, value in self.fields)

    def is_selected_by(self, request: Fields) -> bool:
        return all(value_of(request, name) == value for name, value in self.selector)


class ErrorMemory:
    def __init__(self, upstream: Upstream, default_seconds: float) -> None:
        self.upstream, self.answers = upstream, 0
        self._default_seconds = default_seconds
        self._errors = OrderedDict[_Target, list[_Error]]()
        self._bytes = self._purges = 0

    async def ask(
        self,
        region: str,
        method: str,
        spelled: str,
        fields: Fields,
        rule: Rule = NO_RULE,
        *,
        has_waited: bool = False,
    ) -> Reply:
        """Like `Upstream.ask`. A request that `has_waited` for another shares any failure of it."""
        target, purges = (method, spelled), self._purges
        if error := self._recall(target, fields, rule, has_waited):
            return self._replay(method, error)
        try:
            response = await self.upstream.ask(region, method, spelled, fields)
        except HttpError as failure:
            if lifetime := self._lifetime(failure.status, (), failure.fields, rule, purges):
                self._note(target, fields, failure.status, failure.fields, failure.reason, lifetime)
            raise
        status, stated = response.status, response.fields
        if not (lifetime := self._lifetime(status, fields, stated, rule, purges)):
            self._replace(target, fields, None)
            return response
        if lifetime.keeps_body:
            await response.read_if_short()
        body, stated = response.whole, without(stated, "set-cookie", "set-cookie2")
        if body is None or len(body) > _LARGEST_BODY:
            body = b"the origin answered %d\n" % status
            stated = [*(each for each in stated if each[0].startswith(_IMPERSONAL)), _PLAIN_TEXT]
        self._note(target, fields, status, stated, body, lifetime)
        return response

    def purge(self, purge: Purge) -> None:
        self._purges += 1
        for target in list(self._errors):
            path, _, query = target[1].partition("?")
            if purge.covers(cache_key(path, query)):
                self._bytes -= _size_of(target, self._errors.pop(target))

    def _lifetime(
        self, status: int, request: Fields, response: Fields, rule: Rule, purges: int
    ) -> ErrorLifetime | None:
        """An answer that a purge has overtaken is not remembered."""
        if purges != self._purges:
            return None
        return error_lifetime(status, request, response, clock.wall(), self._default_seconds, rule)

    def _recall(
        self, target: _Target, request: Fields, rule: Rule, has_waited: bool
    ) -> _Error | None:
        for error in self._errors.get(target, ()):
            is_current = clock.monotonic() < error.expires_at and (error.is_confirmed or has_waited)
            if is_current and error.is_selected_by(request):
                return (
                    error
                    if may_answer(error.status, request, error.fields, clock.wall(), rule)
                    else None
                )
        return None

    def _replay(self, method: str, error: _Error) -> Reply:
        self.answers, now = self.answers + 1, clock.monotonic()
        age = int(now - error.noted_at)
        fields = [*without(error.fields, "retry-after", "age")]
        if value_of(error.fields, "retry-after"):
            fields.append(("retry-after", str(math.ceil(error.expires_at - now))))
        if isinstance(error.body, str):
            raise HttpError(error.status, error.body, *fields)
        stated_age = value_of(error.fields, "age") or ""
        age += int(stated_age) if stated_age.isdecimal() and len(stated_age) < 10 else 0
        return Reply(method, error.status, [*fields, ("age", str(age))], error.body)

    def _note(
        self,
        target: _Target,
        request: Fields,
        status: int,
        response: Fields,
        body: bytes | str,
        lifetime: ErrorLifetime,
    ) -> None:
        now, names = clock.monotonic(), members(response, "vary") - {"accept-encoding"}
        names |= {"accept-encoding"} if value_of(response, "content-encoding") else set()
        # An origin that takes long to fail has outlasted the memory of its last failure.
        has_failed_before = any(each.status >= 500 for each in self._errors.get(target, ()))
        is_confirmed = status < 500 or lifetime.is_stated or has_failed_before
        selector = [(name, value_of(request, name)) for name in sorted(names)]
        error = _Error(status, response, body, selector, now, now + lifetime.seconds, is_confirmed)
        self._replace(target, request, error)

    def _replace(self, target: _Target, request: Fields, new: _Error | None) -> None:
        """Note the latest answer to a request. One viewer's success leaves others their error."""
        old = self._errors.pop(target, [])
        now = clock.monotonic()
        kept = [
            each
            for each in old
            if not each.is_selected_by(request)
            or (new is None and each.is_confirmed and each.expires_at > now)
        ]
        errors = [new, *kept][:_MOST_VARIANTS] if new else kept
        self._bytes += _size_of(target, errors) - _size_of(target, old)
        if errors:
            self._errors[target] = errors
        while self._bytes > _MOST_BYTES:
            self._bytes -= _size_of(*self._errors.popitem(last=False))


def _size_of(target: _Target, errors: list[_Error]) -> int:
    return sum(len(target[1]) + each.size for each in errors)
