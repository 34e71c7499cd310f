"""Contents for which the origin authorises every request."""

import random
import threading
from urllib.parse import parse_qs, urlsplit

import pytest

from cdn_core.protocol.tickets import ticket_in
from tests.clusters import wait_for
from tests.origins import Page, warm

FILM = random.Random(1).randbytes(600_000)


def guarded(site, name):
    """Serve a film to a signature, a cookie or a password that is in the set that is returned."""
    valid = set()

    def page(handler):
        offered = {handler.headers["Cookie"], handler.headers["Authorization"]}
        offered |= set(parse_qs(urlsplit(handler.path).query).get("sig", ()))
        is_allowed = valid & offered and handler.command == "GET"
        return (
            Page(FILM, {"Cache-Control": "private, max-age=600"})
            if is_allowed
            else Page(b"no", {}, 403)
        )

    site.pages[f"{name}?*"] = page
    return valid


def test_signed_urls_share_one_download_and_each_is_checked(cluster, site, pool):
    valid = guarded(site, "signed/film")
    valid |= {str(number) for number in range(40)}
    views = list(pool.map(lambda sig: cluster.get(f"/content/signed/film?sig={sig}"), valid))
    assert all(view.content == FILM for view in views)
    asked = {name.partition("=")[2] for _, name, _ in site.asked if name.startswith("signed/film")}
    assert asked == valid
    requests, sent = site.cost("signed/film")
    assert requests <= 42 and sent <= len(FILM) + 1  # The download's check asks for one byte.
    assert sum(view.headers["cache-status"] == "edgecdn; hit" for view in views) >= 38


@pytest.mark.parametrize("credential", ["sig", "Cookie", "Authorization"])
def test_no_route_gives_the_body_to_a_viewer_whom_the_origin_refuses(cluster, site, credential):
    name, secret = f"signed/by-{credential}", "secret"
    valid = guarded(site, name)
    valid.add(secret)
    query, headers = (f"?sig={secret}", {}) if credential == "sig" else ("", {credential: secret})
    part = {"Range": "bytes=100000-"}
    assert cluster.get(f"/content/{name}{query}", headers=headers | part).content == FILM[100_000:]
    spent = str(warm(cluster, name + query, headers=headers).url)
    assert cluster.get(spent, headers=headers).content == FILM
    valid.clear()

    edge, fallback = spent.partition("/content/")[0], ticket_in(spent).fallback
    at_center = cluster.data_center_url + spent.removeprefix(edge).partition("ticket=")[0]
    doors = [spent, spent + "&onward"]
    doors += [f"{at_center}ticket={use}.{fallback}" for use in ("rest", "refused")]
    for place in ("/content", "/relay", cluster.viewer_url, f"{edge}/content"):
        doors += [f"{place}/{name}", f"{place}/{name}{query}", f"{place}/./{name}"]
    doors.append(f"{cluster.data_center_url}/content/{name}")
    tricks = [
        {},
        part,
        {"Range": "bytes=0-9,20-29"},
        {"Cache-Control": "only-if-cached, max-stale"},
    ]
    tricks += [{"x-edgecdn-asked-by": "data-center"}, {"x-edgecdn-peer": "exact"}]
    for door in doors:
        for trick in tricks:
            view = cluster.get(door, headers=headers | trick)
            assert view.status_code in (403, 503, 504), (door, trick)
    site.pages[f"{name}?*"] = Page(b"down", {}, 503)
    assert cluster.get(f"/content/{name}{query}", headers=headers).status_code == 503

    # All those refusals have not cost the replica.
    guarded(site, name).add(secret)
    before = site.cost(name)
    view = cluster.get(f"/content/{name}{query}", headers=headers)
    assert (view.content, view.headers["cache-status"]) == (FILM, "edgecdn; hit")
    assert site.cost(name) == (before[0] + 1, before[1])


def test_two_viewers_own_pages_of_one_date_are_not_confused(cluster, site):
    def page(handler):
        is_unchanged = handler.headers["If-Modified-Since"] is not None
        body = b"" if is_unchanged else handler.headers["Authorization"].encode()
        return Page(body, {"ETag": None}, 304 if is_unchanged else 200, modified=date)

    site.pages["signed/statement"], date = page, Page(b"").modified
    for viewer in ("ann", "bob") * 2:
        view = cluster.get("/content/signed/statement", headers={"Authorization": viewer})
        assert view.text == viewer
    assert site.cost("signed/statement") == (4, 12)


def test_a_viewers_url_has_no_other_viewers_signature(cluster, site):
    guarded(site, "signed/own").update(("first", "second"))
    warm(cluster, "signed/own?sig=first")
    spent = cluster.get("/content/signed/own?sig=second").url
    assert cluster.get(spent).content == FILM
    assert site.asked[-1][1] == "signed/own?sig=second"


def test_viewers_who_all_find_a_new_version_share_its_download(cluster, site, pool):
    site.pages["signed/changed?*"] = Page(b"old")
    warm(cluster, "signed/changed")
    page = site.pages["signed/changed?*"] = Page(FILM, head_gate=threading.Event())
    asked, before = len(site.gets("signed/changed")), cluster.stats()["losses"]
    views = [pool.submit(cluster.get, "/content/signed/changed") for _ in range(8)]
    wait_for(lambda: len(site.gets("signed/changed")) == asked + 8)
    page.head_gate.set()
    assert all(view.result().content == FILM for view in views)
    assert cluster.stats()["losses"] - before == 1
    assert len(site.gets("signed/changed")) == asked + 8
