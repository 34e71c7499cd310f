"""Sends single requests towards the origin, directly or through a proxy.

Nothing here names an address in an error, since viewers read the errors.
"""

import asyncio
import ssl
from collections.abc import Callable
from typing import NoReturn

import aiohttp

from cdn_core.errors import InputError
from cdn_core.http_caching.fields import Fields, value_of
from cdn_core.web import trust_store
from cdn_core.web.client import NETWORK_ERRORS, HttpClient
from cdn_core.web.connector import HeadTooLargeError
from data_center.gateway.proxies import Proxies

_USUAL_FIELDS = ("user-agent", "edgecdn"), ("accept", "*/*"), ("accept-encoding", "identity")

_CHECK_SECONDS = 3
"""How long a check of the connection may take, and so delay the start of a cluster."""


class NoAnswerError(Exception):
    """A request got no response. The message completes a sentence that begins "the origin"."""


class UnreachableError(NoAnswerError):
    """No connection could be opened."""


class DisconnectedError(NoAnswerError):
    """The connection was closed before the response, as happens to one that has been idle."""


class _Connected(Exception):
    """Ends a request whose only purpose was to open a connection."""


class Transport:
    def __init__(self, url: str, tls: ssl.SSLContext | None = None) -> None:
        """Raises InputError if the proxy for `url` is not valid. `tls` replaces the usual trust."""
        self._http, self._proxies, self._tls = HttpClient(connect_seconds=None), Proxies(), tls
        self._proxies.for_url(url)

    async def send(
        self, method: str, url: str, fields: Fields, body: bytes | None
    ) -> aiohttp.ClientResponse:
        """Send the request once, with its URL as it is spelled. Raises NoAnswerError."""

        async def send_once(
            request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
        ) -> aiohttp.ClientResponse:
            try:
                return await send(request)
            except aiohttp.ClientConnectorError:
                raise
            except (aiohttp.ClientOSError, aiohttp.ServerDisconnectedError):
                # After these errors aiohttp would repeat the request unseen, even a PUT.
                raise DisconnectedError("gave no valid answer") from None

        usual = [each for each in _USUAL_FIELDS if value_of(fields, each[0]) is None]
        answer = await self._request(method, url, [*fields, *usual], body, send_once)
        if answer.status == 407:
            answer.close()
            raise NoAnswerError(_refused_by_proxy(407))
        if not 200 <= answer.status <= 599:
            answer.close()
            raise NoAnswerError(f"answered with the status {answer.status}")
        return answer

    async def why_unreachable(self, url: str) -> str | None:
        """Open a connection as a request would, and close it without sending the request."""

        async def only_connect(
            request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
        ) -> NoReturn:
            connector = request.session.connector
            assert connector is not None
            (await connector.connect(request, [], aiohttp.ClientTimeout())).close()
            raise _Connected

        try:
            async with asyncio.timeout(_CHECK_SECONDS):
                await self._request("HEAD", url, (), None, only_connect)
        except TimeoutError:
            return f"accepted no connection within {_CHECK_SECONDS} s"
        except NoAnswerError as error:
            return str(error)
        except _Connected:
            pass
        return None

    async def aclose(self) -> None:
        await self._http.aclose()

    async def _request(
        self,
        method: str,
        url: str,
        fields: Fields,
        body: bytes | None,
        middleware: Callable[..., object],
    ) -> aiohttp.ClientResponse:
        try:
            options = {"proxy": self._proxies.for_url(url), "ssl": self._tls or True}
            return await self._http.request(
                method, url, fields, body, middlewares=[middleware], **options
            )
        except InputError as error:
            raise NoAnswerError(f"cannot be reached: {error}") from None
        except aiohttp.ClientSSLError as error:
            refusal = trust_store.refusal_in(error)
            # The words of a mismatch name the host.
            cause = "it is for another host" if refusal and "mismatch" in refusal else refusal
            what = f"has no certificate that is trusted: {cause}" if cause else "speaks no TLS"
            raise NoAnswerError(what) from None
        except aiohttp.ClientHttpProxyError as error:
            kind = UnreachableError if error.status >= 500 else NoAnswerError
            raise kind(_refused_by_proxy(error.status)) from None
        except aiohttp.ClientConnectorError as error:
            raise UnreachableError(f"cannot be reached{_cause(error, options['proxy'])}") from None
        except HeadTooLargeError:
            raise NoAnswerError("sent headers that are too long") from None
        except (*NETWORK_ERRORS, ValueError):
            raise NoAnswerError("gave no valid answer") from None


def _refused_by_proxy(status: int) -> str:
    cure = "; check the password in the proxy's URL" if status == 407 else ""
    return f"cannot be reached: the proxy answered {status}{cure}"


def _cause(error: aiohttp.ClientConnectorError, proxy: object) -> str:
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return ": the proxy's name is not known" if proxy else ": its name is not known"
    return ": the proxy accepts no connection" if proxy else ""
