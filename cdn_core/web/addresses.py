"""Where a service listens, and the address by which others reach it.

A service that listens on every address, and talks to its coordinator over loopback, cannot know
which address a viewer can reach. Its URL keeps the wildcard, which stands for the coordinator's
machine, and whoever uses the URL or hands it out fills in a host with `at_host`.
"""

import errno
import ipaddress
import logging
import re
import socket
from dataclasses import dataclass
from urllib.parse import urlsplit

from cdn_core.errors import InputError
from cdn_core.web.certificate import Certificate

log = logging.getLogger(__name__)

LOOPBACK_OF = {"0.0.0.0": "127.0.0.1", "::": "::1"}
_WILDCARD_OF = {
    f"{scheme}://{spelled}:": wildcard
    for scheme in ("http", "https")
    for wildcard, spelled in (("0.0.0.0", "0.0.0.0"), ("::", "[::]"))
}
WILDCARD_URLS = tuple(_WILDCARD_OF)

_HOST = re.compile(r"(?:([\w.-]{1,253})|\[([0-9a-fA-F:.]{2,45})\])(?::\d*)?", re.ASCII)


@dataclass(frozen=True)
class Listener:
    socket: socket.socket
    advertised: str | None
    certificate: Certificate | None = None

    def url(self, towards: str) -> str:
        """Return the advertised URL, or else one with the address that reaches `towards`."""
        host = self.socket.getsockname()[0]
        if host in LOOPBACK_OF and not self.advertised:
            peer = urlsplit(towards)
            with socket.socket(self.socket.family, socket.SOCK_DGRAM) as probe:
                probe.connect((peer.hostname, peer.port or 80))  # This only picks a route.
                host = probe.getsockname()[0]
        return self.url_at(host)

    def url_at(self, local_address: str) -> str:
        """Return the URL to give to a service that has reached this one at `local_address`."""
        if self.advertised:
            return self.advertised
        host, port = self.socket.getsockname()[:2]
        host = host if is_loopback(local_address) else local_address
        return http_url(host, port, is_secure=self.certificate is not None)


def is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address).is_loopback


def at_host(url: str, host: str | None = None) -> str:
    """Replace a wildcard in `url` with `host`, or with loopback if no host is given."""
    for prefix, wildcard in _WILDCARD_OF.items():
        if url.startswith(prefix):
            rest, is_secure = url.removeprefix(prefix), url.startswith("https")
            return http_url(host or LOOPBACK_OF[wildcard], rest, is_secure=is_secure)
    return url


def for_client(url: str, host_field: str | None, local_host: str) -> str:
    """Replace a wildcard in `url` with the name under which a client has reached this machine."""
    named = _HOST.fullmatch(host_field or "")
    return at_host(url, (named[1] or named[2]) if named else local_host)


def listen(
    host: str, port: int, advertise: str | None = None, certificate: Certificate | None = None
) -> Listener:
    scheme = "https" if certificate else "http"
    advertised = checked_url(advertise, "--advertise", scheme) if advertise else None
    name = certified_name(host, certificate) if certificate and not advertised else None
    if certificate and advertised:
        _check_advertised(advertised, certificate)
    try:
        listener = socket.create_server((host, port), family=address_family(host), backlog=4096)
    except OSError as error:
        raise cannot_listen(host, port, error) from None
    if name:
        advertised = http_url(name, listener.getsockname()[1], is_secure=True)
        log.info("clients are sent to the certificate's name", extra={"url": advertised})
    return Listener(listener, advertised, certificate)


def address_family(host: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in host else socket.AF_INET


def cannot_listen(host: str, port: int, error: OSError) -> InputError:
    if error.errno == errno.EADDRINUSE:
        return InputError(f"port {port} is already in use; pick another with --port")
    return InputError(f"cannot listen on {host}:{port}: {error.strerror}")


def certified_name(host: str, certificate: Certificate) -> str | None:
    """Return the name that clients must use for `host`, or None if its address will do."""
    if certificate.covers(LOOPBACK_OF.get(host, host)):
        return None if _is_address(host) else host
    if (
        host in LOOPBACK_OF
        and len(certificate.names) > 1
        and any(map(_is_address, certificate.names))
    ):
        return None
    if len(names := [name for name in certificate.names if "*" not in name]) == 1:
        return names[0]
    raise InputError(
        f"--tls-cert is for {', '.join(certificate.names[:5]) or 'no subjectAltName'}, not {host};"
        " give this machine's name with --host or --advertise"
    )


def _check_advertised(url: str, certificate: Certificate) -> None:
    if not url.startswith("https://"):
        raise InputError(f"--advertise: with --tls-cert, {url} must start with https://")
    if not certificate.covers(urlsplit(url).hostname or ""):
        log.warning(
            "the certificate is not for the advertised host, which needs a proxy with its own",
            extra={"url": url, "names": certificate.names},
        )


def _is_address(host: str) -> bool:
    return ":" in host or host.replace(".", "").isdigit()


def http_url(host: str, port: int | str, *, is_secure: bool = False) -> str:
    return f"http{'s' * is_secure}://{f'[{host}]' if ':' in host else host}:{port}"


def checked_url(text: str, option: str, scheme: str = "http") -> str:
    """Return `text` as a base URL, or raise InputError. A missing scheme is filled in."""
    url = (text if "://" in text else f"{scheme}://{text}").strip().rstrip("/")
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or not url.isascii() or " " in url or len(url) > 255:
        raise InputError(f"{option}: {text!r} is not a URL like http://host:8000")
    return url
