"""Reading an address's autonomous system and country from a file in the MaxMind DB format."""

import itertools
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import maxminddb

from cdn_core.errors import InputError

ASN_FIELDS = (
    ("autonomous_system_number",),  # GeoLite2 ASN, GeoIP2 ISP and DB-IP's ASN Lite.
    ("traits", "autonomous_system_number"),  # GeoIP2 Enterprise.
    ("asn",),  # IPinfo, as text like "AS64500".
)
COUNTRY_FIELDS = (
    ("country", "iso_code"),  # MaxMind's and DB-IP's Country and City databases.
    ("country_code",),  # IPinfo Lite and ip-location-db.
    ("country",),  # IPinfo's other databases.
)
"""Where the vendors' records have these facts, according to each vendor's own schema."""
_RECORDS_CHECKED = 10_000
"""This many records are read when a file is opened. More find more damage, and delay the start."""
_DAMAGE = (maxminddb.InvalidDatabaseError, ValueError, TypeError, LookupError, RecursionError)


class Place(NamedTuple):
    asn: int | None
    country: str | None


class GeoDatabase:
    """One open file. If it is missing or damaged, InputError is raised, also by a later lookup."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            # The reader maps its file, and overwriting a mapped file would kill this process.
            with tempfile.NamedTemporaryFile() as own:
                self._reader = maxminddb.open_database(shutil.copyfile(path, own.name))
            self._has_ipv6 = self._reader.metadata().ip_version == 6
            first = [_place(each) for _, each in itertools.islice(self._reader, _RECORDS_CHECKED)]
        except OSError as error:
            reason = error.strerror or "it is not a readable file"
            raise InputError(f"cluster.geo_database: cannot read {path}: {reason}") from None
        except _DAMAGE:
            raise self._damaged() from None
        self.has_asns = any(place.asn for place in first)
        self.has_countries = any(place.country for place in first)

    def place_of(self, address: str) -> Place:
        try:
            return _place(self._reader.get(address) if self._has_ipv6 or ":" not in address else {})
        except _DAMAGE:
            raise self._damaged() from None

    def _damaged(self) -> InputError:
        # The library's own message may quote a viewer's address.
        return InputError(f"cluster.geo_database: {self._path} is damaged, or not an MMDB file")


def _place(record: Any) -> Place:
    asns = (str(each).removeprefix("AS") for each in _values(record, ASN_FIELDS))
    codes = (each for each in _values(record, COUNTRY_FIELDS) if isinstance(each, str))
    return Place(
        next((int(each) for each in asns if each.isascii() and each.isdigit()), None),
        next((each.upper() for each in codes if len(each) == 2), None),
    )


def _values(record: Any, fields: Iterable[tuple[str, ...]]) -> Iterable[Any]:
    for path in fields:
        value = record
        for key in path:
            value = value.get(key) if isinstance(value, dict) else None
        if value is not None:
            yield value
