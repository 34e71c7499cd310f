"""The operator's own edges get viewers only while their URLs lead to them."""

import contextlib
import hashlib
import socket
import subprocess

import psutil
import pytest

from cdn_core.web import trust_store
from cdn_core.web.certificate import Certificate
from edgecdn.live.processes import stop
from tests.clusters import STATIC, ask, metrics, running, wait_for
from tests.live.test_tls import CA, issue
from tests.ports import free_port
from tests.system.cable import Cable
from tests.volunteers import invite, is_routed

FLEET = [{"name": "box", "count": 1, "storage": "1 MB", "streams": 64}]
SCENARIO = STATIC | {"cluster.fleet": FLEET, "policy.placement": "uniform"}
SCENARIO |= {"catalog.contents": 2, "catalog.size": 10_000, "traffic.stream_rate": "100 MB/s"}


@pytest.fixture(scope="module")
def cluster():
    with running(SCENARIO) as cluster:
        yield cluster


@contextlib.contextmanager
def own_edge(cluster, name, *options):
    """An edge that is advertised at a cable. Yields the cable and the edge's own port."""
    port = free_port()
    with contextlib.closing(Cable(port)) as cable:
        child = cluster.add_edge(name, 1, "--advertise", cable.url, *options, port=port)
        try:
            yield cable, port
        finally:
            stop([child])
            del cluster.children[name]


def senders_of_views(cluster, count=40):
    """Every view must succeed."""
    digest, senders = cluster.call("/api/v1/contents/0")["digest"], set()
    for _ in range(count):
        response = cluster.get("/content/0")
        assert hashlib.sha256(response.content).hexdigest() == digest
        senders.add(response.headers.get("x-edge-server"))
    return senders


def wait_until_set_aside(cluster, name, port, why):
    wait_for(lambda: why in dict(cluster.call("/dashboard/data")["set_aside"]).get(name, ""), 40)
    assert not is_routed(cluster, name) and cluster.stats()["set_aside"] >= 1
    wait_for(lambda: why in ask(port, "/").text and why in cluster.children[name].log.read_text())
    assert ask(port, "/api/v1/stats").json()["standing"] == "set aside"


def wait_until_it_serves(cluster, name):
    wait_for(lambda: cluster.placement().get(f"{name}/0"), 40)
    wait_for(lambda: f"{name}/0" in senders_of_views(cluster, 10))
    wait_for(lambda: name not in dict(cluster.call("/dashboard/data")["set_aside"]))


def times_joined(cluster, name):
    events = cluster.events("coordinator")
    return sum(each["event"] == "joined" and each["node"] == name for each in events)


def port_of(url):
    return int(url.rpartition(":")[2])


@pytest.mark.parametrize(
    ("name", "wrong_port", "why"),
    [
        ("closed", lambda cluster: free_port(), "cannot be reached"),
        ("mistaken", lambda cluster: port_of(cluster.servers()[0]["url"]), "another edge, edge-0"),
        ("centered", lambda cluster: port_of(cluster.data_center_url), "answered 403"),
    ],
)
def test_an_edge_never_joins_until_its_url_leads_to_it(cluster, name, wrong_port, why):
    wrong = wrong_port(cluster)
    with own_edge(cluster, name) as (cable, port):
        cable.lead_to(wrong)
        wait_until_set_aside(cluster, name, port, why)
        assert senders_of_views(cluster) == {"edge-0/0"}
        assert times_joined(cluster, name) == 0
        cable.lead_to(port)
        wait_until_it_serves(cluster, name)


def test_an_edge_whose_url_goes_silent_is_set_aside_until_it_is_mended(cluster):
    with own_edge(cluster, "cut") as (cable, port):
        wait_until_it_serves(cluster, "cut")
        cable.cut()
        wait_until_set_aside(cluster, "cut", port, "no answer")
        assert senders_of_views(cluster) == {"edge-0/0"}
        cable.mend()
        wait_until_it_serves(cluster, "cut")


def test_an_edge_that_viewers_still_reach_is_not_blamed_for_failed_checks(cluster):
    """As under a flood, new connections fail while those that are open go on."""

    def has_excused_four():
        senders_of_views(cluster, 5)
        return metrics(cluster.port)[excused] >= before + 4

    excused = 'edgecdn_probes_total{outcome="no_verdict"}'
    with own_edge(cluster, "crowded") as (cable, _):
        wait_until_it_serves(cluster, "crowded")
        before = metrics(cluster.port)[excused]
        cable.lead_to(free_port())
        wait_for(has_excused_four, 40)
        assert is_routed(cluster, "crowded") and times_joined(cluster, "crowded") == 1


def test_a_flooded_edge_stays_in_routing(cluster):
    url = cluster.servers()[0]["url"]
    flood = "wrk", "-t1", "-c1000", "-d10s", f"{url}/content/0"
    subprocess.run(flood, check=True, capture_output=True)
    events = cluster.events("coordinator")
    assert not [e for e in events if "set aside" in e["event"] and e["node"] == "edge-0"]


def test_the_check_can_be_waived(cluster):
    with own_edge(cluster, "waived", "--no-address-check") as (cable, _):
        cable.cut()
        wait_for(lambda: cluster.placement().get("waived/0"))


def address_of_this_machine():
    found = [
        a for each in psutil.net_if_addrs().values() for a in each if a.family == socket.AF_INET
    ]
    others = [each.address for each in found if not each.address.startswith("127.")]
    return others[0] if others else pytest.skip("this machine has only loopback")


def test_a_port_published_on_another_loopback_is_not_checked():
    with running(SCENARIO, host=address_of_this_machine()) as cluster:
        cluster.add_edge("edge-published", 1, "--advertise", f"http://127.0.0.1:{free_port()}")
        wait_for(lambda: is_routed(cluster, "edge-published"))


def test_an_https_cluster_refuses_an_http_edge(tmp_path, monkeypatch):
    CA.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setattr(trust_store, "private", None)
    trust_store.trust(tmp_path / "ca.pem")
    with running(SCENARIO, certificate=Certificate(*issue(tmp_path, "127.0.0.1"))) as cluster:
        with pytest.raises(OSError, match="needs an https:// address"):
            invite(cluster, "ann", f"http://127.0.0.1:{free_port()}")
        del cluster._environment["EDGECDN_TLS_CERT"], cluster._environment["EDGECDN_TLS_KEY"]
        plain = cluster.add_edge("edge-plain", 1)
        assert plain.process.wait(30) == 2
        assert plain.last_words().endswith("give --tls-cert, or --advertise a TLS proxy")
        assert times_joined(cluster, "edge-plain") == 0
