"""What an edge joins with: the cluster token, or the key of its invitation."""

import ipaddress
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from cdn_core.errors import InputError
from cdn_core.protocol.edge_keys import Identity, key_of
from cdn_core.protocol.tickets import Signer
from cdn_core.web.addresses import checked_url


@dataclass(frozen=True)
class Credentials:
    bearer: str = field(repr=False)
    key: str = field(repr=False)
    """The key with which this edge's tickets are signed."""
    is_checked: bool = True
    """Whether the coordinator is to check this edge's URL. Only the token can waive that."""

    @classmethod
    def of_member(cls, token: str, name: str, *, is_checked: bool = True) -> "Credentials":
        return cls(token, key_of(Identity(name), Signer(token)), is_checked)

    @property
    def is_invited(self) -> bool:
        return self.bearer == self.key


def check_against(who: Identity, name: str | None, advertise: str | None, has_tls: bool) -> None:
    """Refuse options that contradict what an invitation has settled."""
    scheme = urlsplit(who.address).scheme
    if name not in (None, who.name):
        raise InputError(f"--name: this key is for {who.name}, not {name!r}")
    if advertise and checked_url(advertise, "--advertise", scheme).lower() != who.address.lower():
        raise InputError(f"--advertise: this key is for {who.address}, not {advertise}")
    if has_tls and scheme != "https":
        raise InputError(f"--tls-cert: this key is for {who.address}, which is not https://")


def place_for(who: Identity, has_tls: bool, port: int | None) -> tuple[str, int]:
    """Return the host and port to listen on, so as to be reached at the invitation's address."""
    parts = urlsplit(who.address)
    if parts.scheme == "https" and not has_tls and port is None:
        raise InputError(
            f"this key is for {who.address}; give --tls-cert, or --port behind a TLS proxy"
        )
    host, port = parts.hostname or "", parts.port or (443 if has_tls else 80)
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return "127.0.0.1" if host == "localhost" else "0.0.0.0", port
    return host if address.is_loopback else "::" if address.version == 6 else "0.0.0.0", port
