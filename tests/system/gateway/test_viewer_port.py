"""The viewer port, where a site has `/` to itself."""

import pytest

from tests.clusters import wait_for
from tests.origins import Page

FRESH = {"Cache-Control": "max-age=600"}


@pytest.mark.parametrize("path", ["", "api/v1/stats", "metrics", "relay/a", "internal/link"])
def test_every_path_is_the_origins(cluster, site, path):
    site.pages[f"/site/{path}"] = Page(path.encode() + b"!", FRESH | {"Content-Type": "text/plain"})
    view = cluster.http.get(f"{cluster.viewer_url}/{path}")
    assert (view.status_code, view.text) == (200, f"{path}!")


@pytest.mark.parametrize("folder", ["pages", "never"])
def test_a_page_stays_at_its_url_with_only_the_origins_fields(cluster, site, folder):
    site.pages[name := f"{folder}/a.html"] = Page(b"<p>", FRESH | {"Content-Type": "text/html"})
    views = [cluster.http.get(f"{cluster.viewer_url}/{name}") for _ in range(3)]
    for view in views:
        assert (view.status_code, view.text) == (200, "<p>")
        assert not [
            n for n in view.headers if n.startswith(("access-", "content-sec", "x-content"))
        ]
    assert site.cost(name) == ((1, 3) if folder == "pages" else (3, 9))
    # Beside the dashboard, the same page must not run as the dashboard.
    assert "sandbox" in cluster.get(f"/relay/{name}").headers["content-security-policy"]


def test_a_download_is_redirected_to_an_edge(cluster, site):
    site.pages["a.iso"] = Page(b"image", FRESH | {"Content-Type": "application/octet-stream"})
    view = wait_for(lambda: cluster.get(f"{cluster.viewer_url}/a.iso"))
    assert (view.text, len(view.history), "x-edge-server" in view.headers) == ("image", 1, True)


def test_an_edge_sends_a_viewer_who_needs_its_cookies_to_the_viewer_port(cluster, site):
    site.pages |= {"door": Page(b"open"), "account": Page(b"mine", {"Cache-Control": "private"})}
    edge = cluster.redirect_for("door").partition("/content/")[0]
    assert cluster.http.get(f"{edge}/content/account").headers["location"] == (
        f"{cluster.viewer_url}/account"
    )
