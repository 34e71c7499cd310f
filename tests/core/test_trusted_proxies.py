"""Whose X-Forwarded-For counts, and how it is read."""

import pytest

from cdn_core.errors import InputError
from cdn_core.trusted_proxies import TrustedProxies
from cdn_core.web.request import Request

PROXIES = TrustedProxies("10.0.0.0/8, 192.0.2.9 2001:db8:f::/48")


def viewer(peer, *lines, proxies=PROXIES):
    fields = [(b"X-Forwarded-For", line.encode("latin-1")) for line in lines]
    return proxies.viewer_of(Request("GET", "/content/a", fields, "", peer=peer))


@pytest.mark.parametrize(
    ("peer", "lines", "expected"),
    [
        ("203.0.113.1", ["198.51.100.1"], "203.0.113.1"),
        ("::ffff:203.0.113.1", [], "203.0.113.1"),
        ("10.0.0.1", [], "10.0.0.1"),
        ("::ffff:10.0.0.1", ["198.51.100.1"], "198.51.100.1"),
        ("10.0.0.1", ["203.0.113.1, 198.51.100.1,10.2.2.2"], "198.51.100.1"),
        ("10.0.0.1", ["203.0.113.1", "198.51.100.1", "192.0.2.9"], "198.51.100.1"),
        ("10.0.0.1", ["10.3.3.3, 10.2.2.2"], "10.3.3.3"),
        ("10.0.0.1", ["198.51.100.1:4711, , 10.2.2.2:80,"], "198.51.100.1"),
        ("2001:db8:f::1", ["[2001:DB8:0::7]:4711"], "2001:db8::7"),
        ("10.0.0.1", ["2001:db8::7, [2001:db8:f::2]"], "2001:db8::7"),
        ("10.0.0.1", ["::ffff:198.51.100.1"], "198.51.100.1"),
        ("10.0.0.1", ["junk, 198.51.100.1"], "198.51.100.1"),
        ("10.0.0.1", ["198.51.100.1, unknown"], ""),
        ("10.0.0.1", ["198.51.100.1, \xff\x00[:"], ""),
    ],
)
def test_the_viewer_is_the_last_hop_that_is_no_trusted_proxy(peer, lines, expected):
    assert viewer(peer, *lines) == expected


def test_nobody_is_trusted_by_default_and_each_family_has_its_own_networks():
    assert viewer("127.0.0.1", "198.51.100.1", proxies=TrustedProxies()) == "127.0.0.1"
    assert viewer("10.0.0.1", "198.51.100.1", proxies=TrustedProxies("::/0")) == "10.0.0.1"


@pytest.mark.parametrize("text", ["proxy.example", "10.0.0.1/8", "10.0.0.0/33", "*"])
def test_a_bad_network_is_refused(text):
    with pytest.raises(InputError, match=r"^--trusted-proxies: "):
        TrustedProxies(f"192.0.2.9,{text}")
