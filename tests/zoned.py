"""A live cluster with zones. Its viewers differ by their source addresses on loopback."""

import itertools
import random

import httpx

from cdn_core.protocol.cluster_token import bearer
from tests.clusters import TOKEN, wait_for
from tests.origins import Page

NORTH, SOUTH, CAMPUS, NOWHERE = "127.1.0.5", "127.2.0.5", "127.3.0.5", "127.4.0.5"
PROXY = "127.9.0.1"
SLICE = 100_000
ZONES = [
    {"name": "north", "networks": ["127.1.0.0/16", "2001:db8:1::/48"]},
    {"name": 'süd "2"', "networks": ["127.2.0.0/16"]},
    {"name": "campus", "networks": ["127.3.0.0/16"], "exclusive": True},
]
SOUTH_NAME = ZONES[1]["name"]
FLEET = [
    {"name": f"class-{index}", "zone": zone["name"], "count": 2, "storage": "20 MB", "streams": 16}
    for index, zone in enumerate(ZONES)
]
KEYS = {"cluster.zones": ZONES, "cluster.fleet": FLEET, "catalog.slice_size": SLICE}
KEYS |= {"policy": {"placement": "empty", "eviction": "lru", "copy_source": "through"}}
OPTIONS = {"trusted_proxies": "127.9.0.0/16", "ticket_seconds": 1}

_names = (f"file-{number}" for number in itertools.count())


def get(address, url, method="GET", *, follow=True, **headers):
    """Ask as the viewer at this address, on a connection of its own."""
    fields = {name.replace("_", "-"): value for name, value in headers.items()}
    transport = httpx.HTTPTransport(local_address=address, verify=False)
    with httpx.Client(transport=transport, trust_env=False, timeout=20) as client:
        return client.request(method, url, headers=fields, follow_redirects=follow)


def publish(site, size=5000, **page):
    """Return the name and the body of a new page."""
    name = next(_names)
    site.pages[name] = Page(body := random.Random(name).randbytes(size), **page)
    return name, body


def post_preload(cluster, *paths, **asked):
    return cluster.http.post(
        "/api/v1/preload", json={"paths": paths, **asked}, headers=bearer(TOKEN)
    )


def preload(cluster, *paths, **asked):
    answer = post_preload(cluster, *paths, **asked)
    assert answer.status_code == 202, answer.text
    route = f"/api/v1/preload/{answer.json()['id']}"
    state = wait_for(lambda: (found := cluster.call(route))["state"] != "running" and found)
    assert state["state"] == "done", state
    return state


def stored_in(cluster, site, *zones, size=5000):
    """Publish a page, store it once in each of these zones, and return its name and body."""
    name, body = publish(site, size)
    for zone in zones:
        preload(cluster, name, zone=zone)
    return name, body


def zone_of(cluster, response):
    """The zone of the server that has sent a response, or None if no edge has."""
    zones = {server["name"]: server["zone"] for server in cluster.servers()}
    return zones.get(response.headers.get("x-edge-server"))


def zones_holding(cluster, name):
    return sorted(server["zone"] for server in cluster.servers() if name in server["contents"])


def process_of(cluster, zone):
    """The name of the edge process that hosts a zone's servers."""
    server = next(each for each in cluster.servers() if each["zone"] == zone)
    return server["name"].partition("/")[0]


def sent_by(cluster, zone):
    """The body bytes that a zone's edge process has sent, from its replicas or as a proxy."""
    url = cluster.edge_urls[process_of(cluster, zone)]
    return cluster.call("/api/v1/stats", url=url)["sent_bytes"]


def figures(cluster):
    """Each zone's bytes, local bytes and origin bytes, and the flows, once nothing is under way."""
    cluster.wait_until_idle()
    stats = cluster.stats()
    found = {(flow["source"], flow["destination"]): flow["bytes"] for flow in stats["zone_flows"]}
    for zone in stats["zones"]:
        found[zone["name"], "BYTES"] = zone["bytes"]
        found[zone["name"], "LOCAL"] = round(zone["bytes"] * zone["local_share"])
        found[zone["name"], "ORIGIN"] = zone["origin_bytes"]
    return found


def added(cluster, before):
    changes = {key: count - before.get(key, 0) for key, count in figures(cluster).items()}
    return {key: change for key, change in changes.items() if change}
