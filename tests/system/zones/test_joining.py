"""How edges get their zones, and how one zone is filled."""

import json
import os

import pytest

from tests.clusters import TOKEN, run, wait_for
from tests.volunteers import listed, volunteer
from tests.zoned import (
    CAMPUS,
    SLICE,
    SOUTH_NAME,
    added,
    figures,
    get,
    post_preload,
    preload,
    publish,
    zones_holding,
)


def edgecdn(cluster, *arguments):
    return run(
        "edgecdn", *arguments, env=os.environ | {"EDGECDN_TOKEN": TOKEN, "EDGECDN_URL": cluster.url}
    )


def test_an_invitation_fixes_the_zone_and_its_edge_passes_probes(cluster, site):
    with volunteer(cluster, "bob", "--class", "class-0", zone="Campus") as bob:
        bob.wait_until("joined")
        assert [each["zone"] for each in cluster.servers() if each["name"] == "bob/0"] == ["campus"]
        name, body = publish(site)
        preload(cluster, name, zone="campus", replicas=3)
        assert get(CAMPUS, f"http://127.0.0.1:{bob.port}/content/{name}").content == body
        wait_for(lambda: listed(cluster, "bob")["probe_bytes"] > 0)
        assert (listed(cluster, "bob")["standing"], listed(cluster, "bob")["zone"]) == (
            "joined",
            "campus",
        )
    wait_for(lambda: cluster.stats()["servers"] == 6)


@pytest.mark.parametrize(("zone", "told"), [("north", "the zone 'north'"), ("", "no zone")])
def test_an_invited_edge_that_claims_another_zone_is_told(cluster, zone, told):
    with volunteer(cluster, "eve", "--zone", "campus", zone=zone) as eve:
        assert eve.child.process.wait(20) == 2
        assert f"its invitation is for {told}" in eve.child.last_words()


def test_an_unknown_zone_is_refused(cluster, tmp_path):
    for arguments in (
        ("invite", "zoe", "--address", f"http://127.0.0.1:{cluster.reserve_port()}"),
        ("preload", "a"),
        ("edge-server", "--coordinator", cluster.url, "--port", 0, "--store", tmp_path),
    ):
        done = edgecdn(cluster, *arguments, "--zone", "west")
        assert done.returncode == 2
        assert "there is no zone 'west'; the zones are 'north'" in done.stderr


def test_a_preload_fills_one_zone_from_the_nearest_permitted_peer(cluster, site):
    name, body = publish(site, 3 * SLICE)
    size = len(body)

    def copied(**asked):
        state = preload(cluster, name, **asked)
        return state["data_center_bytes"], state["peer_bytes"]

    before = figures(cluster)
    assert copied(zone="campus", replicas=2) == (size, size)
    assert copied(zone="north") == (size, 0)
    assert copied(zone=SOUTH_NAME, replicas=2) == (0, 2 * size)
    assert copied(replicas=3) == (0, 0)
    flows = {key: count for key, count in added(cluster, before).items() if key[1] != "ORIGIN"}
    assert flows == {("north", SOUTH_NAME): size}
    refusal = post_preload(cluster, name, zone="north", replicas=3)
    assert (refusal.status_code, "2 in the zone 'north'" in refusal.text) == (409, True)
    assert "4 outside the exclusive zones" in post_preload(cluster, name, replicas=5).text


def test_a_path_is_pinned_and_unpinned_zone_by_zone(cluster, site):
    name, _ = publish(site)
    for zone, replicas in (("north", 2), ("campus", 1)):
        done = edgecdn(cluster, "preload", name, "--pin", "--zone", zone, "--replicas", replicas)
        assert f"for the zone {zone}" in done.stdout, done.stderr
    assert zones_holding(cluster, name) == ["campus", "north", "north"]
    assert "2 in north, 1 in campus" in edgecdn(cluster, "pins").stdout
    assert json.loads(edgecdn(cluster, "unpin", name, "--zone", "north", "--json").stdout) == {
        "unpinned": 1
    }
    [pin] = cluster.call("/api/v1/pins")["items"]
    assert (pin["zones"], pin["stored_bytes"], pin["complete"]) == ({"campus": 1}, 5000, True)
    cluster.call("/api/v1/unpin", {"paths": [name]}, "POST")
    assert cluster.call("/api/v1/pins")["items"] == []
