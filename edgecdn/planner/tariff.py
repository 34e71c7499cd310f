"""The origin's prices, and the bill that they make of a month's traffic."""

import math
import unicodedata
from typing import NamedTuple

from cdn_core.errors import InputError
from cdn_core.scenario.units import parse_size

MAX_PRICE = 1e15
_MOST_TIERS = 50
_EXAMPLE = "write a price like 0.05, or tiers like 0:1TB,0.085:10TB,0.06"


class Usage(NamedTuple):
    """What a month's traffic is billed by."""

    monthly_bytes: float
    p95: float
    """The 95th percentile of the origin's rate, in bits a second."""
    monthly_requests: float = 0.0
    monthly_cross_zone_bytes: float = 0.0
    traffic_cost: float = 0.0
    """What the edge servers charge for traffic beyond their quotas."""
    bytes_over_quota: float = 0.0
    """The part of `monthly_bytes` that the origin sends because servers have spent their quotas."""


class Tier(NamedTuple):
    price_per_gb: float
    up_to_bytes: int | None
    """The month's total at which the next tier begins. It is None for the last tier."""


class Tariff(NamedTuple):
    tiers: tuple[Tier, ...] = ()
    per_mbit: float = 0.0
    """The price of a month of 10⁶ bit/s at the 95th percentile."""
    per_request: float = 0.0

    def bill(self, usage: Usage) -> float:
        rate, requests = self.per_mbit * usage.p95 / 1e6, self.per_request * usage.monthly_requests
        return self.for_volume(usage.monthly_bytes) + rate + requests

    def mean_price(self, usage: Usage) -> float:
        """Return what one byte of this traffic costs, in volume and bandwidth but not requests."""
        return self.bill(usage._replace(monthly_requests=0)) / max(usage.monthly_bytes, 1)

    def for_volume(self, monthly_bytes: float) -> float:
        cost, billed = 0.0, 0.0
        for price, limit in self.tiers:
            reached = min(monthly_bytes, limit or math.inf)
            cost, billed = cost + price * (reached - billed) / 1e9, reached
        return cost


def parse_tiers(prices: float | str | None) -> tuple[Tier, ...]:
    """Parse the price of a GB. In `0:1TB,0.085:10TB,0.06`, each limit is a month's total."""
    if prices is None:
        return ()
    parts = [part.partition(":") for part in str(prices).split(",", _MOST_TIERS)]
    try:
        tiers = tuple(_tier(price, limit if colon else None) for price, colon, limit in parts)
    except ValueError as error:
        raise InputError(f"price_per_gb: {error}; {_EXAMPLE}") from None
    *limits, last = (tier.up_to_bytes for tier in tiers)
    if last is not None or None in limits:
        raise InputError(f"price_per_gb: every tier but the last has a limit; {_EXAMPLE}")
    if limits != sorted({each for each in limits if each}):
        raise InputError(f"price_per_gb: each limit is a month's total, so limits rise; {_EXAMPLE}")
    return tiers


def checked_currency(text: str | None) -> str | None:
    """Return a currency's code in capitals, or its sign."""
    if text is None:
        return None
    # In an ASCII locale, a sign on the command line arrives as the escaped bytes of its UTF-8.
    text = text.encode(errors="surrogateescape").decode(errors="replace").strip()
    if len(text) == 1 and unicodedata.category(text) == "Sc":
        return text
    if len(text) == 3 and text.isascii() and text.isalpha():
        return text.upper()
    raise InputError(f"currency is a code like EUR or a sign like $, not {text!r:.40}")


def _tier(price: str, limit: str | None) -> Tier:
    try:
        amount = float(price)
    except ValueError:
        raise ValueError(f"{price!r:.40} is not a price") from None
    if not 0 <= amount <= MAX_PRICE:
        raise ValueError(f"a price is from 0 to {MAX_PRICE:g}, not {price.strip():.40}")
    if limit is not None and not limit.strip()[-1:].isalpha():
        raise ValueError(f"the limit {limit!r:.40} needs a unit")
    return Tier(amount, None if limit is None else parse_size(limit))
