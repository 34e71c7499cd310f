"""A web server as the origin: which fields pass to and from it, and following its redirects."""

import base64
import ssl
from collections.abc import Collection
from urllib.parse import unquote, unquote_to_bytes, urljoin, urlsplit

from cdn_core import clock
from cdn_core.http_caching.errors import HttpError
from cdn_core.http_caching.fields import Fields, without
from cdn_core.scenario.origin import without_credentials
from data_center.gateway import redirects
from data_center.gateway.endpoint import OF_THE_HOST, READS, Send, consume
from data_center.gateway.origin_response import OriginResponse, origin_failure
from data_center.gateway.transport import DisconnectedError, NoAnswerError

# With these a viewer could steer the origin to another host, path or method.
_STEERING = ("x-forwarded-", "x-original-", "x-rewrite-", "x-http-", "x-method-", "x-real-ip")
_NOT_ASKED = {"host", "forwarded", "x-host", "content-length", "expect", "proxy-authorization"}
_ABOUT_THE_CONTENT = (404, 410, 412, 416)
"""The errors of a redirect's target that say something about the content or the request."""


class WebServer:
    tls: ssl.SSLContext | None = None

    def __init__(self, url: str, followed_hosts: Collection[str]) -> None:
        self.address, parts = without_credentials(url), urlsplit(url)
        self._followed_hosts = frozenset(followed_hosts)
        self._login: Fields = []
        if parts.username is not None:
            pair = unquote_to_bytes(f"{parts.username}:{parts.password or ''}")
            self._login = [("authorization", f"Basic {base64.b64encode(pair).decode()}")]

    async def ask(
        self, send: Send, method: str, spelled: str, asked: Fields, body: bytes | None
    ) -> OriginResponse:
        dropped = _NOT_ASKED | {name for name, _ in self._login}
        fields = [(n, v) for n, v in asked if n not in dropped and not n.startswith(_STEERING)]
        # RFC 8586's field stands in for Via, on which nginx by default stops compressing.
        fields.append(("cdn-loop", "edgecdn"))
        if method in READS:
            response = await self._follow(send, method, self.address + spelled, fields)
        else:
            response = await send(method, self.address + spelled, [*fields, *self._login], body)
        response.fields = [
            (
                name,
                self._within_the_cluster(spelled, value) if self._is_link(name, value) else value,
            )
            for name, value in without(response.fields, *OF_THE_HOST)
        ]
        return response

    async def _follow(self, send: Send, method: str, url: str, fields: Fields) -> OriginResponse:
        """Ask for `url`, and then for each target of a redirect that may be followed."""
        hops, has_left, login = 0, False, self._login
        restricted: Fields = []
        while True:
            try:
                response = await _read(send, method, url, [*fields, *login])
            except NoAnswerError as error:
                if not has_left:
                    raise
                raise NoAnswerError(f"redirects to a host that {error}") from None
            target = redirects.target_of(url, response.status, response.fields)
            if target is None or not redirects.may_follow(url, target, self._followed_hosts):
                break
            await consume(response)
            if (hops := hops + 1) > redirects.MAX_HOPS:
                raise NoAnswerError(f"redirects more than {redirects.MAX_HOPS} times")
            restricted = [
                *restricted,
                *redirects.restrictions(fields, response.fields, clock.wall()),
            ]
            # Credentials do not come back either, or another host could choose what they unlock.
            if not redirects.is_same_server(url, target):
                has_left, login, fields = True, [], redirects.for_another_host(fields)
            url = target
        if not hops:
            return response
        response.fields = redirects.as_the_origins(response.fields, restricted)
        if has_left and not self._may_be_shown(method, url, response.status, target):
            await consume(response)
            raise _in_place_of(response)
        if target is not None:
            response.fields = [*response.fields, ("location", target)]
        return response

    def _may_be_shown(self, method: str, url: str, status: int, target: str | None) -> bool:
        """Whether another host's response to `url` keeps that URL from the viewer."""
        if status >= 400:
            return method == "HEAD"  # An error page often repeats the URL or its signature.
        if status < 300 or status == 304:
            return True
        if target is None or redirects.is_listed(target, self._followed_hosts):
            return False
        return urlsplit(url).netloc not in unquote(target)

    def _is_link(self, name: str, value: str) -> bool:
        """Nobody follows a Content-Location, so it is left alone where it is right for a site."""
        is_right_for_a_site = value.startswith("/") and urlsplit(self.address).path == "/"
        return name == "location" or (name == "content-location" and not is_right_for_a_site)

    def _within_the_cluster(self, spelled: str, location: str) -> str:
        """A relative link, which is right at every service and under `/relay` too."""
        try:
            url = urljoin(self.address + spelled, location)
        except ValueError:
            return location
        if not (url.startswith(self.address) and location.startswith(("/", "http:", "https:"))):
            return location
        depth = spelled.partition("?")[0].count("/")
        return ("../" * depth or "./") + url.removeprefix(self.address)


async def _read(send: Send, method: str, url: str, fields: Fields) -> OriginResponse:
    """A server may close an idle connection just as it is reused, so a read gets a second try."""
    try:
        return await send(method, url, fields, None)
    except DisconnectedError:
        return await send(method, url, fields, None)


def _in_place_of(response: OriginResponse) -> HttpError:
    """The error for a response of a redirect's target that viewers must not see."""
    status, what = response.status, f"redirects to a host that answered {response.status}"
    names = ["cache-control", "set-cookie", "vary", "retry-after"]
    names += ["content-range"] if status == 416 else []
    kept = [each for each in response.fields if each[0] in names]
    if status in _ABOUT_THE_CONTENT:
        return HttpError(status, f"the origin {what}", *kept)
    failure = origin_failure(503 if status in (429, 503) else 502, what)
    return HttpError(failure.status, failure.reason, *kept)
