"""A cluster in front of a web server."""

import http.client
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from cdn_core.errors import InputError
from cdn_core.scenario.file import load_scenario
from cdn_core.workload.demand import load_demand
from cdn_core.workload.log_catalog import trace_of
from tests.clusters import ask, wait_for
from tests.origins import Page, Site, caching, stored, warm

BIG, OTHER = (random.Random(seed).randbytes(1_200_000) for seed in (1, 2))


@pytest.fixture(scope="module")
def site():
    with Site() as site:
        yield site


@pytest.fixture(scope="module")
def cluster(site, tmp_path_factory):
    log = tmp_path_factory.mktemp("origin") / "access.log"
    keys = {"catalog.max_contents": 100, "catalog.origin_timeout": 2}
    with caching(site.url.replace("//", "//user:s3cret@"), keys, access_log=log) as cluster:
        cluster.access_log = log
        yield cluster


@pytest.fixture
def pool():
    with ThreadPoolExecutor(12) as pool:
        yield pool


def purge(cluster, **what):
    return cluster.call("/api/v1/purge", what, "POST")["purged"]


def test_many_viewers_of_a_cold_content_cause_one_fill(cluster, site, pool):
    page = site.pages["crowd"] = Page(BIG, body_gate=threading.Event())
    before = cluster.stats()
    views = [pool.submit(cluster.get, "/content/crowd") for _ in range(12)]
    wait_for(lambda: cluster.stats()["requests"] == before["requests"] + 12)
    page.body_gate.set()
    assert all(view.result().content == BIG for view in views)
    assert warm(cluster, "crowd").content == BIG
    assert len(site.gets("crowd")) == 1
    assert cluster.stats()["origin_bytes"] - before["origin_bytes"] == len(BIG)


def test_an_edge_answers_with_the_origins_fields_and_validators(cluster, site):
    fields = {"Content-Type": "video/mp4", "Content-Disposition": 'attachment; filename="a.mp4"'}
    page = site.pages["a b/é?.mp4"] = Page(
        BIG, {**fields, "Cache-Control": "max-age=600", "Age": 50}
    )
    path = "/content/a%20b/%C3%A9%3F.mp4"
    hit = warm(cluster, path.removeprefix("/content/"))
    assert {name: hit.headers[name] for name in fields} == fields
    assert (hit.headers["etag"], hit.headers["last-modified"]) == (page.etag, page.modified)
    assert 50 <= int(hit.headers["age"]) < 90
    for headers, status, body in (
        ({"If-None-Match": page.etag}, 304, b""),
        ({"If-Modified-Since": page.modified}, 304, b""),
        ({"If-Match": '"other"'}, 412, b""),
        ({"Range": "bytes=5-9", "If-Range": page.etag}, 206, BIG[5:10]),
        ({"Range": "bytes=5-9", "If-Range": '"other"'}, 200, BIG),
        ({"Range": f"bytes={len(BIG)}-"}, 416, b""),
    ):
        response = cluster.get(path, headers=headers)
        assert (response.status_code, response.content) == (status, body)
    assert cluster.http.head(path).headers["content-length"] == str(len(BIG))
    assert cluster.get(hit.url).content == BIG
    assert len(site.gets("a b/é?.mp4")) == 1


def test_one_conditional_request_renews_the_replicas(cluster, site):
    page = site.pages["stale"] = Page(b"first", {"Cache-Control": "no-cache", "X-Note": "a"})
    warm(cluster, "stale")
    page.headers, before = {"Cache-Control": "max-age=600", "X-Note": "b"}, len(site.gets("stale"))
    for _ in range(2):
        response = cluster.get("/content/stale")
        assert (response.headers["x-note"], response.headers["cache-status"]) == (
            "b",
            "edgecdn; hit",
        )
    assert [each["If-None-Match"] for each in site.gets("stale")[before:]] == [page.etag]
    site.pages["stale"] = Page(b"second")
    assert cluster.get("/content/stale", headers={"Cache-Control": "no-cache"}).text == "second"
    assert warm(cluster, "stale").text == "second"


@pytest.mark.parametrize(
    "answer, request_",
    [
        ({"Cache-Control": "max-age=600, private"}, {}),
        ({"Cache-Control": "max-age=600, No-Store"}, {}),
        ({"Cache-Control": "max-age=600", "Set-Cookie": "a=b"}, {}),
        ({"Cache-Control": "max-age=600", "Vary": "Accept-Encoding, Cookie"}, {}),
        ({"Cache-Control": "max-age=600"}, {"Authorization": "Bearer mine"}),
        ({}, {"Cookie": "session=mine"}),
    ],
)
def test_what_is_personal_is_never_shared(cluster, site, pool, answer, request_):
    name = f"personal{len(site.pages)}"
    site.pages[name] = Page(b"mine", answer)
    views = list(pool.map(lambda _: cluster.get(f"/content/{name}", headers=request_), range(4)))
    assert all(view.text == "mine" and answer.items() <= _titled(view) for view in views)
    assert len(site.gets(name)) == 4
    assert ask(cluster.port, f"/api/v1/contents/{name}").status_code == 404
    cluster.http.cookies.clear()


@pytest.mark.parametrize("method", ["GET", "HEAD"])
@pytest.mark.parametrize(
    "answer",
    [
        {},
        {"Cache-Control": "max-age=600"},
        {"Cache-Control": "private"},
        {"Cache-Control": "max-age=600", "Vary": "Cookie"},
    ],
)
def test_a_revalidation_for_one_viewer_adds_no_header_to_the_store(cluster, site, method, answer):
    name = f"account{len(site.pages)}"
    page = site.pages[name] = Page(b"for everyone")
    warm(cluster, name)
    page.headers = answer | {"X-Account": "mine"}
    mine = {"Cookie": "session=mine", "Cache-Control": "no-cache"}
    response = cluster.http.request(method, f"/content/{name}", headers=mine, follow_redirects=True)
    assert response.status_code == 200
    asked, later = len(site.asked), cluster.get(f"/content/{name}")
    assert (later.text, later.headers.get("x-account")) == ("for everyone", None)
    assert len(site.asked) == asked


def test_a_header_that_no_cache_names_is_not_stored(cluster, site):
    headers = {"Cache-Control": 'no-cache="X-Account"', "X-Account": "mine"}
    page = site.pages["named"] = Page(b"for everyone", headers)
    cluster.get("/content/named")
    del page.headers["X-Account"]
    assert "x-account" not in warm(cluster, "named").headers


def _titled(response):
    return {name.title(): value for name, value in response.headers.items()}.items()


def test_each_query_is_a_content_and_strangers_do_not_see_it(cluster, site):
    for query in ("v=1&ticket=a/../b", "v=2"):
        site.pages[f"q?{query}"] = Page(query.encode())
        hit = warm(cluster, f"q?{query}")
        assert hit.text == cluster.get(hit.url).text == query
    for route in ("contents", "servers", "lrl"):
        assert "v=2" not in ask(cluster.port, f"/api/v1/{route}").text
    assert "q?v=2" in stored(cluster)


def test_a_video_that_is_only_asked_for_in_ranges_gets_stored(cluster, site):
    site.pages["ranged"] = Page(BIG)
    part = {"Range": "bytes=600000-899999"}
    assert cluster.get("/relay/ranged", headers=part).content == BIG[600_000:900_000]
    assert warm(cluster, "ranged", headers=part).content == BIG[600_000:900_000]


def test_bodies_of_no_stated_length_and_empty_ones_are_kept(cluster, site):
    site.pages |= {"chunked": Page(BIG, is_chunked=True), "empty": Page(b"")}
    assert warm(cluster, "chunked").content == BIG
    assert [cluster.get("/content/empty").content for _ in range(2)] == [b"", b""]
    assert len(site.gets("empty")) == 1


def test_statuses_and_redirects_pass_and_none_is_followed(cluster, site):
    assert cluster.get("/content/nothing").status_code == 404
    site.pages["d/moved"] = Page(b"", {"Location": f"{site.url}new"}, 301)
    assert cluster.http.get("/content/d/moved").headers["location"] == "../new"
    with Site() as elsewhere:
        site.pages["away"] = Page(b"", {"Location": elsewhere.url}, 307)
        for route in ("content", "relay"):
            assert cluster.http.get(f"/{route}/away").headers["location"] == elsewhere.url
        assert elsewhere.asked == []


@pytest.mark.parametrize(
    "path, status",
    [
        *((path, 400) for path in ("../x", "a/%2e%2e/%2E%2E/x", "..%2fx", "..%5cx", "..;/x")),
        *((path, 400) for path in ("%252e%252e/x", "a%00", "a%0d%0aHost:b", "%ff", "..")),
        ("x" * 3000, 414),
    ],
)
def test_a_path_cannot_leave_the_prefix(cluster, site, path, status):
    connection, before = http.client.HTTPConnection("127.0.0.1", cluster.port), len(site.asked)
    connection.request("GET", f"/content/{path}")
    assert (connection.getresponse().status, len(site.asked)) == (status, before)
    connection.close()


def test_a_purge_outlasts_replicas_redirects_fills_and_looks(cluster, site, pool):
    gate = threading.Event()
    old = {"p/stored": Page(BIG), "p/filling": Page(BIG, body_gate=gate)}
    site.pages |= old | {"p/asked": Page(BIG, head_gate=gate), "kept": Page(b"kept")}
    warm(cluster, "p/stored"), warm(cluster, "kept")
    redirect = cluster.redirect_for("p/stored")
    cluster.redirect_for("p/filling")
    view = pool.submit(cluster.get, "/content/p/asked")
    wait_for(lambda: site.gets("p/asked"))
    site.pages |= {f"p/{name}": Page(OTHER) for name in ("stored", "filling", "asked")}
    purging = pool.submit(purge, cluster, prefixes=["/p/"])
    wait_for(lambda: "p/stored" not in stored(cluster))
    gate.set()
    assert purging.result() == 2
    assert cluster.get(redirect).content == view.result().content == OTHER
    for name in ("stored", "filling", "asked"):
        assert warm(cluster, f"p/{name}").content == OTHER
    assert "kept" in stored(cluster)
    assert cluster.http.post("/api/v1/purge", json={"ids": ["kept"]}).status_code == 401


def test_a_bad_body_is_an_error_and_is_not_stored(cluster, site):
    site.pages |= {"short": Page(b"0123456789", cut_at=5), "cut": Page(BIG, cut_at=100_000)}
    response = cluster.get("/content/short")
    assert (response.status_code, response.text) == (502, "the origin cut its response short\n")
    # It is too late for a status if the first bytes have left.
    with pytest.raises((httpx.RemoteProtocolError, httpx.HTTPStatusError), match=r"complete|502"):
        cluster.get("/content/cut").raise_for_status()
    assert stored(cluster).isdisjoint(("short", "cut"))


def test_only_the_gateway_has_the_password_and_only_the_operator_the_address(cluster, site):
    assert site.asked[-1][2]["Authorization"] == "Basic dXNlcjpzM2NyZXQ="
    assert cluster.call("/api/v1/scenario")["catalog"]["origin"] == site.url
    assert str(site.server_port) not in ask(cluster.port, "/api/v1/scenario").text
    files = [path for path in cluster.folder.rglob("*") if path.is_file()]
    assert not any(b"s3cret" in path.read_bytes() for path in files)


def test_the_table_is_bounded_and_keeps_what_is_stored(cluster, site):
    site.pages["popular"] = Page(b"popular")
    warm(cluster, "popular")
    for number in range(130):
        site.pages[f"scan/{number}"] = Page(b"%d" % number)
        assert cluster.http.head(f"/content/scan/{number}").status_code == 200
    assert cluster.call("/api/v1/contents")["total"] == 100
    assert cluster.get("/content/popular").headers["cache-status"] == "edgecdn; hit"
    assert [warm(cluster, f"scan/{number}").text for number in (0, 129)] == ["0", "129"]
    assert not any(each["level"] == "error" for each in cluster.events("coordinator"))


def test_the_access_log_can_be_studied(cluster, site):
    site.pages["logged"] = Page(BIG)
    for _ in range(3):
        cluster.get("/content/logged", headers={"Range": "bytes=0-99"})
    wait_for(lambda: cluster.access_log.read_text().count("/logged") == 3)
    trace = trace_of(load_scenario("demo", {"traffic.trace": cluster.access_log}))
    number = list(trace.ids).index("/logged")
    assert trace.sizes[number] == len(BIG)
    assert trace.sent[trace.contents == number].tolist() == [100] * 3


def test_an_origin_alone_is_a_scenario_that_studies_refuse():
    scenario = load_scenario("demo", {"catalog.origin": "HTTPS://u:s3cret@Files.example.org:443/a"})
    assert scenario.model_dump()["catalog"]["origin"] == "https://files.example.org/a/"
    assert (scenario.policy.preset, scenario.cluster.servers) == ("recommended", 4)
    assert "s3cret" not in repr(scenario)
    with pytest.raises(InputError, match="only runs live"):
        load_demand(scenario)
    for bad in ("ftp://u:s3cret@a/", "a.org", "http://a/?s3cret", "s3://k:s3cret@b/", "http://a:x"):
        with pytest.raises(InputError, match=r"catalog\.origin") as error:
            load_scenario("demo", {"catalog.origin": bad})
        assert "s3cret" not in str(error.value)
