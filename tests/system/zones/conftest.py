import pytest

from tests.clusters import wait_for
from tests.origins import Site, caching
from tests.zoned import KEYS, OPTIONS


@pytest.fixture(scope="package")
def site():
    with Site() as site:
        yield site


@pytest.fixture(scope="package")
def cluster(site, tmp_path_factory):
    """It has a viewer port, an access log, and a follower at `follower_url`."""
    log = tmp_path_factory.mktemp("zones") / "access.log"
    with caching(site.url, KEYS, viewer_port=0, access_log=log, **OPTIONS) as cluster:
        cluster.add_coordinator("coordinator-b", port := cluster.reserve_port())
        cluster.follower_url, cluster.access_log = cluster.url_of(port), log
        wait_for(lambda: cluster.call("/api/v1/stats", url=cluster.follower_url), 60)
        yield cluster
