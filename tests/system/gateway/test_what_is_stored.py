"""Variants, an origin of several machines, the operator's rules, and the reasons for a bypass."""

import gzip
import itertools
import random
from email.utils import formatdate

import pytest

from tests.clusters import metrics, wait_for
from tests.origins import Page, stored, warm

BIG = random.Random(1).randbytes(1_200_000)
TEXT = b"The same line again.\n" * 5000
FRESH, LONG_AGO = {"Cache-Control": "max-age=600"}, formatdate(1_600_000_000, usegmt=True)
HIT, ALLOW = "edgecdn; hit", "access-control-allow-origin"


def test_a_response_that_varies_on_origin_is_stored_once_with_cors_for_each(cluster, site):
    def page(handler):
        origin = handler.headers["Origin"] or ""
        cors = {"Access-Control-Allow-Origin": origin, "Access-Control-Allow-Credentials": "true"}
        return Page(BIG, FRESH | {"Vary": "Origin"} | (cors if "good" in origin else {}))

    site.pages["cors"] = page
    assert ALLOW not in warm(cluster, "cors").headers
    for origin in ["https://good.example", "https://bad.example", "https://good.test"] * 2:
        allowed = origin if "good" in origin else None
        for route, asked in ("content", {}), ("relay", {"Range": "bytes=0-9"}):
            view = cluster.get(f"/{route}/cors", headers=asked | {"Origin": origin})
            assert (view.headers["cache-status"], view.headers.get(ALLOW)) == (HIT, allowed)
            assert view.content == (BIG[:10] if asked else BIG)
        # A browser checks the redirect too, and then says that its Origin is null.
        redirect = cluster.http.get("/content/cors", headers={"Origin": origin})
        assert redirect.headers[ALLOW] == (allowed or "*")
        at_edge = cluster.get(redirect.headers["location"], headers={"Origin": "null"})
        assert at_edge.headers.get(ALLOW) == (allowed and "null")
    assert site.cost("cors") == (2 + 3, len(BIG) + 3)


def test_stored_and_passed_responses_have_the_origins_fields_alike(cluster, site):
    own = {"Access-Control-Allow-Origin": "https://app.example", "Content-Type": "text/css"}
    site.pages |= {"alike": Page(BIG, FRESH | own), "never/alike": Page(BIG, FRESH | own)}
    warm(cluster, "alike")
    for name, asked in itertools.product(("alike", "never/alike"), ({}, {"Range": "bytes=1-2"})):
        view = cluster.get(f"/content/{name}", headers=asked)
        shown = {n: v for n, v in view.headers.items() if n.startswith(("access-", "x-content-"))}
        assert shown == {ALLOW: "https://app.example"}


@pytest.mark.parametrize("first", ["identity", "gzip, br"])
def test_a_compressed_variant_is_kept_beside_the_plain_one(cluster, site, first):
    packed, headers = gzip.compress(TEXT), FRESH | {"Vary": "Accept-Encoding"}
    headers["Content-Type"] = "text/plain"

    def page(handler):
        if "gzip" in handler.headers["Accept-Encoding"]:
            return Page(packed, headers | {"Content-Encoding": "gzip"}, is_chunked=True)
        return Page(TEXT, headers)

    site.pages[name := f"text-{len(first)}"] = page
    for accepted in (first, "gzip", "identity", "br, gzip;q=0", "deflate, gzip, br"):
        view = warm(cluster, name, headers={"Accept-Encoding": accepted})
        is_plain = "gzip" not in accepted or "q=0" in accepted
        assert (view.content, view.num_bytes_downloaded) == (
            TEXT,
            len(TEXT if is_plain else packed),
        )
    assert cluster.get(f"/content/{name}", headers={"Range": "bytes=4-7"}).text == "same"
    requests, sent = site.cost(name)
    assert requests == 2 and sent == pytest.approx(len(TEXT) + len(packed), abs=20)


@pytest.mark.parametrize("kind, requests", [("video/mp4", 1), ("text/plain", 2)])
def test_what_the_origin_never_compresses_is_stored_once(cluster, site, kind, requests):
    site.pages[kind] = Page(TEXT, FRESH | {"Vary": "Accept-Encoding", "Content-Type": kind})
    for accepted in ("identity", "gzip", "gzip, br", "identity"):
        assert warm(cluster, kind, headers={"Accept-Encoding": accepted}).content == TEXT
    assert site.cost(kind) == (requests, requests * len(TEXT))
    assert [name for name in stored(cluster) if name.startswith(kind)] == [kind]


def test_each_value_of_a_varied_field_has_its_own_body(cluster, site):
    vary = FRESH | {"Vary": "Accept-Language"}
    site.pages["hello"] = lambda asked: Page(
        f"in {asked.headers['Accept-Language']}".encode(), vary
    )
    for language in ("en", "fr", None) * 2:
        headers = {"Accept-Language": language} if language else {}
        assert warm(cluster, "hello", headers=headers).text == f"in {language}"
    assert site.cost("hello") == (3, 17)


@pytest.mark.parametrize("body", [BIG, TEXT], ids=["large", "small"])
def test_machines_with_their_own_etags_cost_one_download_each(cluster, site, body):
    machines, name = itertools.cycle("abc"), f"balanced{len(body)}"
    site.pages[name] = lambda _: Page(
        body, {"Cache-Control": "no-cache", "ETag": f'"{next(machines)}"'}, modified=LONG_AGO
    )
    views = [warm(cluster, name) for _ in range(10)]
    assert all(view.content == body for view in views)
    assert site.cost(name)[1] == 3 * len(body)


@pytest.mark.parametrize("folder", ["racing", "signed"])
def test_machines_are_learnt_although_many_viewers_ask_at_once(cluster, site, pool, folder):
    machines, name = itertools.cycle("abc"), f"{folder}/balanced"
    site.pages[name] = lambda _: Page(
        BIG, {"Cache-Control": "no-cache", "ETag": f'"{next(machines)}"'}, modified=LONG_AGO
    )

    def costs_nothing():
        before = site.cost(name)[1]
        assert all(pool.map(lambda _: cluster.get(f"/content/{name}").content == BIG, range(12)))
        rounds.append(site.cost(name)[1] - before)
        return rounds[-1] == 0

    rounds = []
    wait_for(costs_nothing)
    assert len(rounds) <= 4


def test_ranges_are_fetched_with_the_fields_that_the_origin_insists_on(cluster, site):
    site.pages["linked"] = lambda asked: (
        Page(BIG) if asked.headers["Referer"] else Page(b"", {}, 403)
    )
    headers = {"Referer": "https://app.example/", "Range": "bytes=500000-"}
    assert warm(cluster, "linked", headers=headers).content == BIG[500_000:]
    assert site.cost("linked")[1] < 4 * len(BIG)


def test_a_range_finds_the_machine_that_knows_its_etag(cluster, site):
    machines = itertools.cycle("abc")
    site.pages["seek"] = lambda _: Page(
        BIG, FRESH | {"ETag": f'"{next(machines)}"'}, modified=LONG_AGO
    )
    assert warm(cluster, "seek", headers={"Range": "bytes=5-99999"}).content == BIG[5:100_000]
    assert site.cost("seek")[1] <= 3 * len(BIG)


def test_a_rule_keys_by_some_parameters_and_ignores_cookies(cluster, site):
    def page(handler):
        version = handler.path.partition("v=")[2][:1]
        return Page(version.encode(), FRESH | {"Set-Cookie": "a=1", "Vary": "Cookie"})

    site.pages["public/a?*"] = page
    for number in range(6):
        view = warm(cluster, f"public/a?utm={number}&v={number % 2}", headers={"Cookie": "b=2"})
        assert (view.text, view.headers.get("set-cookie")) == (str(number % 2), None)
    asked = [(name, headers["Cookie"]) for _, name, headers in site.asked if "public/a" in name]
    assert asked == [("public/a?utm=0&v=0", None), ("public/a?utm=1&v=1", None)]
    assert cluster.call("/api/v1/purge", {"ids": ["public/a?v=1&utm=9"]}, "POST") == {"purged": 1}


def test_a_rule_stores_what_says_no_store(cluster, site):
    site.pages["forced/a"] = Page(b"kept", {"Cache-Control": "no-store"})
    assert [warm(cluster, "forced/a").text for _ in range(2)] == ["kept"] * 2
    assert site.cost("forced/a") == (1, 4)


@pytest.mark.parametrize(
    "name, page, asked",
    [
        ("private", Page(b"body", {"Cache-Control": "private"}), {}),
        ("no_store", Page(b"body", {"Cache-Control": "no-store"}), {}),
        ("cookie", Page(b"body", {}), {"Cookie": "a=1"}),
        ("authorization", Page(b"body"), {"Authorization": "Bearer a"}),
        ("vary", Page(b"body", FRESH | {"Vary": "*"}), {}),
        ("no_lifetime", Page(b"body", {"ETag": None, "Last-Modified": None}), {}),
        ("long_headers", Page(b"body", FRESH | {"Link": BIG[:4000].hex()}), {}),
        ("long_url", Page(b"body"), {}),
        ("redirect", Page(b"body", {"Location": "https://elsewhere.invalid/"}, 302), {}),
        ("status", Page(b"body", {}, 418), {}),
        ("request", Page(b"body"), {"Cache-Control": "no-store"}),
        ("never/rule", Page(b"body"), {}),
    ],
)
def test_the_viewer_and_the_statistics_are_told_why_a_response_is_not_stored(
    cluster, site, name, page, asked
):
    def counts():
        stats = cluster.stats()
        return [stats[f"not_stored{key}_by_reason"].get(why, 0) for key in ("", "_bytes")]

    site.pages[f"{name}?*"], why = page, name.rpartition("/")[2]
    before, query = counts(), "x" * 3000 * (why == "long_url")
    view = cluster.http.get(f"/content/{name}?{query}", headers=asked)
    assert (view.text, view.headers["x-edgecdn-not-stored"]) == ("body", why)
    assert counts() == [before[0] + 1, before[1] + 4]
    assert metrics(cluster.port)[f'edgecdn_not_stored_total{{reason="{why}"}}'] == before[0] + 1
    assert site.cost(name) == (1, 4)


def test_data_center_bytes_count_what_the_gateway_sends(cluster, site):
    def both():
        return cluster.stats()["data_center_bytes"], cluster.center()["sent_bytes"]

    site.pages["never/counted"] = Page(BIG)
    before = wait_for(lambda: len(set(both())) == 1 and both())[0]
    assert cluster.get("/content/never/counted").content == BIG
    wait_for(lambda: both() == (before + len(BIG),) * 2)


def test_a_write_needs_a_rule_and_purges_what_it_changes(cluster, site):
    site.pages |= {"forms/a": Page(b"old a"), "forms/b": Page(b"old b"), "forms/c": Page(b"old c")}
    for name in "abc":
        warm(cluster, f"forms/{name}")
    site.pages |= {"forms/b": Page(b"new b"), "forms/c": Page(b"new c")}
    site.pages["forms/a"] = Page(b"new a", FRESH | {"Location": f"{site.url}forms/b"})
    assert cluster.http.post("/content/forms/a", content=b"a=1").text == "new a"
    assert site.asked[-1][0] == "POST" and site.asked[-1][2]["Content-Length"] == "3"
    assert [cluster.get(f"/content/forms/{n}").text for n in "abc"] == ["new a", "new b", "old c"]
    asked = len(site.asked)
    assert cluster.http.post("/content/other", content=b"a=1").status_code == 405
    assert cluster.http.post("/content/forms/a", content=bytes(300_000)).status_code == 413
    assert len(site.asked) == asked
