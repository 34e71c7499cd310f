"""The second port, on which every request goes to one handler."""

import ssl

import httpx
import pytest
import trustme

from tests.clusters import ask
from tests.web.small_service import running


@pytest.fixture(scope="module")
def service():
    with running() as process:
        yield process


@pytest.mark.parametrize("path", ["/", "/healthz", "/content/a?b"])
@pytest.mark.parametrize("offer", [None, "websocket", "h2c"])
def test_every_request_on_the_site_port_goes_to_its_handler(service, path, offer):
    headers = {"Connection": "Upgrade", "Upgrade": offer} if offer else {}
    with httpx.Client(trust_env=False, headers=headers, verify=False) as client:
        for method in ("GET", "POST"):
            answer = client.request(method, f"http://127.0.0.1:{service.site_port}{path}")
            assert answer.text == f"site {method} {path}"


def test_the_first_port_keeps_its_routes(service):
    assert ask(service.port, "/healthz").text == "alive"
    assert ask(service.port, "/content/a").text == "content"
    assert ask(service.port, "/").status_code == 404


def test_the_site_port_has_its_own_certificate_and_drains(tmp_path):
    authority, trusting = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    authority.configure_trust(trusting)
    issued = authority.issue_cert("127.0.0.1")
    issued.private_key_and_cert_chain_pem.write_to_path(tmp_path / "site.pem")
    with running(tmp_path / "site.pem") as service:
        url = f"https://127.0.0.1:{service.site_port}/until-drained"
        with httpx.stream("GET", url, verify=trusting, trust_env=False) as response:
            service.terminate()
            assert response.read() == b"done"
        assert service.wait(20) == 0
