"""What a key is good for. Probes, caps and restarts take longer, and are in tests/system."""

import contextlib
import hashlib
import json

import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from cdn_core.protocol.cluster_token import bearer
from cdn_core.protocol.edge_link import PROTOCOL
from cdn_core.protocol.tickets import Signer, ticket_in
from tests.clusters import STATIC, TOKEN, running, wait_for
from tests.compatibility.commands import output
from tests.volunteers import Front, invite, is_routed, listed, volunteer

SMALL = STATIC | {"cluster.servers": 1, "cluster.slots": 2, "catalog.contents": 2}
SMALL |= {"traffic.service_seconds": 0.02, "policy.placement": "uniform"}


@pytest.fixture(scope="module")
def cluster():
    with running(SMALL) as cluster:
        yield cluster


class Stranger:
    """A link over which a test says what it likes."""

    def __init__(self, socket):
        self.socket, self._unread = socket, []

    def say(self, *messages):
        self.socket.send(json.dumps(messages).encode())

    def hear(self, kind):
        while True:
            self._unread = self._unread or json.loads(self.socket.recv(10))
            if (message := self._unread.pop(0))["kind"] == kind:
                return message


@contextlib.contextmanager
def stranger(cluster, name, limits=None, **hello):
    """Its address takes connections and never answers, so no probe ends within a test."""
    with Front(0) as front:
        front.shutdown()
        key = invite(cluster, name, front.url, **limits or {})
        url = cluster.url.replace("http", "ws") + "/internal/link"
        with connect(url, additional_headers=bearer(key), proxy=None) as socket:
            link = Stranger(socket)
            link.address = front.url
            usual = {"protocol": PROTOCOL, "node": name, "url": front.url, "session": "ab"}
            link.say({"kind": "hello", **usual, "now": 0, "inventories": [{}], **hello})
            yield link
    wait_for(lambda: not is_routed(cluster, name))


def ticket_for(cluster, address):
    def ask():
        url = cluster.redirect_for(0)
        return url if url.startswith(address + "/") else cluster.get(url).is_error

    return wait_for(ask)


def test_an_edge_serves_with_its_key_alone_until_it_is_revoked(cluster, monkeypatch):
    monkeypatch.setenv("EDGECDN_TOKEN", TOKEN)
    with volunteer(cluster, "ann") as ann:
        ann.wait_until_filled()
        url = ticket_for(cluster, f"http://127.0.0.1:{ann.port}")
        digest = hashlib.sha256(cluster.get(url).content).hexdigest()
        assert digest == cluster.call("/api/v1/contents/0")["digest"]
        assert not list(ann.home.rglob("token"))

        for holder in (cluster.servers()[0]["url"], cluster.data_center_url):
            forged = Signer(ann.key).sign(ticket_in(url)[:-1], "0")
            assert cluster.http.get(f"{holder}/content/0?ticket={forged}").status_code == 403
        for method, route in [
            ("PUT", "/api/v1/policy"),
            ("POST", "/api/v1/purge"),
            ("POST", "/api/v1/catalog/reload"),
            ("GET", "/api/v1/invitations"),
            ("POST", "/api/v1/invitations"),
            ("DELETE", "/api/v1/invitations/ann"),
            ("GET", f"{cluster.data_center_url}/internal/catalog"),
            ("POST", f"{cluster.data_center_url}/internal/status"),
        ]:
            answer = cluster.http.request(method, route, json={}, headers=bearer(ann.key))
            assert answer.status_code == 401, route

        output("edgecdn", "revoke", "ann", "--url", cluster.url)
        assert not is_routed(cluster, "ann")
        ann.wait_until("revoked")
        listing = output("edgecdn", "invitations", "--url", cluster.url, "--json")
        assert json.loads(listing)["invitations"][0]["standing"] == "revoked"
        assert "withdrawn its invitation" in ann.page()
        logs = [path.read_text() for path in cluster.folder.glob("*.log")]
        assert not any(ann.key[-32:] in text for text in (listing, ann.page(), *logs))


def test_an_edge_may_ask_for_routes_only_in_proportion_to_its_streams(cluster):
    key = invite(cluster, "asker", "http://asker.example", streams=2)
    asked = {"url": cluster.redirect_for(0), "failed": ["0"]}
    answers = [
        cluster.http.post("/internal/reroute", json=asked, headers=bearer(key)) for _ in range(9)
    ]
    assert [each.status_code for each in (*answers[:2], answers[-1])] == [200, 200, 401]
    cluster.wait_until_idle()


def test_a_name_or_an_address_that_is_taken_cannot_be_invited(cluster):
    invite(cluster, "first", "http://first.example")
    for name, address, why in [
        ("edge-0", "http://free.example", "has the token"),
        ("second", cluster.servers()[0]["url"], "address of edge-0"),
        ("second", cluster.data_center_url, "address of the data center"),
        ("second", "FIRST.example:80/", "address of first"),
        ("second", "http://0.0.0.0:8100", "viewers can reach"),
        ("second", "http://a.example/b?c", "viewers can reach"),
        ("a/b", "http://free.example", "name"),
    ]:
        with pytest.raises(OSError, match=why):
            invite(cluster, name, address)


def test_a_hello_cannot_take_another_name_or_address_and_a_new_key_voids_the_old(cluster):
    [own] = cluster.servers()
    with stranger(cluster, "bob", node="edge-0", url=own["url"]) as link:
        link.hear("welcome")
        urls = {each["name"]: each["url"] for each in cluster.servers()}
        assert urls == {"edge-0/0": own["url"], "bob/0": link.address}
        invite(cluster, "bob", link.address)
        assert "replaced its key" in link.hear("dismissal")["why"]


@pytest.mark.parametrize("hello", [{"inventories": [{}] * 5}, {"offer": {"parts": 1}}])
def test_an_offer_beyond_the_invitation_is_refused(cluster, hello):
    with (
        stranger(cluster, "greedy", {"streams": 4}, **hello) as link,
        pytest.raises(ConnectionClosed, match="--servers"),
    ):
        link.hear("welcome")


def test_reports_count_for_no_more_than_was_given(cluster):
    content = cluster.call("/api/v1/contents/0")
    held = [{"0": content["digest"][:12]}] * 4
    services = [{"server": 0, "serial": 2**52, "content": None}]
    with stranger(cluster, "boastful", inventories=held, services=services) as link:
        link.hear("welcome")
        wait_for(lambda: cluster.stats()["filling"])
        serial = ticket_in(ticket_for(cluster, link.address)).serial
        before = cluster.stats()
        served = {"outcome": "served", "sent_bytes": 10**15, "planned_seconds": 1e9}
        link.say(
            *[{"kind": "copied", "server": 0, "content": "0", "arrived": False}] * 10,
            {"kind": "dropped", "server": 0, "content": "0"},
            *[{"kind": "released", "serial": serial, **served}] * 2,
        )
        wait_for(lambda: cluster.stats()["classes"][0]["bytes"] > before["classes"][0]["bytes"])
        after = cluster.stats()
        assert all(after[key] == before[key] for key in ("bytes", "origin_bytes", "failed_copies"))
        assert after["mean_service_seconds"] < 10 and cluster.placement()["boastful/0"] == ["0"]
    assert ticket_in(cluster.redirect_for(0)).serial < 2**52


@pytest.mark.parametrize(
    ("messages", "times", "why"),
    [
        ([{"kind": "released", "serial": 7, "outcome": "served"}] * 500, 5, "answer nothing"),
        ([], 2500, "answer nothing"),
        ([{"kind": "dropped", "server": 0, "content": "x" * 2**20}], 1, "too long"),
        ([{"kind": "pong", "ping_sent": 0, "now": float("nan"), "busy": []}], 1, "protocol"),
    ],
)
def test_an_unruly_edge_is_set_aside(cluster, messages, times, why):
    name, before = f"unruly-{times}-{why[:3]}", cluster.stats()["set_aside"]
    with stranger(cluster, name) as link:
        link.hear("welcome")
        with contextlib.suppress(ConnectionClosed):
            for _ in range(times):
                link.say(*messages)
        assert why in link.hear("dismissal")["why"]
    assert listed(cluster, name)["standing"] == "set aside"
    assert cluster.stats()["set_aside"] == before + 1 and cluster.get("/content/1").is_success
