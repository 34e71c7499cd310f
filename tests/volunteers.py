"""Invited edges for tests, each behind a proxy on loopback that can be told to misbehave."""

import contextlib
import http.server
import os
import threading
import time

import httpx

from cdn_core.protocol.routes import PEER
from edgecdn.live.processes import Child, stop
from tests.clusters import ask, command, wait_for
from tests.ports import free_port


def invite(cluster, name, address, **limits):
    asked = {"name": name, "address": address, **limits}
    return cluster.call("/api/v1/invitations", asked, "POST")["key"]


def listed(cluster, name):
    items = cluster.call("/api/v1/invitations")["items"]
    return next(each for each in items if each["name"] == name)


def is_routed(cluster, name):
    return f"{name}/0" in cluster.placement()


class Front(http.server.ThreadingHTTPServer):
    """`alter` takes a body and its offset, and `pause` is the seconds between two kilobytes."""

    def __init__(self, port):
        self.port, self.alter, self.pause, self.location, self.seen = port, None, 0, None, []
        self.headers, self.alters_for_peers_only = {}, False
        super().__init__(("127.0.0.1", 0), _Forwarding)
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()


class _Forwarding(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        front, url = self.server, f"http://127.0.0.1:{self.server.port}{self.path}"
        with contextlib.suppress(OSError, httpx.TransportError):
            answer = httpx.get(url, headers=dict(self.headers), trust_env=False, verify=False)
            body, headers = answer.content, dict(answer.headers) | front.headers
            front.seen.append((self.path, self.headers, len(body)))
            is_spared = front.alters_for_peers_only and PEER not in self.headers
            if front.alter and answer.is_success and not is_spared:
                spelled = headers.get("content-range", "bytes 0-")
                body = front.alter(body, int(spelled.removeprefix("bytes ").partition("-")[0]))
            if front.location:
                body, headers = b"", {"location": front.location, "content-length": "0"}
            self.send_response_only(307 if front.location else answer.status_code)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            for start in range(0, len(body), step := 1000 if front.pause else 2**20):
                self.wfile.write(body[start : start + step])
                time.sleep(front.pause)


class Volunteer:
    """It has no token, and a home of its own in which one would show."""

    def __init__(self, cluster, name, key, port, *options):
        self.cluster, self.name, self.key, self.port = cluster, name, key, port
        self.home = cluster.folder / f"home-of-{name}"
        environment = {k: v for k, v in os.environ.items() if not k.startswith("EDGECDN_")}
        environment |= {"XDG_STATE_HOME": str(self.home), "EDGECDN_KEY": key}
        arguments = command("edgecdn", "edge-server", "--coordinator", cluster.url, *options)
        self.child = Child(name, arguments, cluster.folder / f"{name}.log", environment)

    def stats(self):
        return ask(self.port, "/api/v1/stats").json()

    def page(self):
        return ask(self.port, "/").text

    def wait_until(self, standing, seconds=20):
        wait_for(lambda: self.stats()["standing"] == standing, seconds)

    def wait_until_filled(self):
        wait_for(lambda: self.cluster.placement().get(f"{self.name}/0"))
        wait_for(lambda: not self.cluster.stats()["filling"])


@contextlib.contextmanager
def volunteer(cluster, name, *options, is_fronted=False, zone=""):
    port = free_port()
    with contextlib.ExitStack() as cleanup:
        front = cleanup.enter_context(Front(port)) if is_fronted else None
        key = invite(cluster, name, front.url if front else f"http://127.0.0.1:{port}", zone=zone)
        edge = Volunteer(cluster, name, key, port, *(("--port", port) if front else ()), *options)
        cleanup.callback(stop, [edge.child])
        edge.front = front
        yield edge
