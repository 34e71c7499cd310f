"""A cluster in front of an origin, with invited edges: what it stores, and what it answers.

The origin is addressed as a bucket. Stored contents belong to their origin's URL, and a bucket's
URL stays the same on whichever port the test's server listens.
"""

import contextlib
import json
import os
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest import mock
from urllib.parse import unquote

from tests.compatibility import commands
from tests.compatibility.facts import json_keys
from tests.compatibility.services import TOKEN, Services, answer_facts, metric_facts, wait_for

INVITED_PORT = 28417
"""A key names its edge's address, so this port is fixed. It is below those that Linux hands out."""

_FLEET = '[{name = "edge", count = 1, storage = "20 MB", streams = 64}]'
_SCENARIO = ["demo", "--origin=s3://site/", f"--set=cluster.fleet={_FLEET}"]
_FOR_DECADES = {"Cache-Control": "max-age=2000000000", "Content-Type": "video/mp4"}
PAGES = {
    "films/two blocks.mp4": (b"0123456789" * 27_000, _FOR_DECADES),
    "notes.txt": (b"notes", _FOR_DECADES | {"Content-Language": "fr"}),
    "always-checked.txt": (b"checked", {"Cache-Control": "no-cache"}),
}
"""The body and the headers of each content."""
ETAG = '"first"'


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        name = unquote(self.path.removeprefix("/site/").partition("?")[0])
        body, headers = PAGES.get(name, (b"", {}))
        status = 404 if not body else 304 if self.headers["If-None-Match"] == ETAG else 200
        self.server.answered.append((self.command, name, status))
        self.send_response(status)
        for header in (headers | {"ETag": ETAG, "Content-Length": len(body)}).items():
            self.send_header(*header)
        self.end_headers()
        if (self.command, status) == ("GET", 200):
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, *arguments):
        pass


class Origin(ThreadingHTTPServer):
    """Serves `PAGES` below /site/. tests/origins.py would import modules that a release lacks."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.answered = f"http://127.0.0.1:{self.server_port}", []
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()

    def handle_error(self, *arguments):
        """A service that is killed resets its connections."""

    def bodies_sent(self):
        return [name for method, name, status in self.answered if (method, status) == ("GET", 200)]


@contextlib.contextmanager
def cluster(source, folder, redis_commands=()):
    """Yield the services, which keep their replicas in `folder`/store, and their origin."""
    with Origin() as site:
        environment = {"AWS_ENDPOINT_URL": site.url, "EDGECDN_ACCESS_LOG": str(folder / "log")}
        environment |= {"AWS_ACCESS_KEY_ID": "tests", "AWS_SECRET_ACCESS_KEY": "tests"}
        with Services(source, folder, environment) as services:
            services.restore(redis_commands)
            services.start_all(folder / "store", _SCENARIO, servers=1)
            yield services, site


def get(services, name):
    return services.ask(f"/content/{name}", follow_redirects=True).raise_for_status()


def is_hit(response):
    return response.headers["cache-status"].startswith("edgecdn; hit")


def store(services, name):
    wait_for(lambda: is_hit(get(services, name)))


def control(services, *arguments):
    """Run a command such as `purge` against the cluster, and return the JSON that it prints."""
    with mock.patch.dict(os.environ, EDGECDN_TOKEN=TOKEN):
        url = services.urls["coordinator"]
        return json.loads(commands.output("edgecdn", *arguments, "--url", url, "--json"))


def invite(services, name, port=INVITED_PORT):
    return control(services, "invite", name, f"--address=http://127.0.0.1:{port}", "--streams=7")


def start_invited(services, name, key, source=None):
    """Start an edge with this key. Its store is the folder `name`."""

    def is_port_free():
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", INVITED_PORT)):
            return True

    wait_for(is_port_free)  # Another run of these tests may have it for a moment.
    options = f"--key={key}", "--monthly-cap=1GB"
    return services.start_edge(
        name, services.folder / name, *options, source=source, port=INVITED_PORT
    )


def answers(services):
    """The facts of the commands, routes and metrics that only such a cluster has."""
    yield from json_keys("invite", invite(services, "bob", INVITED_PORT + 2))
    yield from json_keys("invitations", control(services, "invitations"))
    yield from json_keys("revoke", control(services, "revoke", "bob"))
    yield from json_keys("purge", control(services, "purge", "absent", "--prefix=nowhere/"))
    invitation = {"name": "bob", "address": f"http://127.0.0.1:{INVITED_PORT + 2}"}
    following = {"follow_redirects": True}
    for method, path, options in (
        ("POST", "/api/v1/invitations", {"json": invitation}),
        ("GET", "/api/v1/invitations", {}),
        ("DELETE", "/api/v1/invitations/bob", {}),
        ("DELETE", "/api/v1/invitations/nobody", {}),
        ("POST", "/api/v1/purge", {"json": {"ids": ["absent"], "prefixes": ["nowhere/"]}}),
        ("POST", "/api/v1/purge", {"json": {}}),
        *(("GET", f"/api/v1/{name}", {}) for name in ("stats", "scenario", "contents/notes.txt")),
        ("HEAD", "/content/notes.txt", {}),
        ("GET", "/content/notes.txt", following),
        ("GET", "/content/notes.txt", following | {"headers": {"Range": "bytes=1-2"}}),
        ("GET", "/content/notes.txt", {"headers": {"If-None-Match": ETAG}}),
        ("GET", "/relay/notes.txt", {}),
        ("GET", "/content/absent", following),
        ("POST", "/content/notes.txt", {}),
    ):
        yield from answer_facts(f"{method} {path}", services.ask(path, method, **options))
    for service in ("coordinator", "data-center", "edge-server"):
        stats = services.ask("/api/v1/stats", service=service)
        yield from answer_facts(f"{service} GET /api/v1/stats", stats)
        yield from metric_facts(service, services.ask("/metrics", service=service).text)

    def logged_hits():
        lines = (services.folder / "log").read_text().rpartition("\n")[0].splitlines()
        return [entry for entry in map(json.loads, lines) if entry["cache"] == "hit"]

    yield from json_keys("access log", wait_for(logged_hits)[0])
