"""An origin that is missing a content, failing or slow is not asked by every viewer."""

import threading
import time

import pytest

from tests.clusters import wait_for
from tests.origins import Page, stored, warm


@pytest.mark.parametrize("status", [404, 410, 429, 503])
def test_a_herd_on_an_error_costs_one_request_or_two(cluster, site, pool, status):
    site.pages[name := f"error{status}"] = Page(b"sorry", {"X-Note": "a"}, status)
    views = list(pool.map(lambda _: cluster.get(f"/content/{name}"), range(60)))
    assert {(v.status_code, v.text, v.headers["x-note"]) for v in views} == {(status, "sorry", "a")}
    # A first failure of the origin may be an accident, and is not kept for later viewers.
    assert site.cost(name) in ([(1, 5)] if status < 500 else [(1, 5), (2, 10)])
    site.pages[name] = Page(b"found")
    cluster.call("/api/v1/purge", {"ids": [name]}, "POST")
    assert cluster.get(f"/content/{name}").text == "found"


def test_retry_after_is_obeyed_and_counted_down(cluster, site):
    site.pages["busy"] = Page(b"wait", {"Retry-After": "2", "Cache-Control": "no-store"}, 503)
    began = time.monotonic()
    assert cluster.get("/content/busy").headers["retry-after"] == "2"
    site.pages["busy"], waits = Page(b"ready"), set()

    def is_ready():
        view = cluster.get("/content/busy", headers={"Cache-Control": "no-cache"})
        waits.add(view.headers.get("retry-after"))
        return view.text == "ready"

    wait_for(is_ready)
    assert time.monotonic() - began >= 2 and waits <= {"2", "1", None}
    assert site.cost("busy") == (2, 9)


@pytest.mark.parametrize("status", [429, 503])
def test_viewers_with_cookies_share_a_failure_but_not_its_page(cluster, site, status):
    own = {"Retry-After": "60", "Cache-Control": "no-store", "Set-Cookie": "a=1", "X-User": "ann"}
    site.pages[name := f"down{status}"] = Page(b"Sorry, Ann", own, status)
    views = [cluster.get(f"/content/{name}", headers={"Cookie": f"b={n}"}) for n in range(9)]
    cluster.http.cookies.clear()
    for view in views[1:]:
        assert (view.status_code, view.text) == (status, f"the origin answered {status}\n")
        assert "retry-after" in view.headers and not {"set-cookie", "x-user"} & set(view.headers)
    assert site.cost(name) == (1, 10)


def test_a_rule_that_ignores_cookies_does_so_for_errors_too(cluster, site):
    site.pages["public/gone"] = Page(b"gone", {"Set-Cookie": "machine=a"}, 404)
    views = [cluster.get("/content/public/gone", headers={"Cookie": "a=1"}) for _ in range(3)]
    cluster.http.cookies.clear()
    assert [(v.text, "set-cookie" in v.headers) for v in views[1:]] == [("gone", False)] * 2
    assert site.cost("public/gone") == (1, 4)


def test_conditions_on_an_unknown_content_cost_one_request(cluster, site, pool):
    condition = {"If-None-Match": (page := Page(b"index")).etag}
    site.pages["polled"] = page
    views = pool.map(lambda _: cluster.get("/content/polled", headers=condition), range(30))
    assert ({view.status_code for view in views}, site.cost("polled")) == ({304}, (1, 5))


def test_those_who_wait_for_a_bad_signature_still_share_one_download(cluster, site, pool):
    body, gate = bytes(range(256)) * 1000, threading.Event()
    site.pages["public/film?sig=bad"] = Page(b"", {}, 403, head_gate=gate)
    site.pages["public/film?*"] = Page(body)
    refused = pool.submit(cluster.get, "/content/public/film?sig=bad")
    wait_for(lambda: site.cost("public/film")[0])
    views = [pool.submit(cluster.get, f"/content/public/film?sig={n}") for n in range(12)]
    wait_for(lambda: all(view.running() for view in views) and cluster.stats())
    gate.set()
    assert refused.result().status_code == 403
    assert all(view.result().content == body for view in views)
    assert site.cost("public/film") == (2, len(body))


def test_a_head_that_is_refused_drops_no_replica(cluster, site):
    page = Page(b"body", {"Cache-Control": "no-cache"})
    site.pages["get-only"] = lambda asked: page if asked.command == "GET" else Page(b"", {}, 405)
    warm(cluster, "get-only")
    assert cluster.http.head("/content/get-only").status_code == 405
    assert cluster.get("/content/get-only").headers["cache-status"] == "edgecdn; hit"
    assert site.cost("get-only")[1] == 4


def test_what_a_stranger_lacks_a_viewer_with_a_cookie_may_have(cluster, site):
    site.pages["hidden"] = lambda asked: asked.headers["Cookie"] and Page(b"mine", {})
    for headers, status in [({}, 404), ({"Cookie": "a=1"}, 200)] * 2:
        assert cluster.get("/content/hidden", headers=headers).status_code == status
    assert site.cost("hidden")[0] == 3


@pytest.mark.parametrize(
    "name, control",
    [("behind", "max-age=0, stale-while-revalidate=600"), ("lenient/behind", "no-cache")],
)
def test_a_stale_response_is_served_while_one_request_revalidates(cluster, site, name, control):
    site.pages[name] = Page(b"old", {"Cache-Control": control})
    assert cluster.get(f"/content/{name}").text == "old"
    new = site.pages[name] = Page(b"new", head_gate=threading.Event())
    assert [cluster.get(f"/content/{name}").text for _ in range(5)] == ["old"] * 5
    wait_for(lambda: len(site.gets(name)) == 2)
    new.head_gate.set()
    wait_for(lambda: cluster.get(f"/content/{name}").text == "new")
    assert site.cost(name)[1] == 6


def test_a_silent_origin_is_not_waited_for_within_stale_if_error(cluster, site, pool):
    site.pages["silent"] = Page(b"old", {"Cache-Control": "max-age=0, stale-if-error=600"})
    warm(cluster, "silent")
    asked = len(site.gets("silent"))
    page = site.pages["silent"] = Page(b"new", head_gate=threading.Event())
    # The client gives up after 10 s, which is also how long the gateway waits for the origin.
    views = list(pool.map(lambda _: cluster.get("/content/silent", timeout=8).text, range(30)))
    assert (views, len(site.gets("silent"))) == (["old"] * 30, asked + 1)
    page.head_gate.set()
    wait_for(lambda: cluster.get("/content/silent").text == "new")


@pytest.mark.parametrize("status", [401, 403, 406, 500])
def test_a_refusal_or_a_failure_drops_no_replica(cluster, site, status):
    page = site.pages[name := f"kept{status}"] = Page(b"body", {"Cache-Control": "no-cache"})
    warm(cluster, name)
    site.pages[name] = Page(b"", {"Cache-Control": "no-store"}, status)
    assert cluster.get(f"/content/{name}").status_code == status
    assert name in stored(cluster)
    site.pages[name] = page
    assert cluster.get(f"/content/{name}").headers["cache-status"] == "edgecdn; hit"
    assert site.cost(name)[1] == 4


def test_the_gateway_keeps_a_copy_for_as_long_as_an_edge_does(cluster, site):
    body = bytes(range(256)) * 4000
    site.pages["shielded"] = Page(body)
    warm(cluster, "shielded")
    wait_for(lambda: not cluster.center()["contents"])
    kept, as_a_loss = cluster.center()["shield_bytes"], {"x-edgecdn-asked-by": "data-center"}
    view = cluster.get("/content/shielded", headers=as_a_loss | {"Range": "bytes=7-"})
    assert (view.content, str(view.url).startswith(cluster.data_center_url)) == (body[7:], True)
    assert site.cost("shielded") == (2, len(body))
    site.pages["shielded"] = Page(b"", {}, 410)
    cluster.get("/content/shielded", headers={"Cache-Control": "no-cache"})
    wait_for(lambda: cluster.center()["shield_bytes"] == kept - len(body))
