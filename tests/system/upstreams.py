"""Asking an origin as the gateway does, and servers on loopback whose answers a test scripts."""

import contextlib
import os
import select
import socket
import ssl
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

import pytest
import trustme

from cdn_core.http_caching.errors import HttpError
from cdn_core.scenario.schema import Catalog
from cdn_core.web import trust_store
from data_center.gateway.upstream import Upstream


@pytest.fixture
def environment(monkeypatch, tmp_path):
    """Hide the user's proxies and AWS settings. Returns a function that sets variables."""
    for name in list(os.environ):
        if name.startswith("AWS_") or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)

    def change(**variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, str(value))

    change(AWS_EC2_METADATA_DISABLED="true", AWS_CONFIG_FILE=tmp_path / "config")
    change(AWS_SHARED_CREDENTIALS_FILE=tmp_path / "credentials", BOTO_CONFIG=tmp_path / "boto")
    return change


def upstream_of(url, **keys):
    catalog = Catalog(origin=url, **keys)
    return contextlib.aclosing(Upstream(catalog.origin, catalog))


class Outcome(NamedTuple):
    status: int
    body: bytes
    fields: dict
    was_raised: bool = False


async def fetch(upstream, spelled="a", fields=(), method="GET", **options):
    """The origin's whole response, or the error that is raised in its place."""
    try:
        response = await upstream.ask("region", method, spelled, list(fields), **options)
    except HttpError as error:
        return Outcome(error.status, error.reason.encode(), dict(error.fields), was_raised=True)
    with contextlib.closing(response):
        body = b""
        while piece := await response.read(len(body), 2**20):
            body += piece
        return Outcome(response.status, body, dict(response.fields))


@dataclass
class Reply:
    status: int = 200
    body: bytes = b"content"
    headers: dict = field(default_factory=dict)


HANG_UP = Reply(0)


class Asked(NamedTuple):
    method: str
    target: str
    headers: object
    body: bytes


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_GET(self):
        body = self.rfile.read(int(self.headers["Content-Length"] or 0))
        self.server.asked.append(asked := Asked(*self.requestline.split()[:2], self.headers, body))
        reply = self.server.reply_to(asked)
        if self.command == "CONNECT" and reply.status == 200:
            return self._tunnel()
        self.close_connection |= reply is HANG_UP
        if reply is not HANG_UP:
            self.send_response(reply.status)
            for each in {"Content-Length": len(reply.body), **reply.headers}.items():
                self.send_header(*each)
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else reply.body)
        return None

    do_HEAD = do_POST = do_PUT = do_DELETE = do_CONNECT = do_GET

    def _tunnel(self):
        self.close_connection = True
        with socket.create_connection(self.server.tunnel_to.server_address) as far:
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            other = {far: self.connection, self.connection: far}
            while ready := select.select(list(other), [], [], 20)[0]:
                if not (data := ready[0].recv(2**16)):
                    break
                other[ready[0]].sendall(data)

    def log_message(self, *arguments):
        pass


class Scripted(ThreadingHTTPServer):
    """Gives its replies in turn, and then repeats the last. A reply may be a function.

    As a proxy, it leads every tunnel to the server `tunnel_to`, whichever host was named.
    """

    request_queue_size = 512

    def __init__(self, *replies, tls=None, tunnel_to=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.replies, self.asked, self.tunnel_to = list(replies or [Reply()]), [], tunnel_to
        self.host = f"127.0.0.1:{self.server_port}"
        self.url = f"http{'s' * bool(tls)}://{self.host}/"
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def reply_to(self, asked):
        reply = self.replies.pop(0) if len(self.replies) > 1 else self.replies[0]
        return reply(asked) if callable(reply) else reply

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()

    def handle_error(self, *arguments):
        """Clients hang up at will."""


def certified(authority_file, *names):
    """A server's TLS context for these names, from a new authority that is written to the file."""
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.cert_pem.write_to_path(authority_file)
    authority.issue_cert(*names).configure_cert(context)
    return context


@pytest.fixture
def trusted_tls(monkeypatch, tmp_path):
    """A server's TLS context for loopback and origin.test, trusted as if by --tls-ca."""
    context = certified(tmp_path / "trusted.pem", "127.0.0.1", "origin.test")
    monkeypatch.setattr(trust_store, "private", None)
    trust_store.trust(tmp_path / "trusted.pem")
    return context
