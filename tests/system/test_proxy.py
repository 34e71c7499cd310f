"""deploy/proxy/haproxy.cfg, with a hosts file and a name server of its own. This needs root."""

import contextlib
import http.server
import os
import socket
import socketserver
import threading

import httpx
import pytest

from coordinator.leading.leader_client import WHO_LEADS
from edgecdn.live.processes import Child, stop
from tests.clusters import ask, wait_for
from tests.ports import free_port
from tests.system.commands import ROOT

NAME_SERVER = "127.0.53.53"
NO_SUCH_NAME, SERVER_FAILURE = 3, 2


class Serving:
    def start(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()


class NameServer(Serving, socketserver.UDPServer):
    """It has IPv4 addresses only, and answers `failure` for any other name."""

    def __init__(self):
        super().__init__((NAME_SERVER, 53), None)
        self.addresses, self.failure = {}, NO_SUCH_NAME
        self.start()

    def finish_request(self, request, client):
        query, sock = request
        labels, at = [], 12
        while length := query[at]:
            labels.append(query[at + 1 : at + 1 + length].decode())
            at += 1 + length
        address, record = self.addresses.get(".".join(labels)), b""
        if address and query[at + 1 : at + 3] == b"\0\1":
            record = b"\xc0\x0c\0\1\0\1\0\0\0\1\0\4" + socket.inet_aton(address)
        flags = bytes([0x81, 0x80 | (0 if address else self.failure)])
        counts = bytes([0, 1, 0, bool(record), 0, 0, 0, 0])
        sock.sendto(query[:2] + flags + counts + query[12 : at + 5] + record, client)


class Service(Serving, http.server.ThreadingHTTPServer):
    """It answers with its name, and echoes the cookie that it was sent."""

    def __init__(self, name, host, port):
        self.name = name
        super().__init__((host, port), Answer)
        self.start()

    def handle_error(self, *arguments):
        """A health check hangs up early."""


class Answer(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        is_known = self.path != WHO_LEADS or self.server.name != "edge"
        self.send_response(200 if is_known else 404)
        self.send_header("X-Echo", self.headers.get("Cookie", ""))
        self.end_headers()
        self.wfile.write(self.server.name.encode())

    def log_message(self, *arguments):
        pass


@pytest.fixture
def names():
    with NameServer() as server:
        yield server


@pytest.fixture
def port():
    return free_port()


@contextlib.contextmanager
def proxy(folder, name, port, hosts="", **variables):
    """Yields its port and its log. It gives up on a name after a second instead of thirty."""
    (folder / "hosts").write_text(hosts)
    (folder / "resolv.conf").write_text(f"nameserver {NAME_SERVER}\nsearch site.test\n")
    holds = "".join(f"\n    hold {status} 1s" for status in ("nx", "other", "refused", "timeout"))
    text = (ROOT / "deploy/proxy/haproxy.cfg").read_text()
    (folder / "haproxy.cfg").write_text(text.replace("hold valid 1s", "hold valid 1s" + holds))
    mounts = "".join(f"mount --bind {folder}/{f} /etc/{f}; " for f in ("hosts", "resolv.conf"))
    command = "unshare", "--mount", "sh", "-ec", f"{mounts}exec haproxy -db -f {folder}/haproxy.cfg"
    front = free_port()
    variables |= {"PROXY_BIND": f"127.0.0.1:{front}", "COORDINATOR_A": f"{name}:{port}"}
    variables["COORDINATOR_B"] = f"127.0.0.1:{free_port()}"
    child = Child("proxy", command, folder / "proxy.log", os.environ | variables)
    try:
        yield front, child.log
    finally:
        stop([child])


@pytest.mark.parametrize("known_by", ["hosts file", "search domain", "a name server that fails"])
def test_a_coordinator_is_kept_though_dns_does_not_know_its_name(tmp_path, names, port, known_by):
    hosts = "127.0.0.2 box\n" * (known_by == "hosts file")
    if not hosts:
        names.addresses["box.site.test" if known_by == "search domain" else "box"] = "127.0.0.2"
    with Service("a", "127.0.0.2", port), proxy(tmp_path, "box", port, hosts) as (front, log):
        wait_for(lambda: ask(front, "/").text == "a")
        if known_by == "a name server that fails":
            names.addresses, names.failure = {}, SERVER_FAILURE
        wait_for(lambda: "DOWN for maintenance" in log.read_text())
        assert ask(front, "/").text == "a"


def test_a_container_is_followed_and_the_edge_at_its_old_address_is_not_used(tmp_path, names, port):
    names.addresses["box"] = "127.0.0.2"
    with proxy(tmp_path, "box", port) as (front, _), Service("old", "127.0.0.2", port) as old:
        wait_for(lambda: ask(front, "/").text == "old")
        old.name, names.addresses = "edge", {}
        wait_for(lambda: ask(front, "/").status_code == 503)
        with Service("new", "127.0.0.3", port):
            names.addresses["box"] = "127.0.0.3"
            wait_for(lambda: ask(front, "/").text == "new")
            assert {ask(front, "/").text for _ in range(10)} == {"new"}


def test_a_name_that_appears_after_the_start_is_found(tmp_path, names, port):
    with Service("a", "127.0.0.2", port), proxy(tmp_path, "box", port) as (front, _):
        wait_for(lambda: ask(front, "/").status_code == 503)
        names.addresses["box"] = "127.0.0.2"
        wait_for(lambda: ask(front, "/").text == "a")


def test_heads_of_64_kib_pass_both_ways_on_both_ports(tmp_path, names, port):
    site, viewer_port, cookie = free_port(), free_port(), "c" * (64 * 1024 - 300)
    variables = {"VIEWER_BIND": f"127.0.0.1:{site}", "VIEWER_PORT_A": f"127.0.0.1:{viewer_port}"}
    variables["VIEWER_PORT_B"] = f"127.0.0.1:{free_port()}"
    with (
        Service("api", "127.0.0.1", port),
        Service("site", "127.0.0.1", viewer_port),
        proxy(tmp_path, "127.0.0.1", port, **variables) as (front, _),
    ):
        for each, name in ((front, "api"), (site, "site")):
            wait_for(lambda each=each: ask(each, "/").is_success)
            url = f"http://127.0.0.1:{each}/"
            response = httpx.get(url, headers={"Cookie": cookie}, trust_env=False)
            assert (response.text, response.headers.get("x-echo")) == (name, cookie)
