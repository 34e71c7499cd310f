"""`edgecdn get` against a real cluster, whose edges die, freeze and lie."""

import json
import random
import signal
import subprocess

import pytest

from tests.clusters import command, run, wait_for
from tests.origins import Page, Site, caching
from tests.system.test_preload import preloaded
from tests.volunteers import is_routed, volunteer

SLICE = 500_000
HOMES = [{"name": "home", "count": 4, "storage": "50 MB", "upload": "1 MB/s"}]
KEYS = {"cluster.fleet": HOMES, "catalog.slice_size": SLICE, "traffic.stream_rate": "100 kB/s"}
BODY = random.Random(0).randbytes(12 * SLICE + 7)


@pytest.fixture(scope="module")
def site():
    with Site() as site:
        site.pages |= {name: Page(BODY) for name in ("cold", "warm", "invited")}
        yield site


@pytest.fixture(scope="module")
def cluster(site):
    with caching(site.url, KEYS, edge_processes=4, viewer_port=0) as cluster:
        preloaded(cluster, "warm", pin=True)
        yield cluster


def got(url, file, body=BODY):
    done = run("edgecdn", "get", url, "-o", file, "--json")
    assert done.returncode == 0, done.stderr
    assert file.read_bytes() == body
    return json.loads(done.stdout)


def begun(cluster, file):
    """A download of which some slices are done, and some under way."""
    arguments = "get", f"{cluster.url}/content/warm", "-o", file, "--parallel", 4, "--json"
    process = subprocess.Popen(command("edgecdn", *arguments), stdout=subprocess.PIPE)
    wait_for(lambda: "true" in file.with_suffix(".edgecdn-state").read_text())
    return process


def test_a_cold_content_is_checked_and_read_from_the_origin_once(cluster, site, tmp_path):
    result = got(f"{cluster.url}/content/cold", tmp_path / "file")
    assert (result["checked"], result["slices"]) == (True, 13)
    assert site.cost("cold")[1] == len(BODY)


def test_the_viewer_port_leads_to_every_holder(cluster, tmp_path):
    result = got(f"{cluster.viewer_url}/warm", tmp_path / "file")
    assert (result["checked"], result["edges"], result["edge_bytes"]) == (True, 4, len(BODY))


@pytest.mark.parametrize(("rule", "is_checked"), [("max-age=60", True), ("no-store", False)])
def test_a_whole_content_is_checked_if_it_is_stored(cluster, site, tmp_path, rule, is_checked):
    site.pages[rule] = Page(BODY[:1000], {"Cache-Control": rule, "Content-Type": "text/html"})
    result = got(f"{cluster.url}/content/{rule}", tmp_path / "file", BODY[:1000])
    assert result["checked"] == is_checked
    result = got(f"{cluster.viewer_url}/{rule}", tmp_path / "page", BODY[:1000])
    assert result["checked"] == is_checked


def test_a_killed_download_resumes(cluster, tmp_path):
    with begun(cluster, file := tmp_path / "file") as process:
        process.kill()
    assert not file.exists()
    result = got(f"{cluster.url}/content/warm", file)
    assert result["checked"] and SLICE <= result["resumed_bytes"] < len(BODY)
    assert list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_an_edge_that_fails_midway_is_replaced(cluster, tmp_path, how):
    edge = cluster.children["edge-1"]
    with begun(cluster, file := tmp_path / "file") as process:
        edge.process.send_signal(how)
        result = json.loads(process.communicate(timeout=60)[0])
    assert file.read_bytes() == BODY and result["checked"]
    edge.process.kill()
    edge.process.wait()
    wait_for(lambda: len(cluster.servers()) == 3)
    edge.start()
    wait_for(lambda: len(cluster.servers()) == 4)


def test_an_edge_that_lies_is_caught(cluster, tmp_path):
    with volunteer(cluster, "liar", is_fronted=True) as edge:
        wait_for(lambda: is_routed(cluster, "liar"))
        preloaded(cluster, "invited", pin=True)
        # It tells the truth to the probes, which would otherwise set it aside.
        edge.front.alter = lambda body, offset: (
            body[::-1] if edge.front.seen[-1][1]["User-Agent"] == "edgecdn-get" else body
        )
        result = got(f"{cluster.url}/content/invited", tmp_path / "file")
    assert result["checked"] and result["retries"]["wrong"] >= 1
