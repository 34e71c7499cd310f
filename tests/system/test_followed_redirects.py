"""`catalog.follow_redirects_to`, with scripted servers and with nginx."""

import base64
import hashlib
import logging
import random

import pytest
from pydantic import ValidationError

from cdn_core.http_caching.fields import directives
from cdn_core.scenario.schema import Catalog
from data_center.gateway.redirects import MAX_HOPS, is_same_server, may_follow
from tests.clusters import wait_for
from tests.origins import caching, stored, warm
from tests.system import upstreams
from tests.system.nginx import nginx, sent_by
from tests.system.upstreams import HANG_UP, Reply, Scripted, fetch, upstream_of

environment, trusted_tls = upstreams.environment, upstreams.trusted_tls
pytestmark = pytest.mark.usefixtures("environment")

PUBLIC = {"Cache-Control": "public, max-age=600"}
SIGNED = "o%2fbject?signature=s3cret%2B+"


def to(location, status=302, **headers):
    return Reply(status, b"moved", {"Location": location, **headers})


@pytest.fixture
def store():
    with Scripted(Reply(headers=PUBLIC)) as server:
        yield server


@pytest.fixture
def origin(store):
    with Scripted(to(store.url + SIGNED)) as server:
        yield server


@pytest.fixture
async def upstream(environment, origin, store):
    url = origin.url.replace("//", "//user:password@")
    async with upstream_of(url, follow_redirects_to=[store.host, origin.host]) as upstream:
        yield upstream


@pytest.mark.parametrize(
    "host", ["", "*", "a.*.test", "*a.test", "http://a.test", "a.test/b", "u@a", "a:0", "a:70000"]
)
def test_what_is_not_a_host_is_refused(host):
    with pytest.raises(ValidationError, match="should be a host"):
        Catalog(origin="http://a.test/", follow_redirects_to=[host])


@pytest.mark.parametrize(
    ("host", "target", "is_followed"),
    [
        ("Store.test", "https://STORE.test./a", True),
        ("store.test", "https://store.test:9000/a", True),
        ("store.test:443", "https://store.test/a", True),
        ("store.test:443", "https://store.test:9000/a", False),
        ("store.test", "https://a.store.test/", False),
        ("*.store.test", "https://a.b.store.test/", True),
        ("*.store.test", "https://store.test/", False),
        ("*.store.test", "https://badstore.test/", False),
        ("*.store.test", "https://a.store.test.bad.test/", False),
        ("*.store.test", "https://bad.test\\.store.test/", False),
        ("store.test", "https://store.test@bad.test/", False),
        ("store.test", "http://store.test/", False),
        ("store.test", "https://origin.test/", False),
        ("[2001:DB8:0::1]:9000", "https://[2001:db8::1]:9000/", True),
        ("bücher.test", "https://xn--bcher-kva.test/", True),
    ],
)
def test_only_listed_hosts_are_followed(host, target, is_followed):
    hosts = Catalog(origin="https://origin.test/", follow_redirects_to=[host]).follow_redirects_to
    assert may_follow("https://origin.test/", target, hosts) == is_followed


def test_credentials_may_go_up_to_https_but_not_to_another_port():
    assert is_same_server("http://a.test/", "https://a.test/")
    assert not is_same_server("https://a.test/", "https://a.test:8443/")


@pytest.mark.parametrize("status", [301, 302, 303, 307, 308])
async def test_another_host_gets_conditions_and_no_credentials(upstream, origin, store, status):
    origin.replies = [to("/next", status), to(f"{store.url}{SIGNED}#part", status)]
    links = dict.fromkeys(("Content-Location", "Link", "Location"), SIGNED)
    store.replies = [Reply(206, b"on", {"Content-Range": "bytes 1-2/7", **links})]
    kept = {"range": "bytes=1-2", "if-range": '"a"', "if-none-match": '"b"'}
    personal = {"cookie": "a=b", "authorization": "Bearer c", "x-api-key": "d", "referer": "e"}
    outcome = await fetch(upstream, fields=(kept | personal).items())
    assert outcome[:2] == (206, b"on") and "s3cret" not in str(outcome)
    assert [each.headers["Authorization"][:6] for each in origin.asked] == ["Basic "] * 2
    [asked] = store.asked
    assert asked.target == f"/{SIGNED}"
    assert {name: asked.headers[name] for name in kept | personal} == kept | dict.fromkeys(personal)
    assert (upstream.requests, upstream.bytes) == (3, 2 * len(b"moved") + 2)


async def test_credentials_do_not_return_from_another_host(upstream, origin, store):
    origin.replies, store.replies = [to(store.url), Reply()], [to(f"{origin.url}admin")]
    await fetch(upstream, fields=[("cookie", "a=b")])
    assert [origin.asked[1].headers[name] for name in ("Authorization", "Cookie")] == [None, None]


@pytest.mark.parametrize("location", ["http://other.test/a", "ftp://other.test/", "http://[/"])
async def test_any_other_redirect_is_passed_on(upstream, origin, location):
    origin.replies = [to(location)]
    outcome = await fetch(upstream)
    assert (outcome.status, outcome.fields["location"], upstream.requests) == (302, location, 1)


async def test_a_targets_redirect_is_passed_on_unless_it_names_the_target(upstream, store):
    store.replies = [to("//other.test/a"), to(f"http://other.test/?next={store.url}{SIGNED}")]
    assert (await fetch(upstream)).fields["location"] == "http://other.test/a"
    outcome = await fetch(upstream)
    assert outcome.status == 502 and "s3cret" not in str(outcome)


async def test_https_is_never_left_for_http(store, trusted_tls):
    with Scripted(to(store.url), tls=trusted_tls) as origin:
        async with upstream_of(origin.url, follow_redirects_to=[store.host]) as upstream:
            assert (await fetch(upstream)).status == 302 and not store.asked


async def test_a_circle_ends(upstream, store):
    store.replies = [to(f"/{SIGNED}")]
    assert (await fetch(upstream)).status == 502 and len(store.asked) == MAX_HOPS


@pytest.mark.parametrize(
    ("status", "seen"), [(404, 404), (416, 416), (403, 502), (500, 502), (429, 503), (0, 502)]
)
async def test_a_targets_error_hides_the_target(upstream, store, caplog, status, seen):
    caplog.set_level(logging.DEBUG)
    store.replies = [Reply(status, SIGNED.encode()) if status else HANG_UP]
    outcome = await fetch(upstream)
    shown = f"{outcome}{[vars(record) for record in caplog.records if record.name != 'asyncio']}"
    assert outcome.status == seen and "s3cret" not in shown and store.host not in shown


async def test_a_refused_head_is_returned_so_that_a_get_can_follow(upstream, store):
    store.replies = [Reply(403)]
    outcome = await fetch(upstream, method="HEAD")
    assert (outcome.status, outcome.was_raised) == (403, False)


@pytest.mark.parametrize(
    ("asked", "cache_control", "is_private"),
    [
        ({}, "", False),
        ({}, "no-cache", False),
        ({}, "no-store, max-age=0", False),
        ({}, "private, max-age=300", True),
        ({"cookie": "a=b"}, "", True),
        ({"cookie": "a=b"}, "no-cache", True),
        ({"cookie": "a=b"}, "no-store, max-age=60", True),
        ({"cookie": "a=b"}, "max-age=60", False),
        ({"cookie": "a=b"}, "public, no-cache", False),
        ({"authorization": "Bearer c"}, "max-age=60", True),
    ],
)
async def test_a_personal_redirect_makes_its_target_private(
    origin, store, asked, cache_control, is_private
):
    origin.replies = [to(store.url, **{"Cache-Control": cache_control})]
    store.replies = [to("/next", **PUBLIC), Reply(headers=PUBLIC)]
    async with upstream_of(origin.url, follow_redirects_to=[store.host]) as upstream:
        said = directives([*(await fetch(upstream, fields=asked.items())).fields.items()])
    assert said == {"private" if is_private else "public": "", "max-age": "600"}


async def test_a_redirects_cookie_and_vary_are_kept(upstream, origin, store):
    origin.replies = [to(store.url, **{"Set-Cookie": "a=b", "Vary": "Cookie"})]
    fields = (await fetch(upstream)).fields
    assert (fields["set-cookie"], fields["vary"]) == ("a=b", "Cookie")


def test_a_cluster_stores_what_nginx_redirects_to_unless_that_is_personal(tmp_path):
    """The store accepts a signature for GET only, as S3 does for a presigned URL."""
    body = random.Random(1).randbytes(200_000)
    for folder in ("origin", "store"):
        (tmp_path / folder).mkdir()
    (tmp_path / "store" / "object").write_bytes(body)
    signature = base64.urlsafe_b64encode(hashlib.md5(b"GET/object").digest()).decode().rstrip("=")
    checking = """root .; expires 1h; secure_link $arg_s; secure_link_md5 $request_method$uri;
        if ($secure_link = "") { return 403; }"""
    redirecting = """add_header Cache-Control no-store;
        location / { return 302 %(url)s; }
        location /members { if ($cookie_member = "") { return 401; } return 302 %(url)s; }"""

    def bodies_sent():
        return [size for *_, status, size in sent_by(tmp_path / "store") if status < 300 and size]

    with (
        nginx(tmp_path / "store", checking) as store,
        nginx(tmp_path / "origin", redirecting % {"url": f"{store}object?s={signature}"}) as url,
        caching(url, {"catalog.follow_redirects_to": [store.split("/")[2]]}) as cluster,
    ):
        part = cluster.get("/content/film", headers={"Range": "bytes=10-19"})
        assert (part.status_code, part.content) == (206, body[10:20])
        warm(cluster, "film")
        before = len(sent_by(tmp_path / "origin"))
        views = [cluster.get("/content/film") for _ in range(10)]
        assert {each.content for each in views} == {body} and bodies_sent() == [10, len(body)]
        assert len(sent_by(tmp_path / "origin")) == before
        for _ in range(2):
            views.append(cluster.get("/content/members", headers={"Cookie": "member=1"}))
            assert views[-1].content == body
        assert cluster.get("/content/members").status_code == 401 and stored(cluster) == {"film"}

        def logged():
            lines = [*sent_by(tmp_path / "origin"), *sent_by(tmp_path / "store")]
            return len(lines), sum(size for *_, size in lines)

        def counted():
            return tuple(cluster.center()[name] for name in ("origin_requests", "origin_bytes"))

        wait_for(lambda: counted() == logged())
        shown = [str(each.headers) for each in views]
        shown += [child.log.read_text() for child in cluster.children.values()]
        assert signature not in "".join(shown)


def test_check_each_lets_a_personal_redirect_be_stored_and_still_asks_for_each_viewer(
    origin, store
):
    body, etag = random.Random(1).randbytes(100_000), {"ETag": '"first"', **PUBLIC}
    origin.replies = [lambda asked: to(store.url) if asked.headers["Cookie"] else Reply(403, b"no")]
    store.replies = [
        lambda asked: (
            Reply(304, b"", etag) if asked.headers["If-None-Match"] else Reply(200, body, etag)
        )
    ]
    keys = {"catalog.follow_redirects_to": [store.host]}
    with caching(
        origin.url, keys | {"catalog.rules": [{"path": "/*", "check_each": True}]}
    ) as cluster:
        member = {"Cookie": "member=1"}
        wait_for(lambda: cluster.get("/content/a", headers=member) and "a" in stored(cluster))
        before = len(store.asked)
        assert {cluster.get("/content/a", headers=member).content for _ in range(5)} == {body}
        assert cluster.get("/content/a").status_code == 403
    assert len(store.asked) == before + 5
    assert [each.headers["If-None-Match"] for each in store.asked].count(None) == 1
