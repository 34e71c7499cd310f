"""Real clients, and slow ones, through a cluster with its usual limits, in front of nginx."""

import random
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import edgecdn
from benchmarks.nginx import file_server, nginx
from cdn_core.workload.demand import load_demand
from edgecdn.simulator.simulation import Simulation
from tests.clusters import running, wait_for
from tests.origins import stored, warm
from tests.system.apt import PACKAGES, apt_get, build_repository, set_up_apt
from tests.viewers import opened, read_slowly

FILM = random.Random(1).randbytes(40_000_000)
CLIP = FILM[:2_000_000]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    build_repository(folder)
    for name, body in {"film": FILM, "cold-film": FILM, "clip": CLIP}.items():
        (folder / name).write_bytes(body)
    with file_server(folder) as origin, running({"catalog.origin": origin.url}) as cluster:
        cluster.site = folder
        warm(cluster, "film"), warm(cluster, "clip")
        yield cluster


@pytest.mark.parametrize("route", ["content", "relay"])
def test_apt_fetches_fifty_packages_cold_and_stored(cluster, route, tmp_path):
    """At this rate, most redirects wait in apt's queue for longer than their tickets last."""
    archives = set_up_apt(tmp_path, f"{cluster.url}/{route} stable main")
    expected = sorted(path.read_bytes() for path in (cluster.site / "pool").iterdir())
    apt_get(tmp_path, "update")
    before = cluster.stats()["unclaimed_tickets"]
    for _ in ("cold", "stored"):
        apt_get(
            tmp_path, "-oAcquire::http::Dl-Limit=1500", "--download-only", "install", PACKAGES[0]
        )
        assert sorted(path.read_bytes() for path in archives.glob("*.deb")) == expected
        apt_get(tmp_path, "clean")
    assert len(expected) == 50
    assert route == "relay" or cluster.stats()["unclaimed_tickets"] > before


def waits_at_every_hop(url):
    with opened(url, hop_seconds=5) as response:
        return response.read()


def pauses_for_a_minute(url):
    with opened(url) as response:
        first = response.read(1_000_000)
        time.sleep(60)
        return first + response.read()


def reads_50_kb_a_second(url):
    with opened(url) as response:
        return read_slowly(response, 50_000, 60)


def limits_its_rate_with_curl(url):
    command = ["curl", "--noproxy", "*", "-fsSL", "--limit-rate", "50k", "--max-time", "90", url]
    return subprocess.check_output(command)


def test_slow_viewers_get_the_right_body_by_redirect_and_by_relay(cluster):
    """They all run at once, since each takes about a minute."""
    viewers = [(limits_its_rate_with_curl, "clip", CLIP)] + [
        (viewer, name, FILM)
        for viewer in (waits_at_every_hop, pauses_for_a_minute, reads_50_kb_a_second)
        for name in ("film", "cold-film")
    ]
    with ThreadPoolExecutor(2 * len(viewers)) as pool:
        views = {
            (viewer.__name__, route, name): (
                pool.submit(viewer, f"{cluster.url}/{route}/{name}"),
                body,
            )
            for viewer, name, body in viewers
            for route in ("content", "relay")
        }
    assert [
        key for key, (view, body) in views.items() if view.exception() or view.result() != body
    ] == []
    cluster.wait_until_idle()


def test_with_viewers_arriving_during_fills_live_losses_are_the_simulators(tmp_path):
    """A fill takes a second, as a service does, and most contents get several viewers meanwhile."""
    size, contents, seconds, rate = 400_000, 60, 12, 25
    rng = np.random.default_rng(1)
    times = np.sort(rng.uniform(0, seconds, seconds * rate))
    # Each content is wanted for about a second, beginning at its own time.
    names = ((times + rng.uniform(0, 1, len(times))) * contents / (seconds + 1)).astype(int)
    (site := tmp_path / "site").mkdir()
    for name in range(contents):
        (site / str(name)).write_bytes(random.Random(name).randbytes(size))
    rows = "".join(f"{at:.3f},{name},{size}\n" for at, name in zip(times, names, strict=True))
    (log := tmp_path / "log.csv").write_text(f"time,id,size\n{rows}")
    keys = {
        "cluster.fleet": [{"name": "edge", "count": 4, "storage": "20 MB", "streams": 64}],
        "traffic.stream_rate": size,
        "policy": {"placement": "empty", "eviction": "lru", "copy_source": "through"},
    }
    scenario = edgecdn.load_scenario(
        "demo", keys | {"traffic.trace": log, "traffic.replay": "real-time"}
    )
    simulated = []
    for run in range(50):
        simulation = Simulation(scenario, load_demand(scenario), run)
        simulation.advance(seconds + 2)
        simulated.append(round(simulation.totals().origin_bytes / size))

    def view(at, name):
        time.sleep(max(began + at - time.monotonic(), 0))
        with opened(f"{cluster.url}/content/{name}") as response:
            return response.read() == (site / str(name)).read_bytes()

    slowly = f"root {site}; expires 1h; sendfile off; output_buffers 1 32k; limit_rate {size // 2};"
    with nginx(slowly) as origin, running(keys | {"catalog.origin": origin.url}) as cluster:
        began = time.monotonic()
        with ThreadPoolExecutor(100) as pool:
            views = [pool.submit(view, *request) for request in zip(times, names, strict=True)]
            wait_for(
                lambda: any(s["incoming"] and s["busy_streams"] > 3 for s in cluster.servers())
            )
        assert all(each.result() for each in views)
        stats = cluster.stats()
        assert (stats["requests"], len(stored(cluster))) == (len(times), len(set(names)))
    assert min(simulated) <= stats["losses"] <= max(simulated) < len(times) / 4
