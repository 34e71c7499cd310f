"""A web server whose every answer a test can script."""

import contextlib
import hashlib
import re
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

from tests.clusters import running, wait_for

FLEET = [{"name": "edge", "count": 2, "storage": "20 MB", "streams": 64}]


@dataclass
class Page:
    body: bytes
    headers: dict = field(default_factory=lambda: {"Cache-Control": "max-age=600"})
    status: int = 200
    cut_at: int | None = None
    is_chunked: bool = False
    modified: str = field(default_factory=lambda: formatdate(usegmt=True))
    head_gate: threading.Event | None = None
    body_gate: threading.Event | None = None
    """The second half of the body waits for it."""
    head_length: int | None = None
    """The Content-Length with which a HEAD is answered, if that is not the body's."""
    ranges: Callable | None = lambda first, last, size: (first, last, size)
    """It turns a range that is asked for into the one that is sent. With None, Range is ignored."""

    @property
    def etag(self):
        return f'"{hashlib.md5(self.body).hexdigest()}"'


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_GET(self):
        name = unquote(self.path.removeprefix("/site/"))
        page = self.server.pages.get(self.path) or self.server.pages.get(name)
        page = page or self.server.pages.get(name.partition("?")[0] + "?*")
        if callable(page):
            page = page(self)
        page = page or Page(b"missing", {}, 404)
        self.rfile.read(int(self.headers["Content-Length"] or 0))
        self.server.asked.append((self.command, name, self.headers))
        if page.head_gate:
            page.head_gate.wait(20)
        status, body = page.status, page.body
        headers = {"ETag": page.etag, "Last-Modified": page.modified, **page.headers}
        headers = {name: value for name, value in headers.items() if value is not None}
        part = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers["Range"] or "")
        if status != 200:
            pass
        elif self.headers["If-Match"] not in (None, headers.get("ETag")):
            status, body = 412, b""
        elif headers.get("ETag") in (self.headers["If-None-Match"] or "").split(", "):
            status, body = 304, b""
        elif part and page.ranges and int(part[1]) >= len(body):
            status, body = 416, b""
        elif part and page.ranges:
            status, first, last = 206, int(part[1]), min(int(part[2] or len(body)), len(body) - 1)
            first, last, size = page.ranges(first, last, len(body))
            headers["Content-Range"] = f"bytes {first}-{last}/{size}"
            body = body[first : last + 1]
        if page.is_chunked and body:
            headers["Transfer-Encoding"] = "chunked"
            body = b"%x\r\n%b\r\n0\r\n\r\n" % (len(body), body)
        elif status != 304:
            has_own_length = self.command == "HEAD" and page.head_length is not None
            headers["Content-Length"] = page.head_length if has_own_length else len(body)
        with contextlib.suppress(OSError):
            self.send_response(status)
            for each in headers.items():
                self.send_header(*each)
            self.end_headers()
            if self.command != "HEAD":
                self.server.sent.append((name, len(body[: page.cut_at])))
                self._send_body(page, body[: page.cut_at])

    do_HEAD = do_POST = do_GET

    def _send_body(self, page, body):
        self.close_connection |= page.cut_at is not None
        self.wfile.write(body[: len(body) // 2])
        if page.body_gate:
            page.body_gate.wait(20)
        self.wfile.write(body[len(body) // 2 :])

    def log_message(self, *arguments):
        pass


class Site(ThreadingHTTPServer):
    """A page is found by its raw path, by its name below `/site/`, or by `NAME?*` for any query.

    It may be a function, which is given the request's handler and returns the page.
    """

    request_queue_size = 512

    def __init__(self, tls=None, host="127.0.0.1"):
        super().__init__((host, 0), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.pages, self.asked, self.sent = {}, [], []
        self.url = f"http{'s' * bool(tls)}://{host}:{self.server_port}/site/"
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()

    def handle_error(self, *arguments):
        """Clients hang up at will."""

    def gets(self, name):
        return [
            headers for method, asked, headers in self.asked if (method, asked) == ("GET", name)
        ]

    def cost(self, path):
        """The requests for this path under any query, and the body bytes that answered them."""
        requests = sum(name.partition("?")[0] == path for _, name, _ in self.asked)
        return requests, sum(size for name, size in self.sent if name.partition("?")[0] == path)


def caching(origin, overrides=None, **options):
    keys = {"catalog.origin": origin, "cluster.fleet": FLEET, **(overrides or {})}
    return running(keys, **{"ticket_seconds": 1, "edge_processes": 1, **options})


def stored(cluster):
    return {name for ids in cluster.placement().values() for name in ids}


def warm(cluster, name, **options):
    """Ask until an edge has it, and return that response."""

    def hit():
        response = cluster.get(f"/content/{name}", **options)
        return response.headers.get("cache-status") == "edgecdn; hit" and response

    return wait_for(hit)
