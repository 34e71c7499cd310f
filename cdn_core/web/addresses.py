"""Where a service listens, and the address by which others reach it."""

import errno
import socket
from dataclasses import dataclass
from urllib.parse import urlsplit

from cdn_core.errors import InputError

_WILDCARDS = ("0.0.0.0", "::")
_UNACKNOWLEDGED_MS = 30_000


@dataclass(frozen=True)
class Listener:
    socket: socket.socket
    advertised: str | None

    def url(self, towards: str) -> str:
        """The advertised URL, or else the address from which this machine reaches `towards`."""
        if self.advertised:
            return self.advertised
        host, port = self.socket.getsockname()[:2]
        if host in _WILDCARDS:
            peer = urlsplit(towards)
            with socket.socket(self.socket.family, socket.SOCK_DGRAM) as probe:
                probe.connect((peer.hostname, peer.port or 80))  # Picks a route; sends nothing.
                host = probe.getsockname()[0]
        return http_url(host, port)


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


def http_url(host: str, port: int) -> str:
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
