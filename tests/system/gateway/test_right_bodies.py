"""However an origin behaves, no viewer completes a body that it never had."""

import email
import http.client
import itertools
import random
import threading
import time
from email.utils import formatdate

import httpx
import pytest

from tests.clusters import wait_for
from tests.origins import Page, stored, warm

OLD, NEW = (random.Random(seed).randbytes(1_200_000) for seed in (1, 2))
HALF, LONG_AGO = len(OLD) // 2, formatdate(1_600_000_000, usegmt=True)
FRESH = {"Cache-Control": "max-age=600"}


def as_nginx(body, second, **options):
    """nginx makes its ETag of the second of the last change, and the size."""
    headers = FRESH | {"ETag": f'"{second:x}-{len(body):x}"'}
    return Page(body, headers, modified=formatdate(second, usegmt=True), **options)


@pytest.mark.parametrize("is_same_second", [True, False])
def test_a_file_that_is_overwritten_during_its_fill_is_cut_short(cluster, site, is_same_second):
    name, now = f"overwritten{is_same_second}", int(time.time())
    mixed = OLD[:HALF] + NEW[HALF:]
    page = site.pages[name] = as_nginx(
        mixed, now if is_same_second else now - 100, body_gate=threading.Event()
    )
    with cluster.http.stream("GET", f"/content/{name}", follow_redirects=True) as view:
        site.pages[name] = as_nginx(NEW, now)
        page.body_gate.set()
        with pytest.raises(httpx.RemoteProtocolError):
            view.read()
    wait_for(lambda: name not in stored(cluster))
    assert warm(cluster, name).content == NEW
    # The mix, its first and its last bytes, and the new file, twice if that has only just changed.
    assert len(site.gets(name)) in (4, 5)


def test_a_file_that_is_renamed_over_during_its_fill_reaches_its_viewers(cluster, site, pool):
    page = site.pages["renamed"] = Page(OLD, modified=LONG_AGO, body_gate=threading.Event())
    before = cluster.stats()["requests"]
    views = [pool.submit(cluster.get, "/content/renamed") for _ in range(8)]
    wait_for(lambda: cluster.stats()["requests"] == before + 8)
    site.pages["renamed"] = Page(NEW)
    page.body_gate.set()
    assert all(view.result().content == OLD for view in views)
    wait_for(lambda: "renamed" not in stored(cluster))
    assert warm(cluster, "renamed").content == NEW
    assert len(site.gets("renamed")) == 4


def test_a_file_that_has_only_just_changed_is_read_twice_and_kept(cluster, site):
    site.pages["young"] = as_nginx(OLD, int(time.time()))
    assert cluster.get("/content/young").content == warm(cluster, "young").content == OLD
    assert site.cost("young") == (3, 2 * len(OLD))


@pytest.mark.parametrize("is_dated", [True, False])
def test_a_page_that_is_generated_for_each_request_is_not_taken_for_a_mix(cluster, site, is_dated):
    def page(handler):
        now, body = formatdate(usegmt=True), OLD[:HALF] + random.randbytes(8) + OLD[HALF:]
        handler.date_time_string = lambda: now
        return Page(
            body, FRESH | ({"ETag": None} if is_dated else {"Last-Modified": None}), modified=now
        )

    site.pages[name := f"generated{is_dated}"] = page
    assert cluster.get(f"/content/{name}").content == warm(cluster, name).content
    assert site.cost(name)[1] == len(OLD) + 8


def test_a_small_file_that_changes_twice_in_a_second_is_not_renewed_by_its_etag(cluster, site):
    now = int(time.time())
    site.pages["twice"] = as_nginx(b"first", now)
    assert warm(cluster, "twice").text == "first"
    site.pages["twice"] = as_nginx(b"later", now)
    wait_for(lambda: time.time() > now + 2)
    assert cluster.get("/content/twice", headers={"Cache-Control": "no-cache"}).text == "later"
    assert site.cost("twice") == (2, 10)


@pytest.mark.parametrize("length", [0, 7])
def test_a_head_with_a_wrong_length_spoils_no_get(cluster, site, length):
    site.pages[name := f"headless{length}"] = Page(OLD, head_length=length)
    assert cluster.http.head(f"/content/{name}").status_code == 200
    assert cluster.get(f"/content/{name}").content == warm(cluster, name).content == OLD


def test_a_range_is_right_although_the_head_says_that_there_is_nothing(cluster, site):
    site.pages["headless"] = Page(OLD, head_length=0)
    part = cluster.get("/content/headless", headers={"Range": "bytes=100-199"})
    assert (part.status_code, part.content) == (206, OLD[100:200])
    assert site.cost("headless")[1] <= 100 + len(OLD)


SPELLINGS = "s/a%2Fb s/a/b s/a%2fb s/a+b s/a%2Bb s/a%20b s/a;b s/a%3Bb s//a s/%7Ea s/~a s/a[1]|"


@pytest.mark.parametrize("path", [*SPELLINGS.split(), "s/a?b=%2f+c;d?e"])
def test_each_spelling_of_a_path_reaches_the_origin_as_it_is(cluster, site, path):
    def as_spelled(target):
        connection = http.client.HTTPConnection("127.0.0.1", cluster.port)
        connection.request("GET", f"/content/{target}")
        location = connection.getresponse().headers["location"]
        connection.close()
        return cluster.get(location)

    site.pages[f"/site/{path}"], before = Page(path.encode()), len(site.asked)
    views = [as_spelled(path), as_spelled(f"./{path}")]
    assert [each.text for each in (*views, cluster.get(views[1].url))] == [path] * 3
    assert (views[1].headers["cache-status"], len(site.asked)) == ("edgecdn; hit", before + 1)


def test_a_purge_covers_every_spelling_and_variant(cluster, site):
    page = Page(b"old", FRESH | {"Vary": "Accept"})
    site.pages |= {"/site/p/a+b?v=1": page, "/site/p/a%2bb?v=1": page, "p/a+b?v=2": page}
    for path, accept in itertools.product(("a+b?v=1", "a%2bb?v=1", "a+b?v=2"), ("a/a", "b/b")):
        cluster.http.head(f"/content/p/{path}", headers={"Accept": accept})
    assert cluster.call("/api/v1/purge", {"ids": ["p/a+b?v=1"]}, "POST") == {"purged": 4}


@pytest.mark.parametrize("route", ["content", "relay"])
def test_several_ranges_are_parts_of_one_answer(cluster, site, route):
    site.pages[name := f"parts-{route}"] = Page(OLD, FRESH | {"Content-Type": "application/pdf"})
    ranges = [(900_000, 1_100_000), (0, 10), (len(OLD) - 5, len(OLD))]
    wanted = {"Range": "bytes=900000-1099999, 0-9,-5"}
    for _ in range(2):
        answer = cluster.get(f"/{route}/{name}", headers=wanted)
        kind = f"Content-Type: {answer.headers['content-type']}\r\n\r\n"
        parts = email.message_from_bytes(kind.encode() + answer.content).get_payload()
        assert answer.status_code == 206
        assert [
            (p["content-range"], p["content-type"], p.get_payload(decode=True)) for p in parts
        ] == [
            (f"bytes {start}-{stop - 1}/{len(OLD)}", "application/pdf", OLD[start:stop])
            for start, stop in ranges
        ]
        warm(cluster, name)
    assert site.cost(name)[1] <= len(OLD) + 200_015
