"""The manual's example, whose contents are generated and whose data center counts their bytes."""

import re
import socket
from pathlib import Path
from urllib.parse import urlsplit

from tests.clusters import running, wait_for
from tests.zoned import get, preload, zone_of

PAGE = Path(__file__).parents[3] / "docs" / "live-zones.md"
TOWN, CAMPUS = "127.1.0.9", "127.2.0.9"


def leave_early(address, url):
    """Follow a route, and hang up after the first bytes of a paced body."""
    parts = urlsplit(url)
    with socket.create_connection((parts.hostname, parts.port), 10, (address, 0)) as viewer:
        viewer.sendall(f"GET {parts.path}?{parts.query} HTTP/1.1\r\nhost: x\r\n\r\n".encode())
        assert viewer.recv(100).startswith(b"HTTP/1.1 200")


def test_viewers_who_leave_early_are_taken_back_from_their_own_zone(tmp_path):
    (scenario := tmp_path / "zones.toml").write_text(
        re.findall(r"(?s)```toml\n(.*?)```", PAGE.read_text())[0]
    )
    slow = {
        "traffic.stream_rate": "800 kbit/s",
        "policy": {"placement": "empty", "eviction": "none"},
    }
    with running(slow, str(scenario)) as cluster:
        preload(cluster, "7", zone="campus")
        assert zone_of(cluster, get(CAMPUS, f"{cluster.url}/content/7")) == "campus"
        for address in (CAMPUS, TOWN):  # The first is a hit, and the second a loss.
            route = get(address, f"{cluster.url}/content/7", follow=False)
            leave_early(address, route.headers["location"])
        cluster.wait_until_idle()
        stats = wait_for(lambda: (found := cluster.stats())["origin_bytes"] < 100_000 and found)
        town, campus = stats["zones"]
        assert 0 < town["bytes"] == town["origin_bytes"] == stats["origin_bytes"]
        assert 100_000 < campus["bytes"] == stats["bytes"] - town["bytes"] < 200_000
        assert (town["local_share"], campus["local_share"], stats["zone_flows"]) == (0, 1, [])
