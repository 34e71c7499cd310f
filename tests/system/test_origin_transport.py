"""The way to a web server: spelling, writes, forward proxies and the check of a connection."""

import base64
import socket

import pytest

from cdn_core.errors import InputError
from data_center.gateway import transport
from data_center.gateway.proxies import Proxies
from tests.origins import caching, warm
from tests.ports import free_port
from tests.system import upstreams
from tests.system.upstreams import HANG_UP, Reply, Scripted, certified, fetch, upstream_of

environment, trusted_tls = upstreams.environment, upstreams.trusted_tls
pytestmark = pytest.mark.usefixtures("environment")

SPELLINGS = ["a%2Fb", "a%2fb", "a+b;c=d", "a//b/", "/a", "[a]|^`{}", "./a", "%7E%41%zz%", "a:@"]
SPELLINGS += ["a?b=%2f+%2B;[]|&&c=?/"]
LOGIN = "Basic " + base64.b64encode(b"me:p@ss").decode()


@pytest.mark.parametrize("is_proxied", [False, True])
async def test_nothing_is_respelled(environment, is_proxied):
    with Scripted() as server:
        environment(HTTP_PROXY=server.url * is_proxied)
        async with upstream_of(server.url) as upstream:
            for spelled in SPELLINGS:
                await fetch(upstream, spelled)
    prefix = server.url if is_proxied else "/"
    assert [each.target for each in server.asked] == [prefix + each for each in SPELLINGS]


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE"])
@pytest.mark.parametrize(
    ("reply", "status"),
    [(HANG_UP, 502), (Reply(503), 503), (Reply(307, b"", {"Location": "/b"}), 307)],
)
async def test_a_write_is_sent_once(method, reply, status):
    with Scripted(Reply(), reply, Reply()) as server:
        async with upstream_of(server.url, follow_redirects_to=[server.host]) as upstream:
            await fetch(upstream)
            assert (await fetch(upstream, method=method, body=b"form")).status == status
    assert [(each.method, each.body) for each in server.asked[1:]] == [(method, b"form")]


async def test_a_read_is_repeated_once_on_a_closed_connection():
    with Scripted(HANG_UP, Reply(), HANG_UP) as server:
        async with upstream_of(server.url) as upstream:
            assert [(await fetch(upstream)).status for _ in range(2)] == [200, 502]
    assert len(server.asked) == upstream.requests == 4


@pytest.mark.parametrize(
    ("exceptions", "url", "is_direct"),
    [
        ("", "http://a.test/", False),
        ("*", "http://a.test/", True),
        ("b.test, A.test", "http://files.a.test/", True),
        (".a.test", "http://a.test/", True),
        ("*.a.test", "http://files.a.test/", True),
        ("a.test", "http://data.test/", False),
        ("a.test:80", "http://a.test/", True),
        ("a.test:81", "http://a.test/", False),
        ("192.0.2.0/24", "http://192.0.2.7:81/", True),
        ("192.0.2.0/24", "http://198.51.100.7/", False),
        ("2.7", "http://192.0.2.7/", False),
        ("::1", "http://[::1]:81/", True),
        ("[::1]:81", "http://[::1]:81/", True),
        ("", "https://a.test/", True),
    ],
)
def test_no_proxy_names_the_hosts_that_are_reached_directly(
    environment, exceptions, url, is_direct
):
    environment(http_proxy="proxy.test:3128", NO_PROXY=exceptions)
    assert (Proxies().for_url(url) is None) == is_direct


def test_lower_case_wins(environment):
    environment(https_proxy="lower.test:1", HTTPS_PROXY="upper.test:1")
    assert Proxies().for_url("https://a.test/").host == "lower.test"


@pytest.mark.parametrize("proxy", ["socks5://me:s3cret@a.test", "http://me:s3cret@a:x", "http://"])
def test_a_bad_proxy_is_named_at_the_start(environment, proxy):
    environment(HTTPS_PROXY=proxy)
    with pytest.raises(InputError, match="HTTPS_PROXY") as refusal:
        upstream_of("https://origin.test/")
    assert "s3cret" not in str(refusal.value)


@pytest.mark.parametrize("is_proxy_secure", [False, True])
async def test_a_tunnel_keeps_each_password_to_its_owner(environment, trusted_tls, is_proxy_secure):
    with (
        Scripted(tls=trusted_tls) as origin,
        Scripted(tunnel_to=origin, tls=trusted_tls if is_proxy_secure else None) as proxy,
    ):
        environment(https_proxy=proxy.url.replace("//", "//me:p%40ss@"))
        async with upstream_of("https://user:secret@origin.test/") as upstream:
            assert await upstream.why_unreachable() is None and not origin.asked
            assert (await fetch(upstream)).body == b"content"
    assert {
        (*each[:2], each.headers["Proxy-Authorization"], each.headers["Authorization"])
        for each in proxy.asked
    } == {("CONNECT", "origin.test:443", LOGIN, None)}
    [asked] = origin.asked
    assert asked.headers["Authorization"] and not asked.headers["Proxy-Authorization"]


@pytest.mark.parametrize("scheme", ["http", "https"])
async def test_a_proxys_refusal_is_a_failure_of_the_origin(environment, scheme):
    with Scripted(Reply(407)) as proxy:
        environment(HTTP_PROXY=proxy.url, HTTPS_PROXY=proxy.url)
        async with upstream_of(f"{scheme}://origin.test/") as upstream:
            outcome = await fetch(upstream)
    assert outcome.status == 502 and b"proxy answered 407" in outcome.body


def test_a_cluster_uses_the_proxy_for_the_origin_alone_and_never_netrc(environment, tmp_path):
    (tmp_path / ".netrc").write_text("default login me password netrc\n")
    with Scripted(Reply(headers={"Cache-Control": "max-age=600"})) as proxy:
        url = f"http://me:p%40ss@{proxy.host}"
        environment(HTTP_PROXY=url, HTTPS_PROXY=url, NETRC=tmp_path / ".netrc")
        with caching("http://origin.test/") as cluster:
            assert warm(cluster, "a").content == b"content"
            assert cluster.get("/relay/a").content == b"content"
            assert cluster.center()["origin_bytes"] == len(b"content")
    [asked] = proxy.asked
    assert asked.target == "http://origin.test/a"
    assert (asked.headers["Proxy-Authorization"], asked.headers["Authorization"]) == (LOGIN, None)


async def test_the_check_of_a_connection_names_the_cause(environment, monkeypatch, tmp_path):
    async def why(url):
        async with upstream_of(url) as upstream:
            return await upstream.why_unreachable()

    closed = f"http://127.0.0.1:{free_port()}/"
    with Scripted() as plain, Scripted(tls=certified(tmp_path / "ca", "127.0.0.1")) as unknown:
        assert await why(plain.url) is None and not plain.asked
        assert await why(closed) == "the origin cannot be reached"
        assert "no TLS" in await why(f"https://{plain.host}/")
        assert "certificate" in await why(unknown.url)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setattr(transport, "_CHECK_SECONDS", 0.2)
        assert "within 0.2 s" in await why(f"https://127.0.0.1:{silent.getsockname()[1]}/")
    environment(HTTP_PROXY=closed)
    assert "proxy accepts no connection" in await why("http://origin.test/")
