"""Addresses and networks as ranges of whole numbers, in one space for IPv4 and IPv6.

An IPv4 address has the number of its IPv4-mapped form, `::ffff:a.b.c.d`, which is also how a socket
that listens on both families reports it. The text is parsed by the C library, because `ipaddress`
would take longer than all the rest of a route.
"""

import socket
from typing import NamedTuple

_BITS = 128
_IPV4_BITS = 32
_MAPPED = 0xFFFF << _IPV4_BITS


class Network(NamedTuple):
    """The addresses from `first` up to, but not including, `end`."""

    first: int
    end: int

    @property
    def is_ipv4(self) -> bool:
        return self.first >= _MAPPED and self.end <= _MAPPED + (1 << _IPV4_BITS)


def address_number(address: str) -> int | None:
    """Return the number of an IPv4 or IPv6 address, or None if the text is neither."""
    try:
        if ":" not in address:
            return _MAPPED | int.from_bytes(socket.inet_pton(socket.AF_INET, address))
        return int.from_bytes(socket.inet_pton(socket.AF_INET6, address.partition("%")[0]))
    except (OSError, ValueError):
        return None


def is_ipv4(number: int) -> bool:
    return number >> _IPV4_BITS == _MAPPED >> _IPV4_BITS


def address_text(number: int) -> str:
    if is_ipv4(number):
        return socket.inet_ntop(socket.AF_INET, (number - _MAPPED).to_bytes(_IPV4_BITS // 8))
    return socket.inet_ntop(socket.AF_INET6, number.to_bytes(_BITS // 8))


def parse_network(text: str) -> Network:
    """Parse a network like `198.51.100.0/24`, or a single address. Raise ValueError otherwise."""
    address, slash, prefix = text.strip().partition("/")
    first, bits = address_number(address), _BITS if ":" in address else _IPV4_BITS
    if first is None or "%" in address or (slash and not (prefix.isascii() and prefix.isdigit())):
        raise ValueError(f'{text!r:.80} is not a network like "198.51.100.0/24" or "2001:db8::/48"')
    if slash and (len(prefix) > 3 or int(prefix) > bits):
        raise ValueError(f"{text!r:.80} has a prefix of more than {bits} bits")
    size = 1 << (bits - int(prefix)) if slash else 1
    if first % size:
        meant = f"{address_text(first - first % size)}/{prefix}"
        raise ValueError(f"{text!r} has bits set beyond its prefix; did you mean {meant!r}?")
    return Network(first, first + size)
