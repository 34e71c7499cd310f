"""The ports that a local cluster picks stay its own, while no child listens there too."""

import errno
import socket
import sys
from urllib.parse import urlsplit

import pytest

from cdn_core.scenario.file import load_scenario
from edgecdn.live.cluster import LocalCluster
from edgecdn.live.ports import reserved_port

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux can reserve a port")


def is_taken(port):
    """A socket without SO_REUSEADDR may bind the same ports that the kernel picks from."""
    with socket.socket() as stranger:
        try:
            stranger.bind(("127.0.0.1", port))
        except OSError as error:
            assert error.errno == errno.EADDRINUSE
            return True
    return False


def test_the_kernel_gives_a_reserved_port_to_no_other_server():
    """It picks among some 7,000 ports, so 70,000 picks would all but surely hit a free one."""
    with reserved_port() as port:
        for _ in range(70_000):
            with socket.create_server(("127.0.0.1", 0)) as stranger:
                assert stranger.getsockname()[1] != port


def test_a_reserved_port_refuses_clients_until_a_server_listens_there():
    with reserved_port() as port:
        for _ in ("start", "restart"):
            with pytest.raises(ConnectionRefusedError):
                socket.create_connection(("127.0.0.1", port))
            with socket.create_server(("127.0.0.1", port)):
                socket.create_connection(("127.0.0.1", port)).close()


def test_a_cluster_keeps_its_ports_while_its_children_are_down():
    with LocalCluster(load_scenario("demo"), "a token") as cluster:
        for child in cluster.children.values():
            child.process.kill()
            child.process.wait()
        urls = cluster.url, cluster.data_center_url, cluster.redis_url
        ports = {urlsplit(url).port for url in urls}
        assert [is_taken(port) for port in ports] == [True] * 3
