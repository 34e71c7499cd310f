"""Chooses the forward proxy for a URL, from HTTP_PROXY, HTTPS_PROXY and NO_PROXY.

aiohttp's own `trust_env` is not used, because it would also send the passwords in ~/.netrc.
"""

import contextlib
import ipaddress
import re
from urllib.parse import urlsplit
from urllib.request import getproxies_environment

from yarl import URL

from cdn_core.errors import InputError


class Proxies:
    """The variables are read once. A name in lower case wins over the same name in upper case."""

    def __init__(self) -> None:
        self._by_scheme = getproxies_environment()
        self._exceptions = re.findall(r"[^\s,]+", self._by_scheme.get("no", "").lower())

    def for_url(self, url: str) -> URL | None:
        """Return the proxy, or None to connect directly. Raises InputError if it is not valid."""
        parts = urlsplit(url)
        if not (proxy := self._by_scheme.get(parts.scheme, "").strip()):
            return None
        port = parts.port or (443 if parts.scheme == "https" else 80)
        if any(_covers(each, parts.hostname or "", port) for each in self._exceptions):
            return None
        with contextlib.suppress(ValueError):
            parsed = URL(proxy if "://" in proxy else f"http://{proxy}")
            if parsed.scheme in ("http", "https") and parsed.host and parsed.port:
                return parsed
        # The value is not repeated, because it may hold a password.
        raise InputError(f"{parts.scheme.upper()}_PROXY should be a URL like http://proxy:3128")


def _covers(exception: str, host: str, port: int) -> bool:
    """Whether an entry of NO_PROXY, which is `*`, a network or a domain, covers this host."""
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(host) in ipaddress.ip_network(exception, strict=False)
    domain = exception.lstrip("*.").removesuffix(f":{port}").strip("[]")
    is_subdomain = host.endswith(f".{domain}") and not host.replace(".", "").isdigit()
    return exception == "*" or host == domain or is_subdomain
