"""The addresses on which a local cluster's services listen, and by which they are reached."""

import ipaddress
import socket
from typing import NamedTuple, Self

from cdn_core.errors import InputError
from cdn_core.web.addresses import LOOPBACK_OF, certified_name, http_url
from cdn_core.web.certificate import Certificate


class Binding(NamedTuple):
    host: str
    """The address to listen on."""
    name: str
    """What a client on this machine calls that address."""
    is_secure: bool

    @classmethod
    def of(cls, host: str, certificate: Certificate | None) -> Self:
        name = certified_name(host, certificate) if certificate else None
        return cls(host, name or LOOPBACK_OF.get(host, host), certificate is not None)

    def url(self, port: int) -> str:
        return http_url(self.name, port, is_secure=self.is_secure)

    @property
    def follows_viewer(self) -> bool:
        """Whether each viewer is sent here under the name by which it reached the coordinator."""
        return LOOPBACK_OF.get(self.host) == self.name


class Hosts(NamedTuple):
    api: Binding
    viewers: Binding
    holders: Binding
    """The edges and the data center, to which viewers are sent from both of the other two."""

    @classmethod
    def of(cls, host: str, viewer_host: str | None, certificate: Certificate | None) -> Self:
        api = Binding.of(host, certificate_for_api(host, viewer_host, certificate))
        viewers = Binding.of(viewer_host or host, certificate)
        if viewers.host != api.host:
            _check_name_leads_to(api)
        is_api_wider = _breadth(api.host) > _breadth(viewers.host)
        return cls(api, viewers, api if is_api_wider else viewers)


def certificate_for_api(
    host: str, viewer_host: str | None, certificate: Certificate | None
) -> Certificate | None:
    """An API that is hidden on loopback speaks plain HTTP, unless the certificate is for loopback.

    No public authority certifies loopback, and the name that it does certify leads elsewhere.
    """
    is_hidden = _breadth(host) == 0 < _breadth(viewer_host or host)
    if certificate and is_hidden and not any(map(certificate.covers, (host, "localhost"))):
        return None
    return certificate


def _breadth(host: str) -> int:
    """Rank an address by who reaches it: this machine, one network, or all of them."""
    if host in LOOPBACK_OF:
        return 2
    try:
        return 0 if ipaddress.ip_address(host).is_loopback else 1
    except ValueError:
        return 0 if host == "localhost" else 1


def _check_name_leads_to(api: Binding) -> None:
    """The edges call the API by the certificate's name, which may lead only to the viewer port."""
    if api.host in LOOPBACK_OF or api.name == api.host:
        return
    if _addresses_of(api.name).isdisjoint(_addresses_of(api.host)):
        raise InputError(
            f"--tls-cert is for {api.name}, which does not lead to the API at {api.host}; use a"
            f" certificate that covers {api.host} too, or leave the API on 127.0.0.1"
        )


def _addresses_of(host: str) -> set[object]:
    try:
        return {address[0] for *_, address in socket.getaddrinfo(host, None)}
    except OSError:
        return set()
