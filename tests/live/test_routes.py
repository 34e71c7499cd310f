import hashlib
import json
import socket

import pytest

from cdn_core.protocol.cluster_token import bearer
from cdn_core.protocol.edge_keys import Identity, key_of
from cdn_core.protocol.tickets import Signer
from tests.clusters import STATIC, TOKEN, running, wait_for

# Contents 0 and 1 are on both servers, and content 2 is on none.
SCENARIO = STATIC | {
    "cluster.servers": 2,
    "cluster.slots": 2,
    "policy.placement": "given",
    "traffic.classes": [
        {"contents": 2, "weight": 9, "replicas": 2},
        {"contents": 1, "weight": 1, "replicas": 0},
    ],
    "traffic.service": "constant",
    "traffic.service_seconds": 0.3,
}


@pytest.fixture(scope="module")
def shared_cluster():
    with running(SCENARIO, edge_processes=1) as cluster:
        yield cluster


@pytest.fixture
def cluster(shared_cluster):
    shared_cluster.wait_until_idle()
    return shared_cluster


def test_a_hit_is_served_by_an_edge_over_its_service_time(cluster):
    response = cluster.get("/content/0")
    assert response.headers["cache-status"] == "edgecdn; hit"
    assert (
        hashlib.sha256(response.content).hexdigest() == cluster.call("/api/v1/contents/0")["digest"]
    )
    assert (response.elapsed + response.history[0].elapsed).total_seconds() > 0.28


def test_a_loss_says_why(cluster):
    held = [cluster.redirect_for(0), cluster.redirect_for(0)]
    assert cluster.get("/content/1").headers["cache-status"].endswith("fwd=miss; detail=busy")
    assert cluster.get("/content/2").headers["cache-status"].endswith("detail=not_stored")
    assert all(cluster.get(url).is_success for url in held)


@pytest.mark.parametrize("path", ["/content/3", "/relay/3", "/content/", "/api/v1/contents/3"])
def test_an_unknown_content_is_404(cluster, path):
    assert cluster.get(path).status_code == 404


def test_an_edge_refuses_a_second_request_and_sends_it_to_the_data_center(cluster):
    url = cluster.redirect_for(0)
    base, _, text = url.partition("?ticket=")
    name = next(each["name"] for each in cluster.servers() if url.startswith(each["url"] + "/"))
    edge = Signer(key_of(Identity(name.partition("/")[0]), Signer(TOKEN)))
    ticket = edge.verify(text, "0")
    _, session, issued, *_ = ticket.fallback.split(".")
    twin = Signer(TOKEN).sign_for(edge, session, int(issued), ticket._replace(serial=0)[:-1], "0")
    with cluster.http.stream("GET", url) as first:
        second = cluster.get(f"{base}?ticket={twin}")
        assert second.headers["cache-status"].endswith("detail=refused")
        assert second.content == first.read()


@pytest.mark.parametrize("content", [0, 2])
def test_a_spent_or_missing_ticket_is_routed_anew_and_never_sent_back(cluster, content):
    url = cluster.redirect_for(content)
    body = cluster.http.get(url).content
    for again in (url, url.partition("?")[0]):
        before, response = cluster.stats()["requests"], cluster.get(again)
        assert (response.content, cluster.stats()["requests"]) == (body, before + 1)
        assert len(response.history) <= 1
        assert response.url.port != cluster.port
    head = cluster.http.head(url)
    assert (head.status_code, head.headers["content-length"]) == (200, str(len(body)))
    assert cluster.http.get(url.partition("/content/")[0] + "/content/9").status_code == 404


def test_a_ticket_is_good_for_no_other_content(cluster):
    url = cluster.redirect_for(0)
    assert cluster.http.get(url.replace("/content/0", "/content/1")).status_code == 403
    assert cluster.http.get(url[:-1] + "x").status_code == 403
    assert cluster.http.get(url).status_code == 200


def test_a_redirect_that_is_never_followed_frees_its_server(cluster):
    before = cluster.stats()["unclaimed_tickets"]
    url = cluster.redirect_for(0)
    assert cluster.stats()["busy_servers"] == 1
    cluster.wait_until_idle()
    assert cluster.stats()["unclaimed_tickets"] == before + 1
    late = cluster.http.get(url)
    assert (late.status_code, late.headers["cache-status"]) == (200, "edgecdn; hit")


def test_a_client_that_hangs_up_frees_its_server(cluster):
    before = cluster.stats()["abandoned"]
    with cluster.http.stream("GET", cluster.redirect_for(0)):
        pass
    wait_for(lambda: cluster.stats()["abandoned"] == before + 1)
    assert cluster.stats()["busy_servers"] == 0


@pytest.mark.parametrize("headers", [{}, bearer("guess")])
def test_changing_and_internal_routes_need_the_token(cluster, headers):
    for method, url in [
        ("PUT", "/api/v1/policy"),
        ("POST", "/api/v1/catalog/reload"),
        ("GET", f"{cluster.data_center_url}/internal/catalog"),
        ("POST", f"{cluster.data_center_url}/internal/reload"),
        ("POST", f"{cluster.data_center_url}/internal/status"),
    ]:
        assert cluster.http.request(method, url, json={}, headers=headers).status_code == 401


def test_the_policy_changes_while_running(cluster):
    assert cluster.put_policy(eviction="random").json()["placement"] == "given"
    assert cluster.call("/api/v1/scenario")["policy"]["eviction"] == "random"
    refused = cluster.put_policy(eviction="fifo")
    assert refused.status_code == 422
    assert "eviction" in refused.json()["detail"]
    assert cluster.put_policy(eviction="none").json() == cluster.call("/api/v1/policy")


def test_the_copy_budget_tunes_the_preset_while_running(cluster):
    cluster.put_policy(preset="recommended")
    tuned = cluster.put_policy(copy_budget="2%").json()
    assert [tuned[key] for key in ("preset", "eviction", "copy_budget")] == [
        "recommended",
        "value",
        0.02,
    ]
    assert cluster.put_policy(eviction="none", copy_budget=0.008).json()["preset"] is None


def test_a_rule_cannot_be_loaded_over_http(cluster, tmp_path):
    (tmp_path / "rule.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    response = cluster.put_policy(eviction="custom", rule=f"{tmp_path}/rule.py:rule")
    assert (response.status_code, (tmp_path / "ran").exists()) == (422, False)


def test_lists_are_paged_and_pages_are_bounded(cluster):
    page = cluster.call("/api/v1/contents?offset=1&limit=1")
    assert (page["total"], [item["id"] for item in page["items"]]) == (3, ["1"])
    assert cluster.get("/api/v1/servers?limit=1001").status_code == 422


def test_pipelined_requests_are_answered_in_order_by_either_path(cluster):
    targets = ["/content/2", "/healthz", "/content/2", "/content/9", "/content/2?x"]
    requests = [f"GET {target} HTTP/1.1\r\nHost: x\r\n\r\n" for target in targets]
    requests.insert(0, "GET /content/2 HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi")
    with socket.create_connection(("127.0.0.1", cluster.port), timeout=10) as client:
        client.sendall("".join([*requests, "GET /content/2 HTTP/1.0\r\n\r\n"]).encode())
        answers = b"".join(iter(lambda: client.recv(65536), b"")).split(b"HTTP/1.1 ")[1:]
    assert [int(answer[:3]) for answer in answers] == [307, 307, 200, 307, 404, 307, 307]
    quick, usual = ({line.split(b":")[0] for line in answers[i].splitlines()} for i in (1, 5))
    assert quick == usual


def test_request_sizes_are_bounded(cluster):
    assert cluster.put_policy(eviction="x" * 70_000).status_code == 413
    with socket.create_connection(("127.0.0.1", cluster.port)) as connection:
        connection.sendall(b"GET /content/0 HTTP/1.1\r\nX-Long: " + b"x" * 100_000)
        assert connection.recv(100).startswith(b"HTTP/1.1 431")


def test_head_works_wherever_get_does(cluster):
    described = cluster.call("/openapi.json")["paths"]
    paths = [path.replace("{id}", "0") for path, methods in described.items() if "get" in methods]
    paths.remove("/api/v1/preload/0")  # No preload has been asked for.
    urls = [*paths, "/", "/docs", "/openapi.json", "/dashboard/data"]
    for holder in (cluster.data_center_url, cluster.servers()[0]["url"]):
        urls += [holder + path for path in ("/healthz", "/readyz", "/metrics", "/api/v1/stats")]
    assert "/api/v1/policy" in urls
    for url in urls:
        head, get = (
            cluster.http.request(each, url, headers=bearer(TOKEN), follow_redirects=each == "GET")
            for each in ("HEAD", "GET")
        )
        assert (url, head.status_code, head.content) == (url, 200, b"")
        assert head.headers["content-type"] == get.headers["content-type"]
    assert int(cluster.http.head("/healthz").headers["content-length"]) == len('{"alive":true}')


@pytest.mark.parametrize("framing", ["length", "chunked", "continue"])
def test_an_offer_to_upgrade_is_declined_and_the_request_is_served(cluster, framing):
    offer = "Host: x\r\nConnection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: \r\n"
    body = json.dumps({"eviction": "random"})
    head = f"PUT /api/v1/policy HTTP/1.1\r\n{offer}Authorization: Bearer {TOKEN}\r\n"
    head += "Content-Type: application/json\r\n"
    if framing == "chunked":
        head, body = (
            f"{head}Transfer-Encoding: chunked\r\n",
            f"{len(body):x}\r\n{body}\r\n0\r\n\r\n",
        )
    else:
        head += f"Content-Length: {len(body)}\r\n"
    later = f"GET /content/2 HTTP/1.1\r\n{offer}\r\nGET /healthz HTTP/1.0\r\n\r\n"
    with socket.create_connection(("127.0.0.1", cluster.port), timeout=10) as client:
        if framing == "continue":
            client.sendall(f"{head}Expect: 100-continue\r\n\r\n".encode())
            assert client.recv(100).startswith(b"HTTP/1.1 100")
            client.sendall(f"{body}{later}".encode())
        else:
            client.sendall(f"{head}\r\n{body}{later}".encode())
        answers = b"".join(iter(lambda: client.recv(65536), b"")).split(b"HTTP/1.1 ")[1:]
    assert [int(answer[:3]) for answer in answers] == [200, 307, 200]
    assert cluster.call("/api/v1/policy")["eviction"] == "random"
    cluster.put_policy(eviction="none")


@pytest.mark.parametrize(
    ("forwarded", "scheme"), [("https", "https"), ("HTTPS, http", "https"), ("gopher", "http")]
)
def test_a_redirect_to_the_same_service_keeps_the_viewers_scheme(cluster, forwarded, scheme):
    headers = {"Host": "cdn.example", "X-Forwarded-Proto": forwarded}
    for service in (cluster.url, cluster.data_center_url, cluster.servers()[0]["url"]):
        response = cluster.http.get(f"{service}/api/v1/stats/", headers=headers)
        assert response.headers["location"] == f"{scheme}://cdn.example/api/v1/stats"


def test_a_server_that_joins_later_is_filled(cluster):
    late = cluster.add_edge("edge-late", 2)
    wait_for(lambda: cluster.placement().get("edge-late/1") == ["0", "1"])
    late.process.terminate()
    wait_for(lambda: cluster.stats()["servers"] == 2)
    assert late.process.wait(10) == 0
