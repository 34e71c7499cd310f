"""`edgecdn up`, left alone while its processes die and its origin comes and goes."""

import contextlib
import json
import socket
import subprocess

import httpx
import psutil
import pytest

from cdn_core.protocol.tickets import ticket_in
from tests.clusters import command, wait_for
from tests.origins import Page, Site
from tests.ports import free_port


class Up:
    def __init__(self, process, errors):
        self.process, self._errors = process, errors
        self.first_line = process.stdout.readline()

    def told(self):
        return self._errors.read_text()

    def child(self, word):
        children = psutil.Process(self.process.pid).children()
        return next(each for each in children if word in " ".join(each.cmdline()))


@contextlib.contextmanager
def up(folder, *options):
    arguments = command("edgecdn", "up", "--port", 0, "--edge-processes", 1, *options)
    with (
        (folder / "errors").open("w") as errors,
        subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=errors, text=True) as process,
    ):
        try:
            yield Up(process, folder / "errors")
        finally:
            process.terminate()
    assert process.returncode == 0


def get(url):
    return httpx.get(url, trust_env=False, follow_redirects=True)


@pytest.fixture(scope="module")
def site():
    with Site() as site:
        site.pages["film"] = Page(b"film" * 1000)
        yield site


@pytest.fixture(scope="module")
def running(site, tmp_path_factory):
    options = "--origin", site.url, "--json", "--ticket-seconds", 0.7, "--viewer-port", 0
    with up(tmp_path_factory.mktemp("up"), *options) as launched:
        launched.facts = json.loads(launched.first_line)
        yield launched


def hit(running):
    url = running.facts["url"]
    if get(f"{url}/readyz").is_success:
        response = get(f"{url}/content/film")
        return response.headers.get("cache-status", "").startswith("edgecdn; hit") and response
    return None


def test_a_ticket_lasts_as_long_as_up_was_told(running):
    assert (running.facts["ready"], running.facts["origin_problem"]) == (True, None)
    assert ticket_in(str(wait_for(lambda: hit(running)).url)).lifetime == 700


@pytest.mark.parametrize(
    ("name", "word"),
    [
        ("edge-0", "edge-server"),
        ("redis", "valkey-server"),
        ("data-center", "edgecdn data-center"),
        ("coordinator", "edgecdn coordinator"),
    ],
)
def test_a_process_that_dies_comes_back_on_its_ports(running, site, name, word):
    def ports(process):
        return {c.laddr.port for c in process.net_connections() if c.status == psutil.CONN_LISTEN}

    def is_back():
        with contextlib.suppress(StopIteration, psutil.Error):
            return (again := running.child(word)).pid != victim.pid and ports(again) == before
        return False

    wait_for(lambda: hit(running))
    wait_for(lambda: get(f"{running.facts['url']}/api/v1/contents/film").json()["replicas"])
    before = ports(victim := running.child(word))
    victim.kill()
    wait_for(is_back, 60)
    assert f"{name} stopped, and restarts in 0.5 s: it was ended by signal 9" in running.told()
    assert wait_for(lambda: hit(running), 60).content == site.pages["film"].body
    assert len(site.gets("film")) == 1


def test_it_says_when_most_bytes_bypass_the_cache(running, site):
    site.pages["account"] = Page(bytes(1_000_000), {"Cache-Control": "private"})

    def advice():
        get(f"{running.facts['url']}/content/account")
        return get(f"{running.facts['url']}/api/v1/stats").json()["advice"]

    text = wait_for(advice, 60)
    wait_for(lambda: f"note: {text}" in running.told())


@pytest.mark.parametrize("as_json", [False, True])
def test_it_says_when_the_origin_cannot_be_reached_and_when_it_can(tmp_path, as_json):
    port = free_port()
    with up(
        tmp_path, "--origin", f"http://127.0.0.1:{port}/site/", *["--json"] * as_json
    ) as launched:
        if as_json:
            facts = json.loads(launched.first_line)
            assert facts["ready"] is False and facts["origin_problem"]
        else:
            assert "cannot reach the origin" in launched.first_line
            assert "ready" not in launched.first_line
        with socket.create_server(("127.0.0.1", port)):
            wait_for(lambda: "can be reached again" in launched.told())
        wait_for(lambda: "warning: the origin cannot be reached" in launched.told())
