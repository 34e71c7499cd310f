"""Finding the address of a viewer who may have come through proxies.

Each proxy appends the address from which it was reached to `X-Forwarded-For`, and a viewer may have
put anything before that. So the list is read from the right, up to the first hop that is not a
trusted proxy.
"""

import functools

from cdn_core.errors import InputError
from cdn_core.scenario.networks import address_number, address_text, is_ipv4, parse_network
from cdn_core.web.request import Request

UNKNOWN_ADDRESS = ""
_REMEMBERED_PEERS = 256
"""The same proxies or viewers send request after request, so this many are parsed only once."""


class TrustedProxies:
    def __init__(self, networks: str | None = None) -> None:
        """Take networks and addresses, between commas or spaces. Raises InputError."""
        try:
            parsed = [parse_network(each) for each in (networks or "").replace(",", " ").split()]
        except ValueError as error:
            raise InputError(f"--trusted-proxies: {error}") from None
        self._ipv4 = [each for each in parsed if each.is_ipv4]
        self._ipv6 = [each for each in parsed if not each.is_ipv4]
        self._peer = functools.lru_cache(_REMEMBERED_PEERS)(self._judge_peer)

    def viewer_of(self, request: Request) -> str:
        """Return the viewer's address, in one spelling for all services.

        It is UNKNOWN_ADDRESS if a trusted proxy has named something that is no address.
        """
        return self.numbered_viewer_of(request)[0]

    def numbered_viewer_of(self, request: Request) -> tuple[str, int | None]:
        """Return that address together with its `address_number`."""
        viewer, is_trusted = self._peer(request.peer)
        forwarded = request.headers.get("x-forwarded-for") if is_trusted else None
        while forwarded:
            forwarded, _, hop = forwarded.rpartition(",")
            if hop := hop.strip():
                viewer = _address_in(hop)
                if forwarded and not self._trusts(viewer[1]):
                    break
        return viewer

    def _judge_peer(self, peer: str) -> tuple[tuple[str, int | None], bool]:
        return (viewer := _address_in(peer)), self._trusts(viewer[1])

    def _trusts(self, number: int | None) -> bool:
        if number is None:
            return False
        networks = self._ipv4 if is_ipv4(number) else self._ipv6
        return any(first <= number < end for first, end in networks)


NO_PROXIES = TrustedProxies()


def _address_in(hop: str) -> tuple[str, int | None]:
    """A hop may have a port, and an IPv6 address may be in brackets or stand for an IPv4 one."""
    if hop.startswith("["):
        hop = hop[1:].partition("]")[0]
    elif hop.count(":") == 1:
        hop = hop.partition(":")[0]
    if (number := address_number(hop)) is None:
        return UNKNOWN_ADDRESS, None
    return address_text(number) if ":" in hop else hop, number
