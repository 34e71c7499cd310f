"""One cluster for all of these tests, in front of a web server whose answers they script."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.origins import Site, caching

RULES = [
    {"path": "/signed/*", "query": "ignore", "check_each": True},
    {"path": "/public/*", "query": ["v"], "cookies": "ignore"},
    {"path": "/forced/*", "store": True, "max_age": "1 h"},
    {"path": "/lenient/*", "max_age": 0, "stale": "1 d"},
    {"path": "/never/*", "store": False},
    {"path": "/forms/*", "writes": True},
]
FLEET = [{"name": "edge", "count": 2, "storage": "40 MB", "streams": 64}]


@pytest.fixture(scope="package")
def site():
    with Site() as site:
        yield site


@pytest.fixture(scope="package")
def cluster(site):
    keys = {"catalog.rules": RULES, "catalog.error_max_age": 60, "cluster.fleet": FLEET}
    with caching(site.url, keys, viewer_port=0, ticket_seconds=2) as cluster:
        yield cluster


@pytest.fixture
def pool():
    with ThreadPoolExecutor(16) as pool:
        yield pool
