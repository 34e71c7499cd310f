import datetime
import socket
import ssl

import pytest
import trustme

from cdn_core.errors import InputError
from cdn_core.web import trust_store
from cdn_core.web.addresses import listen
from cdn_core.web.certificate import Certificate
from tests.clusters import loadgen, run, running, wait_for

CA = trustme.CA()


def issue(folder, *names, by=CA, **options):
    issued = by.issue_cert(*names, **options)
    (folder / "cert.pem").write_bytes(b"".join(blob.bytes() for blob in issued.cert_chain_pems))
    issued.private_key_pem.write_to_path(folder / "key.pem")
    return folder / "cert.pem", folder / "key.pem"


def presented(url):
    port = int(url.rpartition(":")[2])
    with (
        socket.create_connection(("127.0.0.1", port)) as plain,
        trust_store.client_context().wrap_socket(plain, server_hostname="127.0.0.1") as secured,
    ):
        return secured.getpeercert(binary_form=True)


def test_every_link_is_encrypted_and_a_renewal_needs_no_restart(tmp_path, monkeypatch):
    authority = tmp_path / "ca.pem"
    CA.cert_pem.write_to_path(authority)
    monkeypatch.setattr(trust_store, "private", None)
    trust_store.trust(authority)
    certificate = Certificate(*issue(tmp_path, "127.0.0.1", by=CA.create_child_ca()))
    small = {"cluster.servers": 12, "catalog.contents": 40, "traffic.load": 0.7}
    with running(small, certificate=certificate, edge_processes=1) as cluster:
        urls = cluster.url, cluster.data_center_url, cluster.servers()[0]["url"]
        assert all(url.startswith("https://127.0.0.1:") for url in urls)
        refused = run("edgecdn", "purge", "a", "--url", cluster.url)
        assert refused.returncode == 2 and "--tls-ca" in refused.stderr

        before = presented(cluster.url)
        (tmp_path / "key.pem").write_bytes(CA.private_key_pem.bytes())
        wait_for(lambda: "is not the key of" in cluster.children["coordinator"].log.read_text())
        assert presented(cluster.url) == before
        renewed = ssl.PEM_cert_to_DER_cert(issue(tmp_path, "127.0.0.1")[0].read_text())
        wait_for(lambda: all(presented(url) == renewed for url in urls))

        sent = loadgen(cluster.url, 1, "--tls-ca", authority)
        assert sent["errors"] == 0 < sent["sent"]
        assert cluster.get("/relay/1").content == cluster.get("/content/1").content != b""


@pytest.mark.parametrize(
    ("host", "names", "expected"),
    [
        ("127.0.0.1", ["127.0.0.1", "localhost"], "127.0.0.1"),
        ("127.0.0.1", ["localhost"], "localhost"),
        ("localhost", ["127.0.0.1", "localhost"], "localhost"),
        ("127.0.0.1", ["cdn.example", "*.cdn.example"], "cdn.example"),
    ],
)
def test_clients_are_sent_to_a_name_that_is_certified(tmp_path, host, names, expected):
    listener = listen(host, 0, None, Certificate(*issue(tmp_path, *names)))
    with listener.socket:
        assert listener.url_at("127.0.0.1").startswith(f"https://{expected}:")


def test_what_cannot_work_is_refused_at_the_start(tmp_path):
    chain, key = issue(tmp_path, "a.example", "b.example")
    with pytest.raises(InputError, match=r"is for a\.example, b\.example, not 127"):
        listen("127.0.0.1", 0, None, Certificate(chain, key))
    with pytest.raises(InputError, match="must start with https"):
        listen("127.0.0.1", 0, "http://a.example", Certificate(chain, key))
    with pytest.raises(InputError, match="no private key"):
        Certificate(chain, None)
    with pytest.raises(InputError, match="no certificate"):
        Certificate(key, key)
    with pytest.raises(InputError, match="cannot read"):
        Certificate(chain, tmp_path / "absent")
    with pytest.raises(InputError, match="no certificate"):
        trust_store.trust(key)
    with pytest.raises(InputError, match="expired"):
        Certificate(*issue(tmp_path, "a.example", not_after=datetime.datetime(2020, 1, 1)))
