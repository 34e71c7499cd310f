"""Decides which zones' viewers a run plays, and how the cluster learns each request's zone.

The zone in which the cluster finds loadgen itself needs nothing. For any other zone, loadgen names
one of that zone's addresses in `X-Forwarded-For`, as a proxy would. The coordinator is asked about
each of these addresses before the run, because a header that it ignored would put all requests in
one zone.
"""

import json
from collections.abc import Sequence

import numpy as np

from cdn_core.errors import InputError
from cdn_core.locating import ZoneMap
from cdn_core.protocol.routes import ZONE
from cdn_core.scenario.cluster import Cluster
from cdn_core.scenario.networks import address_number, address_text
from cdn_core.scenario.schema import Scenario
from cdn_core.scenario.zones import NO_ZONE, traffic_shares
from cdn_core.workload.demand import Demand
from loadgen.connection import FetchError
from loadgen.pool import ConnectionPool
from loadgen.request import Viewer

_NO_ADDRESS = "unknown"
"""A proxy writes this for a client whose address it withholds, and such a viewer is in no zone."""


class Audience:
    """The zones that a run plays. They are all the zones with traffic, unless some are `chosen`."""

    def __init__(
        self, scenario: Scenario, demand: Demand, chosen: Sequence[str], addresses: Sequence[str]
    ) -> None:
        self._cluster = cluster = scenario.cluster
        self._given = dict(_parse_address(cluster, each) for each in addresses)
        shares = _shares(scenario, demand)
        self.is_partial = bool(chosen)
        zones = {_number(cluster, name, "--zone") for name in chosen}
        for zone in zones:
            if not shares[zone]:
                raise InputError(f"--zone: the traffic has no request from {self._name(zone)}")
        self.share = sum(shares[zone] for zone in zones) if chosen else 1.0
        """The played zones' share of the scenario's requests."""
        played = sorted(zones) or np.flatnonzero(shares).tolist()
        self.viewers = {zone: Viewer(zone) for zone in played}

    async def locate(self, url: str, pool: ConnectionPool) -> None:
        """Find a way to speak for each zone, or raise InputError if the cluster believes none."""
        if not self._cluster.zones:
            return
        own = await self._zone_seen(url, pool, b"")
        addresses = {NO_ZONE: _NO_ADDRESS} | ZoneMap(self._cluster).example_addresses()
        addresses |= self._given
        for zone in self.viewers:
            address = addresses.get(zone, "")
            if zone == own and zone not in self._given:
                self.viewers[zone] = Viewer(zone, address)
                continue
            if not address:
                raise InputError(
                    f"no address is known for {self._name(zone)}, and the cluster finds loadgen in"
                    f" {self._name(own)}; give one with --zone-address"
                    f" '{self._cluster.zone_names[zone]}=ADDRESS'"
                )
            header = b"X-Forwarded-For: %b\r\n" % address.encode()
            if (seen := await self._zone_seen(url, pool, header)) != zone:
                raise InputError(self._why_misplaced(zone, seen, own))
            self.viewers[zone] = Viewer(zone, address, header)

    async def _zone_seen(self, url: str, pool: ConnectionPool, header: bytes) -> int:
        body = bytearray()
        try:
            await pool.get(url + ZONE, body.extend, header)
            return self._cluster.zone_names.index(json.loads(body)["zone"])
        except FetchError as error:
            raise InputError(f"cannot ask {url}{ZONE} for loadgen's zone: {error}") from None
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{url}{ZONE} does not name one of the cluster's zones") from None

    def _why_misplaced(self, zone: int, seen: int, own: int) -> str:
        found = (
            f"the cluster takes loadgen's requests for {self._name(zone)} to come from"
            f" {self._name(seen)}"
        )
        if seen != own:
            return f"{found}; give an address that is in the zone with --zone-address"
        doubt = ", or --zone-address is not in that zone" if zone in self._given else ""
        return (
            f"{found}, so it does not believe loadgen's X-Forwarded-For{doubt}. Start the cluster"
            " with this machine's address in --trusted-proxies, or run loadgen in each zone's own"
            " network with --zone NAME"
        )

    def _name(self, zone: int) -> str:
        return "no zone" if zone == NO_ZONE else f"the zone {self._cluster.zone_names[zone]!r}"


def _shares(scenario: Scenario, demand: Demand) -> Sequence[float]:
    """Return each zone's share of the requests."""
    if demand.trace is None or (logged := demand.trace.zones) is None:
        return traffic_shares(scenario.cluster.zones)
    counts = np.bincount(logged, minlength=len(scenario.cluster.zone_names))
    return [float(count) / len(logged) for count in counts]


def _number(cluster: Cluster, name: str, flag: str) -> int:
    try:
        return cluster.zone_number(name)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None


def _parse_address(cluster: Cluster, assignment: str) -> tuple[int, str]:
    name, equals, text = assignment.rpartition("=")
    if not equals or (number := address_number(text.strip())) is None:
        raise InputError(
            f"--zone-address: expected NAME=ADDRESS, like north=192.0.2.7, not {assignment!r:.80}"
        )
    if not (cluster.zones or name):
        raise InputError("--zone-address has no effect, because the cluster has no zones")
    return _number(cluster, name, "--zone-address"), address_text(number)
