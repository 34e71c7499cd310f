"""Viewers get the servers of their own zones, on every way in, and the bytes are counted."""

import json
import os
import re

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.clusters import TOKEN, run, wait_for
from tests.live.test_metrics_page import PAGE as METRICS_PAGE
from tests.zoned import (
    CAMPUS,
    NORTH,
    NOWHERE,
    PROXY,
    SLICE,
    SOUTH,
    SOUTH_NAME,
    added,
    figures,
    get,
    process_of,
    publish,
    stored_in,
    zone_of,
    zones_holding,
)

EVERYWHERE = "north", SOUTH_NAME, "campus"


@pytest.fixture(scope="module")
def everywhere(cluster, site):
    return stored_in(cluster, site, *EVERYWHERE)


def ways_in(cluster):
    return {
        "content": f"{cluster.url}/content",
        "relay": f"{cluster.url}/relay",
        "viewer port": cluster.viewer_url,
        "follower": f"{cluster.follower_url}/content",
        "follower's relay": f"{cluster.follower_url}/relay",
        "data center": f"{cluster.data_center_url}/content",
        "edge": f"{cluster.edge_urls[process_of(cluster, 'north')]}/content",
    }


@pytest.mark.parametrize(
    ("address", "zone"), [(NORTH, "north"), (SOUTH, SOUTH_NAME), (CAMPUS, "campus")]
)
def test_a_viewer_is_served_in_its_own_zone_on_every_way_in(cluster, everywhere, address, zone):
    name, body = everywhere
    for way, base in ways_in(cluster).items():
        direct = get(address, f"{base}/{name}")
        assert (zone_of(cluster, direct), direct.content) == (zone, body), way
        proxied = get(PROXY, f"{base}/{name}", x_forwarded_for=f"{NOWHERE}, {address}:99")
        assert (zone_of(cluster, proxied), proxied.content) == (zone, body), way


@pytest.mark.parametrize(
    "claim",
    [
        {"x_forwarded_for": CAMPUS},
        {"x_edgecdn_viewer": CAMPUS, "x_edgecdn_asked_by": "anywhere"},
        {"x_edgecdn_viewer": CAMPUS, "x_edgecdn_credential": "Bearer a guess"},
    ],
)
def test_nobody_else_chooses_a_zone_by_a_header(cluster, everywhere, claim):
    for way, base in ways_in(cluster).items():
        assert zone_of(cluster, get(SOUTH, f"{base}/{everywhere[0]}", **claim)) == SOUTH_NAME, way


def test_loopback_is_no_trusted_proxy_by_default(cluster, everywhere):
    url = f"{cluster.url}/content/{everywhere[0]}"
    assert zone_of(cluster, get("127.0.0.1", url, x_forwarded_for=CAMPUS)) in ("north", SOUTH_NAME)


def test_a_loss_and_then_a_hit_are_counted_for_their_zone(cluster, site):
    (name, body), before = publish(site), figures(cluster)
    assert [get(NORTH, f"{cluster.url}/content/{name}").content for _ in range(2)] == [body] * 2
    expected = {("north", "BYTES"): 10_000, ("north", "LOCAL"): 5000, ("north", "ORIGIN"): 5000}
    wait_for(lambda: added(cluster, before) == expected)
    assert site.cost(name) == (1, 5000)


def test_a_hit_from_another_zone_is_kept_and_crosses_once(cluster, site):
    name, body = stored_in(cluster, site, "north")
    wait_for(
        lambda: (
            sum(z["origin_bytes"] for z in cluster.stats()["zones"])
            == cluster.center()["origin_bytes"]
        )
    )
    before = figures(cluster)
    assert [get(SOUTH, f"{cluster.url}/content/{name}").content for _ in range(2)] == [body] * 2
    assert added(cluster, before) == {
        (SOUTH_NAME, "BYTES"): 10_000,
        (SOUTH_NAME, "LOCAL"): 5000,
        ("north", SOUTH_NAME): 5000,
    }
    assert zones_holding(cluster, name) == ["north", SOUTH_NAME]


def test_every_slice_comes_from_the_nearest_holder(cluster, site):
    name, body = stored_in(cluster, site, *EVERYWHERE, size=6 * SLICE)
    wait_for(lambda: cluster.stats()["origin_bytes"] == cluster.center()["origin_bytes"])
    for address, zone in ((SOUTH, SOUTH_NAME), (CAMPUS, "campus")):
        for way in ("content", "relay"):
            before = figures(cluster)
            assert get(address, f"{cluster.url}/{way}/{name}").content == body
            assert added(cluster, before) == {
                (zone, "BYTES"): len(body),
                (zone, "LOCAL"): len(body),
            }


def test_bytes_that_nobody_fetches_are_taken_back(cluster, everywhere):
    before = figures(cluster)
    for address in (NORTH, NOWHERE):
        assert get(address, f"{cluster.url}/content/{everywhere[0]}", follow=False).is_redirect
    assert added(cluster, before) == {}


def test_the_zones_add_up_and_the_metrics_agree(cluster, site, everywhere):
    private, _ = publish(site, headers={"Cache-Control": "private"})
    for address in (NORTH, NOWHERE):
        for name in (everywhere[0], private):
            assert get(address, f"{cluster.url}/content/{name}").is_success
    wait_for(lambda: cluster.stats()["origin_bytes"] == cluster.center()["origin_bytes"])
    cluster.wait_until_idle()
    stats, page = cluster.stats(), cluster.get("/metrics").text
    assert [(z["name"], z["servers"]) for z in stats["zones"]] == [
        *((z, 2) for z in EVERYWHERE),
        ("", 0),
    ]
    for key in ("bytes", "origin_bytes"):
        assert sum(zone[key] for zone in stats["zones"]) == stats[key]
    crossing = stats["cross_zone_bytes"]
    assert crossing == sum(flow["bytes"] for flow in stats["zone_flows"]) > 0
    assert stats["cost"] == pytest.approx((stats["origin_bytes"] + crossing / 4) / stats["bytes"])
    samples = {
        (sample.name.removeprefix("edgecdn_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(page)
        for sample in family.samples
    }

    def net(name, *labels):
        return samples[f"{name}_total", *labels] - samples.get((f"unsent_{name}_total", *labels), 0)

    assert net("cross_zone_bytes") == crossing
    for zone in (each for each in stats["zones"] if each["bytes"]):
        assert net("zone_bytes", zone["name"]) == zone["bytes"]
        assert samples["zone_local_share", zone["name"]] == zone["local_share"]
    assert not any(address in page + json.dumps(stats) for address in (NORTH, NOWHERE))


def test_the_manual_lists_the_metrics_of_zones(cluster):
    families = text_string_to_metric_families(cluster.get("/metrics").text)
    given = {each.name + "_total" * (each.type == "counter") for each in families}
    section = METRICS_PAGE.read_text().partition("\n## Zones\n")[2].partition("\n## ")[0]
    listed = set(re.findall(r"(?m)^\| `(\w+)", section))
    assert listed == {name for name in given if re.match(r"edgecdn_(unsent_)?zone_", name)} != set()


def test_the_access_log_has_the_zone_and_a_shortened_address(cluster, site):
    name, _ = publish(site)
    get(SOUTH, f"{cluster.url}/content/{name}")

    def logged():
        lines = map(json.loads, cluster.access_log.read_text().splitlines())
        return [(line["zone"], line["client"]) for line in lines if line["path"] == f"/{name}"]

    assert wait_for(logged) == [(SOUTH_NAME, "127.2.0.0")]


def test_only_the_token_shows_the_networks(cluster):
    public = cluster.get("/api/v1/scenario").json()["cluster"]["zones"]
    assert [zone["networks"] for zone in public] == [["127.1.0.1"], ["127.2.0.1"], ["127.3.0.1"]]
    assert cluster.call("/api/v1/scenario")["cluster"]["zones"][2]["networks"] == ["127.3.0.0/16"]


def test_the_zoning_can_be_switched(cluster, site):
    name, body = stored_in(cluster, site, "north")
    try:
        assert cluster.put_policy(zoning="nearest").json()["zoning"] == "nearest"
        response = get(SOUTH, f"{cluster.url}/content/{name}")
        assert (zone_of(cluster, response), response.content) == ("north", body)
    finally:
        cluster.put_policy(zoning="near-first")


def test_a_parallel_download_gets_nothing_from_an_exclusive_zone(cluster, site, tmp_path):
    name, body = stored_in(cluster, site, "campus", "north", size=4 * SLICE)
    before, environment = figures(cluster), os.environ | {"EDGECDN_TOKEN": TOKEN}
    done = run(
        "edgecdn", "get", f"{cluster.url}/content/{name}", "-o", tmp_path / "f", env=environment
    )
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "f").read_bytes() == body
    changes = added(cluster, before)
    assert (changes["north", ""], changes.get(("campus", ""))) == (len(body), None)
