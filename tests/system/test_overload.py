"""A whole cluster under a flood, and under a low open-file limit. The floods need wrk."""

import asyncio
import random
import subprocess
from collections import Counter

import aiohttp
import pytest

from cdn_core.scenario.file import load_scenario
from cdn_core.web.open_file_limit import raise_file_limit
from tests.clusters import TOKEN, Cluster, wait_for
from tests.origins import FLEET, Page, Site, caching, warm

SMALL, LARGE = random.Random(1).randbytes(20_000), random.Random(2).randbytes(3_000_000)


def troubles(cluster):
    """What the coordinator has logged about losing an edge or its lock."""
    events = cluster.events("coordinator")
    return [each for each in events if each["event"] == "left" or each["level"] != "info"]


@pytest.mark.parametrize("route", ["/content", "/relay", "an edge"])
def test_a_flood_costs_the_leader_neither_its_lock_nor_its_edges(route):
    raise_file_limit()
    with Site() as site, caching(site.url, ticket_seconds=2) as cluster:
        site.pages["a"] = Page(SMALL)
        warm(cluster, "a")
        base = cluster.url + route if route[0] == "/" else cluster.servers()[0]["url"] + "/content"
        before = troubles(cluster)
        command = ["wrk", "-t1", "-c3000", "-d6", f"{base}/a"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as wrk:
            while wrk.poll() is None:
                assert cluster.http.get("/readyz").status_code == 200
        assert wrk.returncode == 0
        assert warm(cluster, "a").content == SMALL
        assert troubles(cluster) == before
        assert len(site.gets("a")) == 1
        assert cluster.center()["origin_bytes"] == len(SMALL)


class LimitedCluster(Cluster):
    def _spawn(self, name, command, *others, **options):
        if name != "redis":
            command = ["sh", "-c", 'ulimit -n 256 && exec "$@"', "sh", *command]
        return super()._spawn(name, command, *others, **options)


async def view_at_once(url, count, expected):
    """Every viewer has its own connections, and keeps them until all have finished."""

    async def view(session):
        async with session.get(url) as response:
            await asyncio.sleep(0.1)  # Meanwhile the socket fills up.
            return response.status, await response.read() == expected

    connector = aiohttp.TCPConnector(limit=0)
    async with aiohttp.ClientSession(connector=connector, requote_redirect_url=False) as session:
        return Counter(await asyncio.gather(*(view(session) for _ in range(count))))


def test_with_256_open_files_hundreds_of_viewers_all_get_their_hits():
    raise_file_limit()
    with Site() as site:
        scenario = load_scenario("demo", {"catalog.origin": site.url, "cluster.fleet": FLEET})
        with LimitedCluster(scenario, TOKEN) as cluster:
            cluster.wait_until_ready()
            for name, body in {"small": SMALL, "large": LARGE}.items():
                site.pages[name] = Page(body)
                warm(cluster, name)
                for route in ("content", "relay"):
                    outcomes = asyncio.run(view_at_once(f"{cluster.url}/{route}/{name}", 400, body))
                    assert (route, name, outcomes) == (route, name, {(200, True): 400})
                assert len(site.gets(name)) == 1
            wait_for(lambda: cluster.center()["origin_bytes"] == len(SMALL) + len(LARGE))
            for name in ("coordinator", "data-center", "edge-0"):
                log = cluster.children[name].log.read_text()
                assert "the open-file limit is low" in log
                assert "Too many open files" not in log
