"""The flags that open a port for viewers alone, and where the other services then listen."""

import socket
from urllib.parse import urlsplit

import httpx
import pytest

from cdn_core.errors import InputError
from cdn_core.web import trust_store
from cdn_core.web.certificate import Certificate
from edgecdn.live.hosts import Hosts
from tests.clusters import run, running
from tests.live.test_tls import CA, issue
from tests.system.test_addresses import SCENARIO
from tests.system.test_commands import assert_refused
from tests.volunteers import invite


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("up --viewer-host 0.0.0.0", "--viewer-host needs --viewer-port"),
        ("up --port 8123 --viewer-port 8123", "are both 8123"),
        ("up --port 0 --viewer-port TAKEN", "pick another with --viewer-port"),
        ("up --port 0 --viewer-port 23456 --edge-port 23456", "23456 cannot be used"),
        ("coordinator --viewer-advertise cdn.example", "--viewer-advertise needs --viewer-port"),
        ("coordinator --port 0 --viewer-port TAKEN", "pick another with --viewer-port"),
        ("coordinator --port 0 --viewer-port 0 --viewer-advertise ftp://x", "--viewer-advertise: "),
    ],
)
def test_bad_viewer_options_are_named(arguments, cause):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        arguments = arguments.replace("TAKEN", str(taken.getsockname()[1]))
        assert_refused(run("edgecdn", *arguments.split()), cause)


@pytest.mark.parametrize(
    ("host", "viewer_host", "holders"),
    [
        ("127.0.0.1", None, "127.0.0.1"),
        ("127.0.0.1", "0.0.0.0", "0.0.0.0"),
        ("127.0.0.1", "192.0.2.1", "192.0.2.1"),
        ("10.0.0.1", "192.0.2.1", "192.0.2.1"),
        ("0.0.0.0", "192.0.2.1", "0.0.0.0"),
        ("192.0.2.1", "localhost", "192.0.2.1"),
    ],
)
def test_the_holders_listen_on_the_wider_address(host, viewer_host, holders):
    assert Hosts.of(host, viewer_host, None).holders.host == holders


def test_a_certificate_whose_name_leads_past_the_api_is_refused(tmp_path):
    certificate = Certificate(*issue(tmp_path, "localhost"))
    assert Hosts.of("127.0.0.1", "0.0.0.0", certificate).api.url(1) == "https://localhost:1"
    with pytest.raises(InputError, match=r"does not lead to the API at 127\.0\.0\.2"):
        Hosts.of("127.0.0.2", "0.0.0.0", certificate)


def test_viewers_reach_the_holders_at_an_address_where_the_api_is_closed():
    with running(SCENARIO, viewer_port=0, viewer_host="0.0.0.0") as cluster:
        assert cluster.viewer_url == f"http://127.0.0.1:{cluster.viewer_port}"
        with pytest.raises(httpx.ConnectError):
            cluster.get(f"http://127.0.0.2:{cluster.port}/healthz")
        ports = set()
        for content in "01":
            cluster.wait_until_idle()
            response = cluster.get(f"http://127.0.0.2:{cluster.viewer_port}/{content}")
            assert (response.status_code, response.url.host) == (200, "127.0.0.2")
            assert response.content == cluster.get(f"/relay/{content}").content
            ports.add(response.url.port)
        holders = cluster.data_center_url, cluster.servers()[0]["url"]
        assert ports == {urlsplit(url).port for url in holders}


def test_a_public_certificate_leaves_a_hidden_api_plain(tmp_path, monkeypatch):
    CA.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setattr(trust_store, "private", None)
    trust_store.trust(tmp_path / "ca.pem")
    certificate = Certificate(*issue(tmp_path, "127.0.0.2"))
    options = {"viewer_port": 0, "viewer_host": "0.0.0.0", "certificate": certificate}
    with running(SCENARIO, **options) as cluster:
        assert cluster.url.startswith("http://127.0.0.1:")
        for content in "01":
            response = cluster.get(f"{cluster.viewer_url}/{content}")
            assert response.is_success and str(response.url).startswith("https://127.0.0.2:")
        with pytest.raises(OSError, match="needs an https:// address"):
            invite(cluster, "ann", "http://ann.example")
