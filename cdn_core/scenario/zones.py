"""The `[[cluster.zones]]` tables, each of which is some servers and the viewers near them.

Zones are numbered from 1, in the scenario's order. The servers and the viewers that are in none of
them together form the zone `NO_ZONE`, so a cluster without zones is the case of a single one.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, field_validator

from cdn_core.scenario.networks import parse_network
from cdn_core.scenario.section import Real, Section, Share, Whole, normalised_key

NO_ZONE = 0
NO_ZONE_NAME = ""
MAX_ZONES = 1000
MAX_NETWORKS = 1_000_000
"""The most networks, ASNs and countries in all zones together."""
USUAL_PEAK_HOUR = 6.0
"""The sine wave of `traffic.daily` starts at its mean, so it peaks a quarter of a day later."""
_SHARE_TOLERANCE = 0.0101
"""Shares may miss 1 by this much, which allows for three times 33%."""


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | int) else value


def _without_as(value: Any) -> Any:
    return value.strip().upper().removeprefix("AS") if isinstance(value, str) else value


def _country(code: str) -> str:
    if not (len(code := code.strip()) == 2 and code.isascii() and code.isalpha()):
        raise ValueError(f'{code!r:.80} is not a two-letter country code like "FR"')
    return code.upper()


_Asn = Annotated[Whole, BeforeValidator(_without_as), Field(ge=1, lt=2**32)]
_Country = Annotated[str, AfterValidator(_country)]
_OneOrMore = BeforeValidator(_as_list)


class Zone(Section):
    name: str = Field(min_length=1, max_length=64)
    """The name of the zone in classes, flags, results and metrics."""
    networks: Annotated[tuple[str, ...], _OneOrMore] = ()
    """Its viewers' networks, like `["198.51.100.0/24", "2001:db8:1::/48"]`. The longest prefix that
    contains an address wins.
    """
    asns: Annotated[tuple[_Asn, ...], _OneOrMore] = ()
    """Its viewers' autonomous systems, like `[64500]`, for addresses that no network contains."""
    countries: Annotated[tuple[_Country, ...], _OneOrMore] = ()
    """Its viewers' countries, like `["FR"]`, for addresses that no network or ASN has placed."""
    exclusive: bool = False
    """Whether its edges send nothing to the viewers and the edges of other zones."""
    share: Share | None = Field(None, ge=0, le=1)
    """Its share of the generated requests. Zones without one divide the rest equally."""
    own_taste: Share = Field(0.0, ge=0, le=1)
    """The share of its generated requests that follow a popularity ranking of its own."""
    peak_hour: Real = Field(USUAL_PEAK_HOUR, ge=0, le=24)
    """The hour at which its load peaks, if a day of `traffic.daily` is counted as 24 hours."""

    @field_validator("name")
    @classmethod
    def _printable(cls, name: str) -> str:
        if not name.isprintable() or name != name.strip():
            raise ValueError(
                f"{name!r} has a space at an end, or a character that cannot be printed"
            )
        return name


def check_zones(zones: Sequence[Zone]) -> None:
    """Raise ValueError if the zones contradict each other, or a network cannot be parsed."""
    names: set[str] = set()
    for zone in zones:
        if normalised_key(zone.name) in names:
            raise ValueError(f"two zones are named {zone.name!r}")
        names.add(normalised_key(zone.name))
    if sum(len(z.networks) + len(z.asns) + len(z.countries) for z in zones) > MAX_NETWORKS:
        raise ValueError(f"zones may list at most {MAX_NETWORKS:,} networks, ASNs and countries")
    owners: dict[object, str] = {}
    for zone in zones:
        for claim, words in _claims(zone):
            if (owner := owners.setdefault(claim, zone.name)) != zone.name:
                raise ValueError(f"{words} is in two zones, {owner!r} and {zone.name!r}")
    given = [zone.share for zone in zones if zone.share is not None]
    is_short = len(given) == len(zones) > 0 and sum(given) < 1 - _SHARE_TOLERANCE
    if is_short or sum(given) > 1 + _SHARE_TOLERANCE:
        raise ValueError(f"the zones' shares add up to {sum(given):.4g}, and should add up to 1")


def _claims(zone: Zone) -> Iterator[tuple[object, str]]:
    """Yield each set of viewers that the zone claims, with its description for a message."""
    try:
        yield from ((parse_network(text), f"the network {text}") for text in zone.networks)
    except ValueError as error:
        raise ValueError(f"in the zone {zone.name!r}, {error}") from None
    yield from ((asn, f"the ASN {asn}") for asn in zone.asns)
    yield from ((country, f"the country {country}") for country in zone.countries)


def traffic_shares(zones: Sequence[Zone]) -> list[float]:
    """Return the share of the generated requests for each zone's number, `NO_ZONE` included."""
    if not zones:
        return [1.0]
    given = [zone.share for zone in zones if zone.share is not None]
    each = max(1 - sum(given), 0.0) / max(len(zones) - len(given), 1)
    shares = [each if zone.share is None else zone.share for zone in zones]
    total = sum(shares)
    return [0.0, *(share / total for share in shares)]


def unknown_zone(name: str, known: Iterable[str]) -> str:
    """Word the refusal of a name that no zone has."""
    if not (names := [repr(each) for each in known]):
        return f"there is no zone {name!r:.80}, because the scenario has no [[cluster.zones]]"
    listed = ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")
    return f"there is no zone {name!r:.80}; the zones are {listed}"
