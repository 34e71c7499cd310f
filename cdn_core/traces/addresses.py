"""Finds the address in a log's field for the client, and hides addresses in quoted text."""

import re

from cdn_core.scenario.networks import address_number

_SEPARATORS = re.compile(r"[\s,;|+=\"'{}\\]+|%20")
"""What may stand around the addresses of a list. IIS writes a space as `+`, CloudFront as `%20`."""
_LONGEST_LIST = 500
"""Only so many characters of a field are searched. A viewer can send a header of any length."""
_IPV4 = re.compile(r"(?<![0-9.])(?:[0-9]{1,3}\.){3}[0-9]{1,3}(?![0-9])")
_IPV6 = re.compile(r"(?i)(?<![0-9a-f])(?:[0-9a-f]{0,4}(?::|%3a)){2,8}[0-9a-f]{0,5}")
_HIDDEN = "(address)"


def address_in(field: str) -> str | None:
    """Return the first IP address in a field, without its port, brackets or quotes.

    In a list such as `X-Forwarded-For`, the first address is the viewer's and the rest are proxies.
    """
    if address_number(field) is not None:
        return field
    for item in _SEPARATORS.split(field[:_LONGEST_LIST]):
        host, _, port = item.rpartition(":")
        for text in (item, host) if port.isdecimal() else (item,):
            if address_number(address := text.strip("[]")) is not None:
                return address
    return None


def without_addresses(text: str) -> str:
    """Replace each IP address in a text that was quoted from a log."""

    def hidden(match: re.Match[str]) -> str:
        spelled = re.sub(r"(?i)%3a", ":", match[0])
        return _HIDDEN if address_in(spelled) or address_in(spelled.strip(":")) else match[0]

    return _IPV6.sub(hidden, _IPV4.sub(hidden, text))
