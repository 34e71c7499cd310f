"""Real clusters for tests to talk to."""

import contextlib
import json
import subprocess
import sys
import time

import httpx
import redis

from cdn_core.protocol.cluster_token import bearer
from cdn_core.scenario.file import load_scenario
from cdn_core.web.trust_store import client_context
from edgecdn.live.cluster import LocalCluster

KEY = "edgecdn:default:"
TOKEN = "a token for tests"
STATIC = {"policy.eviction": "none", "policy.virtual_losses": False}


class Cluster(LocalCluster):
    def __enter__(self):
        super().__enter__()
        self.http = httpx.Client(
            base_url=self.url, trust_env=False, timeout=10, verify=client_context()
        )
        return self

    def __exit__(self, *error):
        self.http.close()
        super().__exit__(*error)

    def get(self, path, **options):
        return self.http.get(path, follow_redirects=True, **options)

    def stats(self):
        return self.call("/api/v1/stats")

    def servers(self):
        return self.call("/api/v1/servers?limit=1000")["items"]

    def placement(self):
        return {server["name"]: sorted(server["contents"]) for server in self.servers()}

    def saved_placement(self):
        """As Redis has it, for the servers that store anything."""
        with redis.Redis.from_url(self.redis_url, decode_responses=True) as store:
            members = [each.split(" ", 1) for each in store.zrange(f"{KEY}replicas", 0, -1)]
        return {name: [c for each, c in members if each == name] for name, _ in members}

    def center(self):
        return self.call("/api/v1/stats", url=self.data_center_url)

    def lrl(self):
        return [entry["id"] for entry in self.call("/api/v1/lrl?limit=1000")["items"]]

    def put_policy(self, **changes):
        return self.http.put("/api/v1/policy", json=changes, headers=bearer(TOKEN))

    def redirect_for(self, content):
        response = self.http.get(f"/content/{content}")
        assert response.status_code == 307
        return response.headers["location"]

    def send(self, seconds, *options):
        """A loadgen process, once its requests are arriving."""
        before = self.stats()["requests"]
        arguments = command("loadgen", "--url", self.url, "--duration", seconds, "--json", *options)
        process = subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        wait_for(lambda: self.stats()["requests"] > before + 20, 60)
        return process

    def wait_until_idle(self):
        wait_for(lambda: self.stats()["busy_streams"] == 0)

    def events(self, child):
        lines = self.children[child].log.read_text().splitlines()
        return [json.loads(line) for line in lines]


@contextlib.contextmanager
def running(overrides=None, scenario="demo", **options):
    with Cluster(load_scenario(scenario, overrides), TOKEN, **options) as cluster:
        cluster.wait_until_ready()
        yield cluster


def ask(port, path):
    return httpx.get(f"http://127.0.0.1:{port}{path}", trust_env=False)


def metrics(port):
    lines = ask(port, "/metrics").text.splitlines()
    pairs = (line.rsplit(" ", 1) for line in lines if line.startswith("edgecdn_"))
    return {name: float(value) for name, value in pairs}


def wait_for(condition, seconds=20):
    """The first truthy value of `condition`. A service that is not up yet counts as false."""
    deadline = time.monotonic() + seconds
    while True:
        with contextlib.suppress(OSError, httpx.TransportError):
            if value := condition():
                return value
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.03)


def command(module, *arguments):
    return [sys.executable, "-m", module, *map(str, arguments)]


def run(module, *arguments, timeout=900, **options):
    return subprocess.run(
        command(module, *arguments), capture_output=True, text=True, timeout=timeout, **options
    )


def loadgen(url, seconds, *arguments):
    done = run("loadgen", "--url", url, "--duration", seconds, "--json", *arguments)
    assert done.stdout, done.stderr
    return json.loads(done.stdout)
