"""A cluster with viewers in three network namespaces, which it knows only by their own addresses.

A service listens on one family of addresses, so there is an IPv4 cluster and an IPv6 cluster.
"""

import contextlib
import hashlib
import json
import socket
import subprocess

import httpx
import numpy as np
import pytest

import edgecdn
from cdn_core.workload.demand import load_demand
from edgecdn.simulator.simulation import Simulation
from tests.clusters import command, running, wait_for
from tests.system.namespaces import Namespace, joined

SHARES = {"north": 0.5, "south": 0.3, "west": 0.2}
FAMILIES = {"IPv4": ("198.18.{}.{}", 24, 16), "IPv6": ("2001:db8:{}::{}", 48, 32)}
"""An address by its network and its host, and the prefixes of a zone and of the whole switch."""
SIZE, SERVICE_SECONDS, SECONDS = 20_000, 0.4, 20
SIMULATED_RUNS, DEVIATIONS = 40, 4
KEYS = {
    "cluster.fleet": [
        {"name": name, "zone": name, "count": 2, "storage": 20 * SIZE, "streams": 16}
        for name in SHARES
    ],
    "cluster.cross_zone_cost": 0.5,
    "catalog.contents": 100,
    "catalog.size": SIZE,
    "traffic.stream_rate": f"{SIZE / SERVICE_SECONDS:.0f} B/s",
    "traffic.load": 0.4,
    "traffic.zipf": 1.0,
    "policy": {"placement": "empty", "preset": "recommended"},
}
"""The load is 96 requests a second, which a busy machine can still send on time."""


def address_of(family, zone):
    """The cluster's own host is in no zone."""
    return FAMILIES[family][0].format([None, *SHARES].index(zone), 77)


def has_ipv6():
    with contextlib.suppress(OSError), socket.socket(socket.AF_INET6) as probe:
        probe.bind(("::1", 0))
        return True
    return False


@pytest.fixture(scope="module")
def hosts():
    """The viewers' hosts by their zones. The test itself runs on the cluster's host."""
    hosts = {zone: Namespace(zone or "cluster") for zone in (None, *SHARES)}
    families = list(FAMILIES)[: 1 + has_ipv6()]
    addresses = {
        host: [f"{address_of(family, zone)}/{FAMILIES[family][2]}" for family in families]
        for zone, host in hosts.items()
    }
    with joined(addresses), hosts.pop(None).entered():
        yield hosts


def started(family, exclusive=None):
    spelling, prefix, _ = FAMILIES[family]
    zones = [
        {"name": name, "share": share, "exclusive": name == exclusive}
        | {"networks": [f"{spelling.format(number, 0)}/{prefix}"]}
        for number, (name, share) in enumerate(SHARES.items(), start=1)
    ]
    return running(KEYS | {"cluster.zones": zones}, host=address_of(family, None))


def play(cluster, hosts, seconds):
    """Run a loadgen in each of these zones, all at once, and return their reports."""
    with contextlib.ExitStack() as processes:
        senders = {}
        for zone, host in hosts.items():
            options = "--url", cluster.url, "--duration", seconds, "--zone", zone, "--json"
            with host.entered():
                sender = subprocess.Popen(command("loadgen", *options), stdout=subprocess.PIPE)
            senders[zone] = processes.enter_context(sender)
        reports = {zone: json.load(sender.stdout) for zone, sender in senders.items()}
    for report in reports.values():
        assert report["edge"] + report["data_center"] == report["sent"] > 0, report["warnings"]
    return reports


def simulated(scenario, run):
    """The requests, and the local share and the cost. Run 0 has the requests that loadgen sends."""
    simulation = Simulation(scenario, load_demand(scenario), run)
    simulation.advance(SECONDS / SERVICE_SECONDS)
    totals, (asked, local, _) = simulation.totals(), simulation.zone_totals().sum(axis=0)
    cost = totals.origin_bytes + scenario.cluster.cross_zone_cost * totals.cross_zone_bytes
    return totals.requests, np.array([local, cost]) / asked


def zones_by_server(cluster):
    return {server["name"]: server["zone"] for server in cluster.servers()}


def by_name(stats):
    return {zone["name"]: zone for zone in stats["zones"]}


@pytest.fixture(scope="module")
def cluster(hosts):
    with started("IPv4") as cluster:
        cluster.reports = play(cluster, hosts, SECONDS)
        cluster.wait_until_idle()
        cluster.measured = cluster.stats()
        yield cluster


def test_each_viewer_is_counted_in_the_zone_of_its_address(cluster):
    counted = {name: zone["bytes"] for name, zone in by_name(cluster.measured).items()}
    assert counted == {zone: report["bytes"] for zone, report in cluster.reports.items()}
    costs = sum(report["cost"] * report["bytes"] for report in cluster.reports.values())
    assert costs / cluster.measured["bytes"] == pytest.approx(cluster.measured["cost"], abs=0.01)


def test_local_share_and_cost_are_the_simulators(cluster):
    stats, scenario = cluster.measured, cluster.scenario
    live = np.array([stats["local_share"], stats["cost"]])
    requests, expected = simulated(scenario, 0)
    _, blind = simulated(edgecdn.load_scenario(scenario, {"policy.zoning": "blind"}), 0)
    # The live run has the same requests, but its own ties, and the zones begin a moment apart.
    # That changes less than drawing all the requests anew does.
    others = [simulated(scenario, run)[1] for run in range(1, SIMULATED_RUNS)]
    tolerance = DEVIATIONS * np.std(others, axis=0)
    print(f"local share and cost of {requests} requests: live {live.round(3)},")
    print(f"simulated {expected.round(3)} ± {tolerance.round(3)}, blind {blind.round(3)}")
    assert stats["requests"] == requests
    assert (abs(live - expected) < tolerance).all()
    assert (abs(blind - expected) > 2 * tolerance).all()


def test_a_zone_whose_edges_are_all_killed_is_served_by_the_others(cluster, hosts):
    for server, zone in zones_by_server(cluster).items():
        if zone == "west":
            cluster.children[server.partition("/")[0]].process.kill()
    wait_for(lambda: by_name(cluster.stats())["west"]["servers"] == 0)
    (report,) = play(cluster, {"west": hosts["west"]}, 3).values()
    print(f"without its edges, west's byte offload is {report['byte_offload']:.3f}")
    assert report["local_share"] == 0 and report["byte_offload"] > 0.6
    assert {flow["source"] for flow in report["zone_flows"]} == {"north", "south"}


@pytest.fixture(params=FAMILIES)
def exclusive(request, hosts):
    """A cluster in which north is exclusive."""
    if request.param == "IPv6" and not has_ipv6():
        pytest.skip("this machine has no IPv6")
    with started(request.param, exclusive="north") as cluster:
        cluster.insider = address_of(request.param, "north")
        yield cluster


def test_an_outsider_gets_the_bytes_elsewhere_even_with_an_insiders_url(exclusive, hosts):
    cluster, path = exclusive, "/content/0"
    inside = tuple({each["url"] for each in cluster.servers() if each["zone"] == "north"})

    def get(zone, url, follow=True, **headers):
        with hosts[zone].entered(), httpx.Client(base_url=cluster.url, trust_env=False) as http:
            return http.get(url, follow_redirects=follow, headers=headers, timeout=10)

    def sent_from_inside():
        cluster.wait_until_idle()
        return sum(cluster.call("/api/v1/stats", url=url)["sent_bytes"] for url in inside)

    wait_for(lambda: "fwd=" not in get("north", path).headers["cache-status"])
    hit = get("north", path)
    body, used = hit.content, str(hit.url)
    assert hashlib.sha256(body).hexdigest() == cluster.call("/api/v1/contents/0")["digest"]
    sent, asked = sent_from_inside(), 0
    for headers in ({}, {"X-Forwarded-For": cluster.insider}):
        unused = get("north", path, follow=False).headers["location"]
        assert used.startswith(inside) and unused.startswith(inside)
        for url in (unused, used, used.partition("?")[0], path, "/relay/0"):
            assert get("south", url, **headers).content == body
        assert get("south", used, Range="bytes=5-104", **headers).content == body[5:105]
        assert get("south", "/zone", **headers).json() == {"zone": "south"}
        asked += 5 * SIZE + 100

    assert sent_from_inside() == sent
    zones = by_name(cluster.stats())
    assert (zones["north"]["bytes_out"], zones["south"]["bytes"]) == (0, asked)
    assert get("north", used).content == body and sent_from_inside() == sent + SIZE
