"""Zones while coordinators and edges are away, and with a geo database that cannot be read."""

import os

import pytest

from edgecdn.live.processes import stop
from tests.clusters import TOKEN, run, wait_for
from tests.origins import caching
from tests.zoned import (
    CAMPUS,
    KEYS,
    NORTH,
    OPTIONS,
    SOUTH,
    SOUTH_NAME,
    figures,
    get,
    preload,
    process_of,
    publish,
    stored_in,
    zone_of,
    zones_holding,
)


@pytest.fixture(scope="module")
def own(site):
    with caching(site.url, KEYS, **OPTIONS | {"ticket_seconds": 5}) as cluster:
        yield cluster


def test_exclusion_counts_and_pins_outlast_the_coordinator(own, site):
    name, body = stored_in(own, site, "campus", "north")
    pinned, _ = publish(site)
    preload(own, pinned, zone=SOUTH_NAME, pin=True)
    for address in (CAMPUS, NORTH, SOUTH):
        assert get(address, f"{own.url}/content/{name}").content == body
    wait_for(lambda: own.stats()["origin_bytes"] == own.center()["origin_bytes"])
    before = figures(own)
    routes = [get(CAMPUS, f"{own.url}/content/{name}", follow=False) for _ in range(2)]
    stop([coordinator := own.children["coordinator"]])

    insider, outsider = (
        get(a, r.headers["location"]) for a, r in zip((CAMPUS, NORTH), routes, strict=True)
    )
    assert (insider.content, insider.history) == (body, [])
    assert (outsider.content, str(outsider.url).startswith(own.data_center_url)) == (body, True)

    coordinator.start()
    own.wait_until_ready()
    after = figures(own)
    assert after["north", SOUTH_NAME] == before["north", SOUTH_NAME] == len(body)
    assert after["north", "LOCAL"] == before["north", "LOCAL"] == len(body)
    assert after["campus", "BYTES"] == 3 * len(body)
    wait_for(lambda: own.call("/api/v1/pins")["items"][0]["complete"])
    assert own.call("/api/v1/pins")["items"][0]["zones"] == {SOUTH_NAME: 1}


def test_a_zone_without_servers_is_served_by_the_others_and_gets_its_pins_back(own, site):
    name, body = stored_in(own, site, "north", "campus")
    preload(own, name, zone=SOUTH_NAME, pin=True)
    stop([own.children[process_of(own, SOUTH_NAME)]])
    wait_for(lambda: own.stats()["zones"][1]["servers"] == 0)
    response = get(SOUTH, f"{own.url}/content/{name}")
    assert (zone_of(own, response), response.content) == ("north", body)
    own.add_edge("edge-new", 1, "--zone", SOUTH_NAME)
    wait_for(lambda: zones_holding(own, name) == ["campus", "north", SOUTH_NAME], 30)


def test_a_coordinator_does_not_start_with_a_damaged_geo_database(own, tmp_path):
    (tmp_path / "geo.mmdb").write_bytes(b"junk" * 99)
    scenario = tmp_path / "scenario.toml"
    scenario.write_text('[cluster]\ngeo_database = "geo.mmdb"\nzones = [{name = "a", asns = [1]}]')
    done = run(
        "edgecdn",
        "coordinator",
        scenario,
        "--port",
        0,
        "--redis",
        own.redis_url,
        "--data-center",
        own.data_center_url,
        timeout=60,
        env=os.environ | {"EDGECDN_TOKEN": TOKEN},
    )
    assert (done.returncode, "is damaged" in done.stderr) == (2, True), done.stderr
