"""An exclusive zone's edges serve its own viewers, and send everyone else on."""

import pytest

from cdn_core.protocol.cluster_token import bearer
from cdn_core.protocol.routes import REROUTE
from cdn_core.protocol.tickets import ticket_in
from tests.clusters import wait_for
from tests.volunteers import volunteer
from tests.zoned import (
    CAMPUS,
    NORTH,
    NOWHERE,
    SLICE,
    SOUTH,
    get,
    process_of,
    publish,
    sent_by,
    stored_in,
    zone_of,
    zones_holding,
)


@pytest.fixture(scope="module")
def edge(cluster):
    return cluster.edge_urls[process_of(cluster, "campus")]


def insiders_url(cluster, edge, name):
    url = get(CAMPUS, f"{cluster.url}/content/{name}", follow=False).headers["location"]
    assert url.startswith(edge)
    return url


@pytest.mark.parametrize("size", [5000, 3 * SLICE])
@pytest.mark.parametrize("ticket", ["valid", "spent", "late", "onward", "none"])
def test_an_outsider_with_an_insiders_url_is_sent_on(cluster, site, edge, ticket, size):
    name, body = stored_in(cluster, site, "campus", size=size)
    etag = {"if_none_match": site.pages[name].etag}
    asked = [
        ("GET", {}, 200, body),
        ("GET", {"range": "bytes=10-19"}, 206, body[10:20]),
        ("GET", etag, 304, b""),
        ("HEAD", {}, 200, b""),
    ]
    urls = [insiders_url(cluster, edge, name) for _ in asked] if ticket == "late" else []
    cluster.wait_until_idle()
    for method, headers, status, expected in asked:
        url = urls.pop() if urls else insiders_url(cluster, edge, name)
        if ticket == "spent":
            assert get(CAMPUS, url).content == body
            cluster.wait_until_idle()
        url = {"onward": f"{url}&onward", "none": url.partition("?")[0]}.get(ticket, url)
        before, response = sent_by(cluster, "campus"), get(NORTH, url, method, **headers)
        assert (response.status_code, response.content) == (status, expected)
        assert response.history[0].status_code == 307
        assert not str(response.url).startswith(edge)
        assert sent_by(cluster, "campus") == before


def test_an_outsider_who_poses_as_a_service_gets_nothing(cluster, site, edge):
    name, _ = stored_in(cluster, site, "campus")
    assert get(NORTH, insiders_url(cluster, edge, name), x_edgecdn_peer="exact").status_code == 503
    holder = next(each["name"] for each in cluster.servers() if name in each["contents"])
    claims = {"x_edgecdn_asked_by": f"{holder} 0.0", "x_edgecdn_via": holder}
    route = get(NOWHERE, f"{cluster.url}/content/{name}", follow=False, **claims)
    assert not route.headers["location"].startswith(edge)


def test_an_uncacheable_answer_is_not_passed_on_to_an_outsider(cluster, site, edge):
    name, body = publish(site, headers={"Cache-Control": "no-store"})
    before, response = sent_by(cluster, "campus"), get(NORTH, f"{edge}/content/{name}")
    assert (response.content, sent_by(cluster, "campus")) == (body, before)


def test_an_insider_with_a_second_address_is_served_and_counted_once(cluster, site, edge):
    name, body = stored_in(cluster, site, "campus")
    cluster.wait_until_idle()
    before, url = cluster.stats(), insiders_url(cluster, edge, name)
    assert CAMPUS not in url
    assert ticket_in(url).viewer != ticket_in(insiders_url(cluster, edge, name)).viewer
    response = get("127.3.7.7", url, follow=False)
    assert (zone_of(cluster, response), response.content) == ("campus", body)
    cluster.wait_until_idle()
    after = cluster.stats()
    assert [after[key] - before[key] for key in ("requests", "bytes")] == [2, len(body)]


def test_an_insider_may_come_again_for_ranges_and_through_the_relay(cluster, site, edge):
    name, body = stored_in(cluster, site, "campus", size=3 * SLICE)
    url = insiders_url(cluster, edge, name)
    for start in (0, SLICE, 2 * SLICE - 5):
        response = get(CAMPUS, url, follow=False, range=f"bytes={start}-")
        assert (zone_of(cluster, response), response.content) == ("campus", body[start:])
    assert get(CAMPUS, url, "HEAD", follow=False).status_code == 200
    before = sent_by(cluster, "campus")
    parts = get(CAMPUS, f"{cluster.url}/content/{name}", range="bytes=0-9,20-29").content
    assert body[:10] in parts
    assert body[20:30] in parts
    wait_for(lambda: sent_by(cluster, "campus") == before + 20)


@pytest.mark.parametrize("size", [5000, 3 * SLICE])
def test_no_edge_outside_the_zone_reads_from_it_even_for_an_insider(cluster, site, size):
    name, body = stored_in(cluster, site, "campus", size=size)
    north, before = cluster.edge_urls[process_of(cluster, "north")], sent_by(cluster, "campus")
    other, _ = stored_in(cluster, site, "north")
    assert get(NORTH, f"{cluster.url}/content/{other}").is_success
    assert get(SOUTH, f"{cluster.url}/content/{name}").content == body
    url = get(NORTH, f"{cluster.url}/content/{name}", follow=False).headers["location"]
    assert url.startswith(north)
    assert get(NORTH, url).content == body
    response = get(CAMPUS, url, follow=False, range="bytes=1-")  # A <video> cannot be sent on.
    assert (response.content, sent_by(cluster, "campus")) == (body[1:], before)


def test_an_invited_edge_elsewhere_cannot_speak_for_an_insider(cluster, site, edge):
    name, _ = stored_in(cluster, site, "campus", size=3 * SLICE)
    with volunteer(cluster, "ann", zone="north") as ann:
        ann.wait_until("joined")
        claims = {"x_edgecdn_viewer": CAMPUS, "x_edgecdn_credential": f"Bearer {ann.key}"}
        urls = []
        for via in ({}, {"x_edgecdn_via": "central"}):
            ticket = ticket_in(url := insiders_url(cluster, edge, name))
            near = f"{process_of(cluster, 'campus')}/{ticket.server}"
            route = get(NORTH, f"{cluster.url}/content/{name}", follow=False, **claims, **via)
            urls.append(route.headers["location"])
            lead = {"near": near, "lead": ticket.serial, "is_later_slice": True, "start": SLICE}
            for asked in ({}, {"failed": ["0"]}, {"near": near, "via": near}, lead):
                answer = cluster.http.post(
                    REROUTE, json={"url": url, **asked}, headers=bearer(ann.key)
                )
                urls.append(answer.raise_for_status().text)
        assert [url for url in urls if url.startswith(edge) or not url] == []
    wait_for(lambda: cluster.stats()["servers"] == 6)


def test_what_only_the_exclusive_zone_holds_is_a_loss_for_the_others(cluster, site):
    name, body = stored_in(cluster, site, "campus")
    before = cluster.stats()["losses"], sent_by(cluster, "campus")
    assert get(NORTH, f"{cluster.url}/content/{name}").content == body
    assert (cluster.stats()["losses"] - 1, sent_by(cluster, "campus")) == before
    wait_for(lambda: zones_holding(cluster, name) == ["campus", "north"])
