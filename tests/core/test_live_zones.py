"""The parts of a live cluster's zones that need no running service."""

import json
from types import SimpleNamespace

import pytest
from mmdb_writer import MMDBWriter
from netaddr import IPSet

from cdn_core import clock
from cdn_core.errors import InputError
from cdn_core.locating import ZoneMap
from cdn_core.protocol.data_center_link import ByteCorrection
from cdn_core.protocol.edge_link import PROTOCOL, Hello, Offer
from cdn_core.protocol.tickets import Signer
from cdn_core.scenario.cluster import Cluster
from cdn_core.scenario.file import load_scenario
from cdn_core.web.request import Request
from coordinator.invited.invitations import Invitations
from coordinator.routing.fleet import RemoteEdge
from coordinator.routing.membership import Membership
from coordinator.routing.zone_meter import ZoneMeter
from coordinator.serving.locator import Locator
from coordinator.settings import Settings
from coordinator.state.counters import Counters
from coordinator.state.pins import Pins
from edgecdn.live.edge_processes import edge_processes_for


def scenario_with(*zones, classes=()):
    """Each class is a name, a zone and a count. The zone `campus` is exclusive."""
    tables = [{"name": z, "exclusive": z == "campus"} if isinstance(z, str) else z for z in zones]
    size = {"storage": "1 MB", "streams": 2}
    fleet = [{"name": name, "zone": zone, "count": count, **size} for name, zone, count in classes]
    keys = {"cluster.zones": tables} | ({"cluster.fleet": fleet} if fleet else {})
    return load_scenario("demo", keys)


def seated(membership, servers=1, **offer):
    hello = Hello(
        protocol=PROTOCOL,
        node="e",
        url="http://x",
        session="0",
        now=0,
        offer=Offer(**offer),
        inventories=[{}] * servers,
    )
    seats, node = membership.seats_for(hello, {}), RemoteEdge(hello, Signer(""))
    for seat in seats:
        membership.add(node, len(membership.servers), seat)
    return [(seat.server_class, seat.zone) for seat in seats]


def test_an_edge_has_the_zone_of_its_class_or_a_class_of_its_zone():
    classes = [("home", "north", 1), ("rack", "north", 1), ("lab", "campus", 5), ("hut", None, 1)]
    membership = Membership(scenario_with("north", "south", "campus", classes=classes), 10)
    assert seated(membership, server_class="home") == [("home", "north")]
    assert seated(membership, zone="North") == [("rack", "north")]
    assert seated(membership, server_class="lab", zone="south") == [("lab", "south")]
    assert seated(membership, zone="south", storage=5, streams=1) == [("other", "south")]
    assert seated(membership, zone="") == [("hut", "")]
    assert seated(membership, 0, zone="campus", parts=5) == [("lab", "campus")]


def test_an_edge_gets_into_an_exclusive_zone_only_by_asking():
    classes = [("home", "north", 1), ("lab", "campus", 5)]
    membership = Membership(scenario_with("north", "campus", classes=classes), 10)
    assert seated(membership, 2) == [("home", "north")] * 2
    with pytest.raises(InputError, match="give --zone or --class"):
        seated(Membership(scenario_with("campus", classes=classes[1:]), 10))


def test_a_local_cluster_has_processes_for_each_zone_unless_there_are_many():
    def processes(names):
        scenario = scenario_with(*names, classes=[(name, name, 2) for name in names])
        return [(each.servers, each.zone) for each in edge_processes_for(scenario.cluster, 2)]

    assert processes(["north", "campus"]) == [(2, "north"), (2, "campus")]
    assert processes([*map(str, range(50)), "campus"]) == [(100, None), (2, "campus")]


def test_counts_keep_their_zones_when_the_scenario_changes():
    counters = Counters(bytes=100)
    meter = ZoneMeter(scenario_with("north", "south", "west").cluster, counters)
    meter.add(meter.asked[1] + meter.path(True, 1, 1, 1), 60)
    meter.add(meter.asked[3] + meter.path(True, 1, 2, 3), 40)
    meter.post()
    tags = meter.destinations.through(3, 2).tags
    later = ZoneMeter(scenario_with("west", "north").cluster, counters)
    later.correct(ByteCorrection(by_zones={meter.destinations.viewer(1).tags: (10, 0)}))
    zones, flows = later.totals()
    assert [zone[:2] for zone in zones] == [(10, 0), (40, 0), (50, 60)]
    assert flows == {(2, 0): 40, (0, 1): 40}
    assert later.destinations.tagged(tags)[:2] == (1, 0)
    assert later.take_changes()["asked\tnorth"] == (50, 10)


def test_the_flows_of_many_zones_are_saved_now_and_then(monkeypatch):
    meter, now = ZoneMeter(scenario_with(*map(str, range(40))).cluster, Counters()), [100.0]
    monkeypatch.setattr(clock, "monotonic", lambda: now[0])
    meter.take_changes()
    meter.add(meter.asked[2] + meter.path(True, 1, 2, 2), 5)
    assert meter.take_changes() == {"asked\t1": (5, 0)}
    now[0] += 10
    assert meter.take_changes() == {"flow\t0\t1": (5, 0)}


def locator_for(*zones):
    settings = Settings("token", "", "", "default", 2, access_log="a.log")
    return Locator(scenario_with(*zones).cluster, settings, SimpleNamespace())


def request_from(address):
    return Request("GET", "/content/a", [], "", peer=address)


@pytest.mark.parametrize(
    ("address", "logged"),
    [
        ("198.51.100.77", "198.51.100.0"),
        ("192.0.2.77", "192.0.2.64"),
        ("192.0.2.9", "192.0.2.9"),
        ("2001:db8:1:2::3", "2001:db8:1::"),
    ],
)
def test_a_logged_address_is_shortened_as_far_as_its_zone_allows(address, logged):
    locator = locator_for({"name": "a", "networks": ["192.0.2.64/26", "192.0.2.9"]})
    assert locator.for_log(locator.locate(request_from(address))).client == logged


def test_a_database_that_turns_out_damaged_gives_no_zone_and_one_log_line(monkeypatch, caplog):
    def fail(zone_map, address):
        raise InputError("it is damaged")

    locator = locator_for("north")
    monkeypatch.setattr(ZoneMap, "zone_at", fail)
    assert [locator.locate(request_from("192.0.2.1")).zone for _ in range(3)] == [0] * 3
    assert [record.why for record in caplog.records] == ["it is damaged"]


def test_a_database_that_is_overwritten_in_place_goes_on_answering(tmp_path):
    writer, path = MMDBWriter(), tmp_path / "geo.mmdb"
    writer.insert_network(IPSet(["192.0.2.0/24"]), {"autonomous_system_number": 64500})
    writer.to_db_file(str(path))
    zone_map = ZoneMap(Cluster(geo_database=path, zones=[{"name": "a", "asns": 64500}]))
    path.write_bytes(b"")
    assert zone_map.zone_of("192.0.2.1") == 1


def test_pins_and_invitations_of_format_1_open_without_a_zone():
    pins, old = Pins(), {"format": 1, "spelled": "a", "replicas": 2, "bytes_per_second": 9}
    pins.restore({"a": json.dumps(old)})
    changed = pins.by_id["a"].with_replicas("north", 1).model_dump()
    assert changed == old | {"format": 2, "zones": {"north": 1}}
    old = {"format": 1, "name": "ann", "address": "http://x", "serial": "1", "changed_ms": 0}
    invitation = Invitations(None, "default", print)._read(
        json.dumps(old | {"streams": 1, "storage": 1})
    )
    assert invitation.quota.zone == ""
