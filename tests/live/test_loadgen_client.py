"""loadgen's HTTP client, against a server whose every byte the test scripts."""

import asyncio
import contextlib
import hashlib
import ssl
import time

import pytest
import trustme
import uvloop

from cdn_core.protocol.contents import Content
from loadgen.client import Client
from loadgen.connection import FetchError
from loadgen.pool import ConnectionPool
from loadgen.request import Request
from loadgen.results import Results
from tests.ports import free_port

BODY = b"0123456789"
CONTENT = Content(id="a b", size=10, digest=hashlib.sha256(BODY).hexdigest(), type="")
HANG_UP, SILENCE = "hang up", "silence"
CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\n0123\r\n"


def response(body=BODY, status=200, *headers):
    lines = [f"HTTP/1.1 {status} X", f"Content-Length: {len(body)}", *headers, "", ""]
    return "\r\n".join(lines).encode() + body


def redirect(location, status=307):
    return response(b"moved", status, f"Location: {location}")


class Server:
    """Each request takes the next reply, which is a list of bytes to send and pauses to make."""

    def __init__(self, *replies):
        self.replies, self.requests, self.connections = list(replies), [], []

    @property
    def targets(self):
        return [request.split()[1].decode() for request in self.requests]

    @contextlib.asynccontextmanager
    async def running(self, tls=None):
        async with await asyncio.start_server(self._serve, "127.0.0.1", 0, ssl=tls) as server:
            yield f"http{'s' * bool(tls)}://127.0.0.1:{server.sockets[0].getsockname()[1]}"
            await asyncio.gather(*self.connections)

    async def _serve(self, reader, writer):
        self.connections.append(asyncio.current_task())
        with contextlib.closing(writer), contextlib.suppress(asyncio.IncompleteReadError, OSError):
            while True:
                self.requests.append(await reader.readuntil(b"\r\n\r\n"))
                for step in self.replies.pop(0):
                    if step == SILENCE:
                        await reader.read()
                    elif step == HANG_UP:
                        return
                    elif isinstance(step, float):
                        await asyncio.sleep(step)
                    else:
                        writer.write(step)


def fetch(server, times=1, retries=0, timeout=20, tls=None):
    async def run():
        results = Results(1, relayed=False)
        async with server.running(tls) as url:
            with ConnectionPool(timeout) as pool:
                for _ in range(times):
                    await Client(url, pool, results, retries).fetch(
                        Request(CONTENT), time.monotonic()
                    )
        return results

    return uvloop.run(run())


@pytest.mark.parametrize(
    "reply",
    [
        [response()],
        [response()[:20], 0.01, response()[20:-3], 0.01, BODY[-3:]],
        [CHUNKED, 0.01, b"6\r\n456789\r\n0\r\nChecked: yes\r\n\r\n"],
        [b"HTTP/1.0 200 OK\r\n\r\n", BODY, HANG_UP],
        [b"HTTP/1.1 103 Early Hints\r\nCache-Status: x; fwd=miss\r\n\r\n", 0.01, response()],
        [response() + response(b"a second response")],
    ],
    ids=["whole", "in pieces", "chunked", "ended by closing", "after hints", "with a surplus"],
)
def test_a_body_is_verified_however_it_is_framed(reply):
    results = fetch(Server(reply, reply), times=2)
    assert (results.edge, results.bytes, results.warnings()) == (2, 20, [])


@pytest.mark.parametrize(
    ("replies", "kind"),
    [
        ([[response(b"busy", 503)]], "status 503"),
        ([[response(b"missing", 404)[:-1], SILENCE]], "status 404"),
        ([[response()[:-1], HANG_UP]], "body cut short"),
        ([[CHUNKED, HANG_UP]], "body cut short"),
        ([[CHUNKED, b"not a length\r\n"]], "body cut short"),
        ([[HANG_UP]], "connection failed"),
        ([[b"not HTTP\r\n\r\n"]], "connection failed"),
        ([[b"HTTP/1.1 200 OK\r\nEndless: ", b"x" * 2**21, SILENCE]], "connection failed"),
        ([[redirect("ftp://127.0.0.1/a")]], "connection failed"),
        ([[redirect("http://127.0.0.1:99999/a")]], "connection failed"),
        ([[redirect("/again")]] * 10, "too many redirects"),
    ],
)
def test_each_failure_is_counted_under_its_kind(replies, kind):
    results = fetch(server := Server(*replies))
    assert (results.errors, results.edge, results.corrupt) == ({kind: 1}, 0, 0)
    assert len(server.requests) == len(replies)


def test_a_refused_connection_is_counted():
    results = fetch(Server([redirect(f"http://127.0.0.1:{free_port()}/a")]))
    assert results.errors == {"connection failed": 1}


@pytest.mark.parametrize("sent", [b"", response()[:-1]], ids=["before the head", "in the body"])
def test_a_silent_server_times_out(sent):
    assert fetch(Server([sent, SILENCE]), timeout=0.1).errors == {"timed out": 1}


def test_the_timeout_is_for_silence_and_not_for_the_whole_body():
    trickle = [step for byte in BODY for step in (0.12, bytes([byte]))]
    assert fetch(Server([response()[: -len(BODY)], *trickle]), timeout=1).edge == 1


def test_redirects_are_followed_on_one_kept_connection():
    hops = [redirect("../é?x=%2F#part", 302)], [redirect("/c/%7Ed?ticket=a.b")], [response()]
    results = fetch(server := Server(*hops, [response()]), times=2)
    assert server.targets[:3] == ["/content/a%20b", "/%C3%A9?x=%2F", "/c/%7Ed?ticket=a.b"]
    assert (results.edge, results.bytes, len(server.connections)) == (2, 20, 1)


@pytest.mark.parametrize(
    "replies",
    [
        [[response(), HANG_UP], [response()]],
        [[response()], [HANG_UP], [response()]],
        [[response(BODY, 200, "Connection: close"), SILENCE], [response()]],
    ],
    ids=["while idle", "as the request arrives", "by announcement"],
)
def test_a_kept_connection_that_the_server_closes_is_replaced(replies):
    results = fetch(server := Server(*replies), times=2)
    assert (results.edge, results.retries, len(server.connections)) == (2, 0, 2)


def test_a_retry_starts_its_digest_afresh():
    results = fetch(Server([response()[:-1], HANG_UP], [response()]), retries=2)
    assert (results.edge, results.retries, results.warnings()) == (1, 1, [])


def test_a_loss_is_told_by_its_cache_status():
    results = fetch(Server([response(BODY, 200, "Cache-Status: edgecdn; fwd=miss")]))
    assert (results.edge, results.data_center, results.origin_bytes) == (0, 1, 10)


@pytest.mark.parametrize(("current", "corrupt"), [(BODY, 1), (b"a new version", 0)])
def test_another_body_is_corrupt_unless_the_catalog_has_changed_to_it(current, corrupt):
    listed = b'{"digest": "%b"}' % hashlib.sha256(current).hexdigest().encode()
    results = fetch(server := Server([response(b"a new version")], [response(listed)]))
    assert (results.corrupt, results.edge) == (corrupt, 1 - corrupt)
    assert server.targets[1] == "/api/v1/contents/a%20b"


@pytest.mark.parametrize("is_trusted", [True, False])
def test_a_certificate_must_come_from_a_trusted_authority(is_trusted, monkeypatch):
    authority, trust = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    authority.issue_cert("127.0.0.1").configure_cert(tls := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER))
    (authority if is_trusted else trustme.CA()).configure_trust(trust)
    monkeypatch.setattr("loadgen.pool.client_context", lambda: trust)
    results = fetch(Server([response()]), tls=tls)
    assert (results.edge, results.errors["connection failed"]) == (is_trusted, not is_trusted)


def test_a_login_in_the_url_goes_to_that_server_alone():
    async def run(proxy, edge):
        async with proxy.running() as url, edge.running() as elsewhere:
            proxy.replies.append([redirect(f"{elsewhere}/b")])
            with ConnectionPool(20) as pool, pytest.raises(FetchError, match="status 404"):
                await pool.get(url.replace("//", "//ann:p%40ss@") + "/a", len)

    uvloop.run(run(proxy := Server(), edge := Server([response(b"", 404)])))
    assert b"Authorization: Basic YW5uOnBAc3M=\r\n" in proxy.requests[0]
    assert b"Authorization" not in edge.requests[0]
