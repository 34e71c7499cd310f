"""Finding the address of a viewer who may have come through proxies.

Each proxy appends the address from which it was reached to `X-Forwarded-For`, and a viewer may have
put anything before that. So the list is read from the right, up to the first hop that is not a
trusted proxy.
"""

from cdn_core.errors import InputError
from cdn_core.scenario.networks import address_number, address_text, parse_network
from cdn_core.web.request import Request

UNKNOWN_ADDRESS = ""


class TrustedProxies:
    def __init__(self, networks: str | None = None) -> None:
        """Take networks and addresses, between commas or spaces. Raises InputError."""
        try:
            parsed = [parse_network(each) for each in (networks or "").replace(",", " ").split()]
        except ValueError as error:
            raise InputError(f"--trusted-proxies: {error}") from None
        self._ipv4 = [each for each in parsed if each.is_ipv4]
        self._ipv6 = [each for each in parsed if not each.is_ipv4]
        self._trusts_any = bool(parsed)

    def viewer_of(self, request: Request) -> str:
        """Return the viewer's address, in one spelling for all services.

        It is UNKNOWN_ADDRESS if a trusted proxy has named something that is no address.
        """
        address = _address_in(request.peer) if ":" in request.peer else request.peer
        if self._trusts_any and (forwarded := request.headers.get("x-forwarded-for")):
            while forwarded and self._trusts(address):
                forwarded, _, hop = forwarded.rpartition(",")
                if hop := hop.strip():
                    address = _address_in(hop)
        return address

    def _trusts(self, address: str) -> bool:
        if (number := address_number(address)) is not None:
            for first, end in self._ipv6 if ":" in address else self._ipv4:
                if first <= number < end:
                    return True
        return False


NO_PROXIES = TrustedProxies()


def _address_in(hop: str) -> str:
    """A hop may have a port, and an IPv6 address may be in brackets or stand for an IPv4 one."""
    if hop.startswith("["):
        hop = hop[1:].partition("]")[0]
    elif hop.count(":") == 1:
        hop = hop.partition(":")[0]
    if (number := address_number(hop)) is None:
        return UNKNOWN_ADDRESS
    return address_text(number) if ":" in hop else hop
