"""A viewer's zone from its address, and the refusal of zones that make no sense."""

import ipaddress
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

import edgecdn
from cdn_core.locating import ZoneMap
from cdn_core.scenario.cluster import Cluster
from cdn_core.scenario.file import to_toml
from cdn_core.scenario.unused_keys import notes_on
from cdn_core.scenario.zones import traffic_shares
from tests.zones.building import geo_database, zoned


def locator(zones, **keys):
    cluster = Cluster(zones=[{"name": name, **own} for name, own in zones.items()], **keys)
    zone_map = ZoneMap(cluster)
    return lambda address: cluster.zone_names[zone_map.zone_of(address)]


@pytest.mark.parametrize(
    ("address", "zone"),
    [
        ("10.0.0.0", "wide"),
        ("10.1.0.0", "narrow"),
        ("10.1.255.255", "narrow"),
        ("10.1.2.3", "wide"),
        ("10.2.0.0", "wide"),
        ("11.0.0.0", ""),
        ("9.255.255.255", ""),
        ("::ffff:10.1.0.9", "narrow"),
        ("2001:DB8:1::1", "narrow"),
        ("2001:db8:2::1", "all of IPv6"),
        ("fe80::1%eth0", "all of IPv6"),
        *((junk, "") for junk in ("", "-", "host.example", "10.1", "010.1.0.1", "10.1.0.1\0", "é")),
    ],
)
def test_the_longest_prefix_of_the_same_family_wins(address, zone):
    zone_of = locator(
        {
            "narrow": {"networks": ["10.1.0.0/16", "2001:db8:1::/48"]},
            "wide": {"networks": ["10.0.0.0/8", "10.1.2.3"]},
            "all of IPv6": {"networks": "::/0"},
        }
    )
    assert zone_of(address) == zone


@given(st.dictionaries(st.tuples(st.integers(0, 63), st.integers(26, 32)), st.sampled_from("abc")))
def test_every_address_gets_the_zone_that_a_plain_search_finds(drawn):
    owners = {ipaddress.ip_network(net, strict=False): zone for net, zone in drawn.items()}
    zones = {z: {"networks": [str(net) for net in owners if owners[net] == z]} for z in "abc"}
    zone_of = locator(zones)
    for address in map(ipaddress.ip_address, range(66)):
        around = [net for net in owners if address in net]
        innermost = max(around, key=lambda net: net.prefixlen, default=None)
        assert zone_of(str(address)) == owners.get(innermost, "")


def test_an_example_address_is_in_its_own_zone_even_inside_anothers_network():
    networks = (["10.0.0.0/8"], ["10.0.0.0/9", "::/0"], ["2001:db8::1"], [])
    zones = [{"name": str(z), "networks": own} for z, own in enumerate(networks)]
    zone_map = ZoneMap(Cluster(zones=zones))
    examples = zone_map.example_addresses()
    assert {z: zone_map.zone_of(address) for z, address in examples.items()} == {1: 1, 2: 2, 3: 3}


@pytest.mark.parametrize(
    "record",
    [
        lambda asn, code: {"autonomous_system_number": asn, "country": {"iso_code": code}},
        lambda asn, code: {"asn": f"AS{asn}", "country": "Somewhere", "country_code": code},
        lambda asn, code: {"traits": {"autonomous_system_number": asn}, "country": code.lower()},
    ],
)
def test_a_network_comes_before_an_asn_and_an_asn_before_a_country(tmp_path, record):
    places = {"192.0.2.0/24": (64500, "FR"), "198.51.100.0/24": (64501, "FR")}
    places |= {"203.0.113.0/24": (64502, "DE"), "2001:db8::/32": (64500, "DE")}
    path = geo_database(tmp_path / "geo.mmdb", {net: record(*at) for net, at in places.items()})
    zones = {
        "france": {"countries": ["fr"]},
        "isp": {"asns": ["AS64500"]},
        "lab": {"networks": ["192.0.2.128/25"]},
    }
    zone_of = locator(zones, geo_database=path)
    addresses = "192.0.2.200", "192.0.2.1", "2001:db8::1", "::ffff:198.51.100.1", "203.0.113.1"
    assert list(map(zone_of, addresses)) == ["lab", "isp", "isp", "france", ""]
    assert zone_of("10.0.0.1") == ""


def test_asns_and_countries_can_come_from_two_files_that_know_only_ipv4(tmp_path):
    asns = geo_database(tmp_path / "a.mmdb", {"192.0.2.0/25": {"asn": 64500}}, 4)
    countries = geo_database(tmp_path / "c.mmdb", {"192.0.2.0/24": {"country_code": "FR"}}, 4)
    zones = {"france": {"countries": "FR"}, "isp": {"asns": 64500}}
    zone_of = locator(zones, geo_database=[countries, asns])
    assert list(map(zone_of, ("192.0.2.1", "192.0.2.200", "2001:db8::1"))) == ["isp", "france", ""]
    for path, lacking in ((asns, "no countries"), (countries, "no ASNs")):
        with pytest.raises(edgecdn.InputError, match=lacking):
            locator(zones, geo_database=path)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.unlink(), "cannot read .*geo.mmdb"),
        (lambda path: (path.unlink(), path.mkdir()), "geo.mmdb"),
        (lambda path: path.write_bytes(b""), "damaged, or not an MMDB file"),
        (lambda path: path.write_text("network,asn\n"), "damaged, or not an MMDB file"),
        (lambda path: path.write_bytes(path.read_bytes()[:300]), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[300:]), "damaged"),
        (lambda path: path.write_bytes(b"\xff" * 300 + path.read_bytes()[300:]), "damaged"),
    ],
)
def test_a_study_refuses_a_missing_or_damaged_database(tmp_path, spoil, cause):
    spoil(path := geo_database(tmp_path / "geo.mmdb", {"192.0.2.0/24": {"asn": 64500}}))
    scenario = zoned({"a": {"asns": [64500]}}, {"a": 1}, cluster__geo_database=str(path))
    with pytest.raises(edgecdn.InputError, match=f"cluster.geo_database: .*{cause}"):
        edgecdn.simulate(scenario)


def test_a_database_with_any_byte_changed_is_read_or_refused(tmp_path):
    records = {f"192.0.{i}.0/24": {"asn": 64500 + i, "country_code": "FR"} for i in range(8)}
    whole, rng = geo_database(tmp_path / "geo.mmdb", records, 4).read_bytes(), random.Random(1)
    refused = 0
    for place in range(len(whole)):
        changed = bytes([whole[place] ^ rng.randrange(1, 256)])
        (path := tmp_path / f"{place}.mmdb").write_bytes(
            whole[:place] + changed + whole[place + 1 :]
        )
        try:
            assert locator({"a": {"asns": [64500]}}, geo_database=path)("192.0.0.1") in ("a", "")
        except edgecdn.InputError:
            refused += 1
    assert refused > len(whole) / 4


@pytest.mark.parametrize(
    ("a", "b", "cause"),
    [
        ({"networks": ["10.0.0.0/8"]}, {"networks": ["10.0.0.0/8"]}, "in two zones, 'a' and 'b'"),
        ({"networks": ["2001:db8::/32"]}, {"networks": ["2001:DB8:0::/32"]}, "in two zones"),
        ({"networks": ["10.0.0.1"]}, {"networks": ["::ffff:10.0.0.1/128"]}, "in two zones"),
        ({"asns": [64500]}, {"asns": ["as64500"]}, "the ASN 64500 is in two zones"),
        ({"countries": ["FR"]}, {"countries": ["fr"]}, "the country FR is in two zones"),
        ({"networks": ["10.0.0.1/8"]}, {}, "zone 'a'.*did you mean '10.0.0.0/8'"),
        ({"networks": ["10.0.0.0/33"]}, {}, "more than 32 bits"),
        ({"networks": ["10.0.0.0/255.0.0.0"]}, {}, "is not a network"),
        ({"networks": ["example.org"]}, {}, "is not a network"),
        ({"countries": ["France"]}, {}, "two-letter"),
        ({"asns": [64500]}, {}, "has asns, which need a geo_database"),
        ({"share": 0.5}, {"share": 0.2}, "add up to 0.7"),
        ({"share": "70%"}, {"share": "70%"}, "add up to 1.4"),
        ({}, {"name": "A"}, "two zones are named"),
        ({}, {"name": "b\n"}, "cannot be printed"),
        ({"name": "c"}, {}, "the class 'in-a' is in an unknown zone.*the zones are 'c', 'b'"),
        ({"network": []}, {}, "did you mean 'networks'"),
    ],
)
def test_zones_that_make_no_sense_are_refused_by_name(a, b, cause):
    with pytest.raises(edgecdn.InputError, match=cause):
        zoned({"a": a, "b": b}, {"a": 1})


@pytest.mark.parametrize(
    ("shares", "expected"),
    [
        ((None, None), (0.5, 0.5)),
        ((0.5, None, None), (0.5, 0.25, 0.25)),
        (("33%",) * 3, (1 / 3,) * 3),
    ],
)
def test_zones_without_a_share_divide_the_rest(shares, expected):
    cluster = Cluster(zones=[{"name": str(z), "share": share} for z, share in enumerate(shares)])
    assert traffic_shares(cluster.zones) == pytest.approx((0, *expected))


def test_a_file_names_its_database_from_its_own_folder_and_can_be_written_back(tmp_path):
    (tmp_path / "s.toml").write_text(
        '[cluster]\ngeo_database = "geo.mmdb"\n[[cluster.zones]]\nname = "a \\"b"\nasns = [64500]\n'
    )
    scenario = edgecdn.load_scenario(tmp_path / "s.toml", {"cluster.zones.0.exclusive": True})
    assert scenario.cluster.geo_database == (tmp_path / "geo.mmdb",)
    assert scenario.cluster.zones[0].exclusive
    (tmp_path / "again.toml").write_text(to_toml(scenario))
    assert edgecdn.load_scenario(tmp_path / "again.toml") == scenario


def test_keys_of_zones_that_have_no_effect_get_a_note():
    keys = {"policy.zoning": "blind", "cluster.cross_zone_cost": 0.5}
    assert notes_on(edgecdn.load_scenario("homes", keys)) == [
        f"{key} has no effect here: it needs cluster.zones." for key in keys
    ]
    assert notes_on(zoned({"a": {"peak_hour": 20}}, {"a": 1})) == [
        "cluster.zones.a.peak_hour has no effect here: it needs traffic.daily."
    ]
