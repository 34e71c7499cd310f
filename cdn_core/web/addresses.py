"""Where a service listens, and the address by which others reach it.

A service that listens on every address, and talks to its coordinator over loopback, cannot know
which address a viewer can reach. Its URL keeps the wildcard, which stands for the coordinator's
machine, and whoever uses the URL or hands it out fills in a host with `at_host`.
"""

import errno
import ipaddress
import socket
from dataclasses import dataclass
from urllib.parse import urlsplit

from cdn_core.errors import InputError

LOOPBACK_OF = {"0.0.0.0": "127.0.0.1", "::": "::1"}
WILDCARD_URLS = ("http://0.0.0.0:", "http://[::]:")

_UNACKNOWLEDGED_MS = 30_000


@dataclass(frozen=True)
class Listener:
    socket: socket.socket
    advertised: str | None

    def url(self, towards: str) -> str:
        """The advertised URL, or else the address from which this machine reaches `towards`."""
        host = self.socket.getsockname()[0]
        if host in LOOPBACK_OF and not self.advertised:
            peer = urlsplit(towards)
            with socket.socket(self.socket.family, socket.SOCK_DGRAM) as probe:
                probe.connect((peer.hostname, peer.port or 80))  # Picks a route; sends nothing.
                host = probe.getsockname()[0]
        return self.url_at(host)

    def url_at(self, local_address: str) -> str:
        """The URL to give a service that is talking to this one at `local_address`."""
        if self.advertised:
            return self.advertised
        host, port = self.socket.getsockname()[:2]
        return http_url(host if is_loopback(local_address) else local_address, port)


def is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address).is_loopback


def at_host(url: str, host: str | None = None) -> str:
    """`url` with `host`, or else loopback, in place of a wildcard."""
    for wildcard, prefix in zip(LOOPBACK_OF, WILDCARD_URLS, strict=True):
        if url.startswith(prefix):
            return http_url(host or LOOPBACK_OF[wildcard], url.removeprefix(prefix))
    return url


def listen(host: str, port: int, advertise: str | None = None) -> Listener:
    advertised = checked_url(advertise, "--advertise") if advertise else None
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=4096)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise InputError(f"port {port} is already in use; pick another with --port") from None
        raise InputError(f"cannot listen on {host}:{port}: {error.strerror}") from None
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        # Otherwise a connection with unsent bytes outlives its stalled client for ever.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _UNACKNOWLEDGED_MS)
    return Listener(listener, advertised)


def http_url(host: str, port: int | str) -> str:
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def checked_url(text: str, option: str) -> str:
    """`text` as a base URL. `host:port` stands for `http://host:port`."""
    url = (text if "://" in text else f"http://{text}").strip().rstrip("/")
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or not url.isascii() or " " in url or len(url) > 255:
        raise InputError(f"{option}: {text!r} is not a URL like http://host:8000")
    return url
