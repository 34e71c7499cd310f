"""Turns the clients' addresses into zones while a log is read, so that no address is kept."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cdn_core.locating import ZoneMap
from cdn_core.scenario.cluster import Cluster
from cdn_core.scenario.zones import NO_ZONE
from cdn_core.traces.addresses import address_in

_MOSTLY_OUTSIDE = 0.5
"""If more than this share of the addresses are in no zone, they may be those of a proxy."""


class ViewerZones:
    """Finds the zones of one log's requests, and counts the requests that have none."""

    def __init__(self, cluster: Cluster) -> None:
        self._map = ZoneMap(cluster)
        self._with_address = 0

    def located(self, kept: pl.DataFrame) -> pl.DataFrame:
        """Replace the `client` of a block's requests with a `zone`."""
        if "client" not in kept:
            return kept
        fields = kept["client"].drop_nulls().unique()
        found = [self._map.zone_of(a) if (a := address_in(f)) else None for f in fields.to_list()]
        zones = kept["client"].replace_strict(
            fields, pl.Series(found, dtype=pl.UInt16), default=None, return_dtype=pl.UInt16
        )
        self._with_address += zones.count()
        return kept.drop("client").with_columns(zone=zones.fill_null(NO_ZONE))

    def of_all(self, zones: NDArray[np.uint16] | None, requests: int) -> NDArray[np.uint16] | None:
        """Return the zones for a `Trace`, given those of its timeline."""
        if not self._with_address:
            return None
        return np.full(requests, NO_ZONE, np.uint16) if zones is None else zones

    def notes(self, zones: NDArray[np.uint16] | None) -> Iterator[str]:
        if zones is None:
            yield (
                "No client's IP address was found in the log. If it has them, name their column"
                " with client_column (--client-column)."
            )
            return
        if not (outside := len(zones) - np.count_nonzero(zones)):
            return
        nameless = len(zones) - self._with_address
        text = f"{outside:,} of the requests ({outside / len(zones):.1%}) are in no zone."
        if nameless:
            text += f" Of those, {nameless:,} have a host's name or other text, and no IP address."
        if outside - nameless > _MOSTLY_OUTSIDE * self._with_address:
            text += (
                " If the log's clients are proxies, set client_column (--client-column) to the"
                " column with X-Forwarded-For."
            )
        yield text
