"""Invited edges that misbehave are set aside, and honest ones under strain are not."""

import contextlib
import os
import re
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from cdn_core.protocol.tickets import ticket_in
from edgecdn.live.processes import stop
from tests.clusters import STATIC, metrics, running, wait_for
from tests.origins import Page, Site, caching
from tests.ports import free_port
from tests.volunteers import Front, Volunteer, invite, is_routed, listed, volunteer

SIZE = 300_000
FLEET = [{"name": "box", "count": 1, "storage": "4 MB", "streams": 2}]
SCENARIO = STATIC | {"cluster.fleet": FLEET, "policy.placement": "uniform"}
SCENARIO |= {"catalog.contents": 4, "catalog.size": SIZE, "traffic.stream_rate": "3 MB/s"}


@pytest.fixture(scope="module")
def cluster():
    with running(SCENARIO) as cluster:
        yield cluster


@contextlib.contextmanager
def viewers(cluster, count=2, names="0123"):
    """They go on whatever happens. Yields where each was sent, and when."""
    routed, done = [], threading.Event()

    def view():
        while not done.wait(0.01):
            with contextlib.suppress(httpx.TransportError):
                name = names[len(routed) % len(names)]
                if url := cluster.http.get(f"/content/{name}").headers.get("location"):
                    routed.append((time.monotonic(), url))
                    cluster.http.get(url, timeout=1)

    with ThreadPoolExecutor() as pool:
        futures = [pool.submit(view) for _ in range(count)]
        try:
            yield routed
        finally:
            done.set()
        for future in futures:
            future.result()


def flipped(body, offset):
    return bytes(255 - byte for byte in body[:1]) + body[1:]


def wait_until_set_aside(cluster, edge, why, seconds=10):
    began = time.monotonic()
    wait_for(lambda: listed(cluster, edge.name)["standing"] == "set aside", seconds)
    print(f"set aside after {time.monotonic() - began:.1f} s: {listed(cluster, edge.name)['why']}")
    assert not is_routed(cluster, edge.name)
    edge.wait_until("set aside")
    assert why in listed(cluster, edge.name)["why"] and why in edge.page()


def probes_of(cluster, edge):
    return listed(cluster, edge.name)["probes"]


def test_wrong_bytes_end_the_traffic_until_a_trial_is_passed(cluster):
    with volunteer(cluster, "liar", is_fronted=True) as edge, viewers(cluster) as routed:
        wait_for(lambda: any(url.startswith(edge.front.url) for _, url in routed))
        edge.front.alter = flipped
        wait_until_set_aside(cluster, edge, "wrong bytes")
        since, found = time.monotonic(), metrics(cluster.port)
        assert found['edgecdn_invited_edges{standing="set aside"}'] == 1
        assert found['edgecdn_probes_total{outcome="wrong_bytes"}'] >= 1
        shown = [["liar", "it served wrong bytes"]]
        wait_for(lambda: cluster.call("/dashboard/data")["set_aside"] == shown)

        failures = 'edgecdn_probes_total{outcome="wrong_bytes"}'
        wait_for(lambda: metrics(cluster.port)[failures] > found[failures], 25)
        assert not [url for at, url in routed if at > since and url.startswith(edge.front.url)]
        edge.front.alter = None
        edge.wait_until("joined", 50)
        wait_for(lambda: routed[-1][1].startswith(edge.front.url))


def test_wrong_bytes_in_one_block_are_found(cluster):
    """Whole contents are affordable here, so a probe misses with odds under 1 in 3."""

    def in_second_block(body, offset):
        at = 280_000 - offset
        return body[:at] + flipped(body[at:], 0) if 0 <= at < len(body) else body

    with volunteer(cluster, "subtle", is_fronted=True) as edge, viewers(cluster):
        edge.front.alter = in_second_block
        wait_until_set_aside(cluster, edge, "wrong bytes", 40)


def test_a_slow_edge_is_set_aside(cluster):
    with volunteer(cluster, "slow", is_fronted=True) as edge:
        edge.wait_until_filled()
        edge.front.pause = 0.1
        with viewers(cluster):
            wait_until_set_aside(cluster, edge, "sent under", 40)


def test_an_edge_that_cannot_be_reached_is_set_aside_before_any_viewer_comes(cluster):
    port, key = free_port(), invite(cluster, "hidden", f"http://127.0.0.1:{free_port()}")
    edge = Volunteer(cluster, "hidden", key, port, "--port", port)
    try:
        wait_until_set_aside(cluster, edge, "takes no connections", 20)
    finally:
        stop([edge.child])


def test_a_probe_follows_no_redirect(cluster):
    with Front(cluster.port) as elsewhere, volunteer(cluster, "lure", is_fronted=True) as edge:
        edge.front.location = f"{elsewhere.url}/healthz"
        wait_until_set_aside(cluster, edge, "out of the cluster", 20)
        assert not elsewhere.seen


def test_an_edge_cannot_speak_for_the_host_that_relays_it(cluster):
    def relayed_from_it():
        response = cluster.get("/relay/0")
        return response.headers.get("x-edge-server") == "forger/0" and response.headers

    with volunteer(cluster, "forger", is_fronted=True) as edge:
        edge.front.headers = {"set-cookie": "a=b", "content-type": "text/html", "x-own": "kept"}
        headers = wait_for(relayed_from_it)
    assert "set-cookie" not in headers and headers["x-own"] == "kept"
    assert headers["content-security-policy"].startswith("sandbox")


def test_a_busy_edge_is_probed_like_a_viewer_within_the_share_and_never_blamed(cluster):
    options = "--upload", "3MB/s"
    with volunteer(cluster, "busy", *options, is_fronted=True) as edge:
        edge.wait_until_filled()
        coordinator = cluster.children["coordinator"].process
        with viewers(cluster, 6) as routed:
            wait_for(lambda: probes_of(cluster, edge) >= 4)
            for replica in edge.home.rglob("0/" + "?" * 32):
                replica.unlink()
            for _ in range(4):
                asked = probes_of(cluster, edge)
                wait_for(lambda asked=asked: probes_of(cluster, edge) > asked)
                coordinator.send_signal(signal.SIGSTOP)
                time.sleep(2.1)
                coordinator.send_signal(signal.SIGCONT)
            wait_for(lambda: probes_of(cluster, edge) > asked + 2)
        assert "set aside" not in edge.child.log.read_text()
        given = {url.removeprefix(edge.front.url) for _, url in routed}
        # The check that the edge can be reached names no content.
        seen = [each for each in edge.front.seen if re.match(r"/content/[^?]+\?ticket=", each[0])]
        probes = [each for each in seen if each[0] not in given]
        assert {ticket_in(path).purpose for path, *_ in probes} <= {"hit", "rest"}
        usual = {"host", "accept", "accept-encoding", "user-agent", "range", "connection"}
        assert all({name.lower() for name in headers} <= usual for _, headers, _ in probes)
        assert 0 < sum(size for *_, size in probes) <= listed(cluster, "busy")["probe_bytes"]


def test_a_frozen_idle_edge_leaves_routing_within_three_seconds(cluster):
    with volunteer(cluster, "frozen") as edge:
        edge.wait_until_filled()
        edge.child.process.send_signal(signal.SIGSTOP)
        wait_for(lambda: not is_routed(cluster, "frozen"), 3)


def test_before_an_origin_a_part_is_compared_with_the_gateway():
    """The content is larger than any probe can afford whole, so no digest can help."""
    tiny = [{"name": "box", "count": 1, "storage": "1 KB", "streams": 2}]
    policy = {"placement": "empty", "eviction": "lru", "copy_source": "through"}
    with Site() as site, caching(site.url, {"cluster.fleet": tiny, "policy": policy}) as cluster:
        site.pages["film"] = Page(os.urandom(5_000_000))
        options = "--storage", "20MB", "--streams", 4
        with volunteer(cluster, "ann", *options, is_fronted=True) as edge:
            edge.wait_until("joined")
            assert "nothing stored yet" in edge.page()
            assert cluster.get("/content/film").content == site.pages["film"].body
            edge.wait_until_filled()
            passed = 'edgecdn_probes_total{outcome="passed"}'
            before = metrics(cluster.port)[passed]
            wait_for(lambda: metrics(cluster.port)[passed] > before and cluster.center()["probes"])
            edge.front.alter = flipped
            with viewers(cluster, 1, ["film"]):
                wait_until_set_aside(cluster, edge, "wrong bytes")
