"""The map from addresses to zones: by network first, then by ASN, and then by country."""

import functools

from cdn_core.errors import InputError
from cdn_core.locating.geo_database import GeoDatabase
from cdn_core.locating.prefix_table import PrefixTable
from cdn_core.scenario.cluster import Cluster
from cdn_core.scenario.networks import address_number, address_text, is_ipv4, parse_network
from cdn_core.scenario.zones import NO_ZONE

_REMEMBERED_ADDRESSES = 50_000
"""The databases' answers are kept for this many addresses. More spare lookups, and take memory."""


class ZoneMap:
    """Finds the numbers of viewers' zones. A missing or damaged database raises InputError."""

    def __init__(self, cluster: Cluster) -> None:
        zones = list(enumerate(cluster.zones, start=1))
        networks = [(parse_network(text), z) for z, zone in zones for text in zone.networks]
        # Each family has its own table, or `::/0` would contain all of IPv4 too.
        self._ipv4 = PrefixTable((each for each in networks if each[0].is_ipv4), NO_ZONE)
        self._ipv6 = PrefixTable((each for each in networks if not each[0].is_ipv4), NO_ZONE)
        self._by_asn: dict[int | None, int] = {a: z for z, zone in zones for a in zone.asns}
        self._by_country: dict[str | None, int] = {
            country: z for z, zone in zones for country in zone.countries
        }
        databases = [GeoDatabase(path) for path in cluster.geo_database or ()]
        if self._by_asn and not any(each.has_asns for each in databases):
            raise InputError("cluster.geo_database has no ASNs, which the zones' asns need")
        if self._by_country and not any(each.has_countries for each in databases):
            raise InputError(
                "cluster.geo_database has no countries, which the zones' countries need"
            )
        self._databases = databases if self._by_asn or self._by_country else []
        self._in_databases = functools.lru_cache(_REMEMBERED_ADDRESSES)(self._look_up)

    def zone_of(self, address: str) -> int:
        """Return the zone of an address. Text that is no address, like a host's name, has none."""
        return self.zone_at(address_number(address))

    def zone_at(self, number: int | None) -> int:
        """Return the zone of the address with this `address_number`."""
        if number is None:
            return NO_ZONE
        zone = (self._ipv4 if is_ipv4(number) else self._ipv6).value_at(number)
        return self._in_databases(number) if zone == NO_ZONE and self._databases else zone

    def example_addresses(self) -> dict[int, str]:
        """Return one address of each zone that has a network, preferring IPv4."""
        ranges = [*self._ipv4.ranges(), *self._ipv6.ranges()]
        return {
            zone: address_text(min(first + 1, end - 1))
            for (first, end), zone in reversed(ranges)
            if zone != NO_ZONE
        }

    def _look_up(self, number: int) -> int:
        places = [each.place_of(address_text(number)) for each in self._databases]
        by_asn = (self._by_asn.get(place.asn) for place in places)
        by_country = (self._by_country.get(place.country) for place in places)
        return next(filter(None, (*by_asn, *by_country)), NO_ZONE)
