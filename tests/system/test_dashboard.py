"""The dashboard in headless Chromium. SCREENSHOTS names a folder to keep pictures in."""

import contextlib
import os
import shutil
import signal

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.clusters import TOKEN, running
from tests.live.test_fleet import FLEET
from tests.origins import Page, Site, caching

HTML_NAME = "<img src=x onerror=alert(1)>.ts"
_LAST_BLOCK = """(bar) => {
  const whole = bar.getBoundingClientRect();
  const { left, right } = bar.lastChild.getBoundingClientRect();
  return [left, right].map((x) => (x - whole.left) / whole.width);
}"""
"""Gives where a bar's last block begins and ends, as shares of the bar."""
expect.set_options(timeout=20_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-background-networking"]
        )


@contextlib.contextmanager
def opened(browser, url, width=1280, **options):
    page = browser.new_page(viewport={"width": width, "height": 900}, **options)
    page.complaints = []
    page.on("console", lambda m: m.type == "error" and page.complaints.append(m.text))
    page.on("pageerror", lambda error: page.complaints.append(str(error)))
    page.on("dialog", lambda dialog: page.complaints.append(dialog.message))

    def only_from_the_cluster(route):
        if route.request.url.startswith(url.removesuffix("/docs")):
            return route.continue_()
        page.complaints.append(route.request.url)
        return route.abort()

    page.route("**", only_from_the_cluster)
    page.goto(url)
    yield page
    assert page.complaints == []
    page.close()


def photograph(page, name):
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=f"{folder}/{name}.png", full_page=True)
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    media = tmp_path_factory.mktemp("media")
    for name in (HTML_NAME, "a very long name " * 9, *"bcdefg"):
        (media / name).write_text(name)
    scenario = {"catalog.directory": media, "cluster.servers": 30, "cluster.slots": 2}
    with running(scenario) as cluster, cluster.send(300) as loadgen:
        yield cluster
        loadgen.terminate()


@pytest.mark.parametrize(("width", "scheme"), [(1280, "light"), (360, "dark")])
def test_it_shows_a_loaded_cluster_and_names_stay_text(browser, cluster, width, scheme):
    with opened(browser, cluster.url, width, color_scheme=scheme) as page:
        expect(page.locator("#busy")).to_contain_text("/ 30")
        expect(page.locator("#offload")).to_contain_text("%")
        expect(page.locator("#lrl-old")).to_contain_text(HTML_NAME)
        expect(page.locator("#losses-chart .legendtext")).to_have_text(
            ["live", "static model", "floor"]
        )
        expect(page.locator("#replicas-chart .point")).to_have_count(8)
        expect(page.locator("#reasons tr")).to_have_count(3)
        expect(page.locator(".zoned:visible")).to_have_count(0)
        assert page.locator("main img").count() == 0
        photograph(page, f"small-{width}")


def test_the_policy_switch_needs_the_token(browser, cluster):
    with opened(browser, cluster.url) as page:
        for token, outcome in (("guess", "not the cluster's token"), (TOKEN, "Switched")):
            assert cluster.call("/api/v1/policy")["preset"] is None
            page.get_by_label("Cluster token").fill(token)
            page.get_by_role("button", name="Apply").click()
            expect(page.locator("#outcome")).to_contain_text(outcome)
        expect(page.locator("#policy")).to_have_text("recommended")
        page.get_by_label("Switch to").select_option("Static")
        page.get_by_role("button", name="Apply").click()
        expect(page.locator("#policy")).to_have_text("static, random matching")
        assert "401" in page.complaints.pop()


def test_it_keeps_its_figures_and_says_so_while_the_coordinator_is_unreachable(browser, cluster):
    coordinator = cluster.children["coordinator"].process
    with opened(browser, cluster.url) as page:
        expect(page.locator("#busy")).to_contain_text("/ 30")
        coordinator.send_signal(signal.SIGSTOP)
        try:
            expect(page.get_by_role("alert")).to_contain_text("unreachable")
            expect(page.locator("#busy")).to_contain_text("/ 30")
            photograph(page, "unreachable")
        finally:
            coordinator.send_signal(signal.SIGCONT)
        expect(page.get_by_role("alert")).to_be_hidden()


def test_the_api_page_needs_no_internet(browser, cluster):
    with opened(browser, f"{cluster.url}/docs") as page:
        expect(page.locator(".opblock-summary-path").first).to_contain_text("/content/")


def test_it_shows_a_fleets_classes_and_switches_to_a_rival(browser):
    with running(FLEET) as cluster, cluster.send(60) as loadgen:
        for width in (360, 1280):
            with opened(browser, cluster.url, width) as page:
                expect(page.locator("#busy")).to_contain_text("/ 38")
                expect(page.locator("#classes td:first-child")).to_have_text(["home", "rack"])
                expect(page.locator("#offload-chart .legendtext")).to_have_text(
                    ["bytes", "requests", "bound on bytes"]
                )
                page.get_by_label("Cluster token").fill(TOKEN)
                page.get_by_label("Switch to").select_option("SIEVE, pulling through")
                page.get_by_role("button", name="Apply").click()
                expect(page.locator("#policy")).to_contain_text("sieve")
                photograph(page, f"fleet-{width}")
        loadgen.terminate()


def test_it_stays_small_with_2000_servers_and_100000_contents(browser):
    large = {"cluster.servers": 2000, "cluster.slots": 2, "catalog.contents": 100_000}
    large |= {"catalog.size": 64, "traffic.service_seconds": 8}
    with (
        running(large) as cluster,
        cluster.send(60) as loadgen,
        opened(browser, cluster.url) as page,
    ):
        expect(page.locator("#busy")).to_contain_text("/ 2,000")
        expect(page.locator("#lrl-new tr")).to_have_count(8)
        assert len(cluster.get("/dashboard/data").content) < 50_000
        photograph(page, "large")
        loadgen.terminate()


def test_it_shows_which_parts_of_a_cut_content_are_held(browser):
    fleet = [{"name": "edge", "count": 4, "storage": "40 MB", "streams": 8}]
    keys = {"cluster.fleet": fleet, "catalog.slice_size": 500_000}
    with Site() as site, caching(site.url, keys) as cluster:
        site.pages |= {HTML_NAME: Page(bytes(20_000_000)), "talk": Page(bytes(3_000_000))}
        site.pages["logo"] = Page(bytes(1000))
        for wanted in ("0-4999999", "0-9", "15000000-15999999"):
            cluster.get(f"/content/{HTML_NAME}", headers={"range": f"bytes={wanted}"})
        cluster.get("/content/talk")
        cluster.get("/content/logo")
        for width, scheme in ((1280, "light"), (360, "dark")):
            with opened(browser, cluster.url, width, color_scheme=scheme) as page:
                expect(page.locator("#about")).to_contain_text("3 contents")
                cells = [HTML_NAME, "20 MB", "12 / 40", "", "talk", "3 MB", "6 / 6", ""]
                expect(page.locator("#cut-contents td")).to_have_text(cells)
                expect(page.locator("#lrl-old tr")).to_have_count(3)
                expect(page.locator("#lrl-old .held")).to_have_count(2)
                expect(page.locator("#replicas-chart .point")).to_have_count(3)
                bar = page.locator("#cut").get_by_role("img", name="6 MB of 20 MB is held")
                assert bar.evaluate(_LAST_BLOCK) == pytest.approx([0.75, 0.8], abs=0.01)
                assert page.locator("main img").count() == 0
                photograph(page, f"slices-{width}")


def test_it_says_why_most_bytes_bypass_the_cache_and_which_rule_would_help(browser):
    with Site() as site, caching(site.url) as cluster, opened(browser, cluster.url) as page:
        expect(page.locator("#about")).to_contain_text("0 requests")
        expect(page.locator("#not-stored")).to_be_hidden()
        site.pages["<b>films/a?*"] = Page(bytes(100_000))
        for signature in range(12):
            cluster.get(f"/content/<b>films/a?signature={signature}")
        rule = '{path = "/<b>films/*", query = "ignore", check_each = true}'
        expect(page.locator("#advice")).to_contain_text(rule)
        expect(page.locator("#not-stored-reasons td")).to_have_text(
            ["query", "11", "1.1 MB", "91.67%"]
        )
        photograph(page, "advice")


def zoned(names):
    """A cluster with a server in each of these zones, which believes loadgen's addresses."""
    zones = [{"name": name, "networks": [f"198.18.{z}.0/24"]} for z, name in enumerate(names)]
    box = {"count": 1, "storage": "200 KB", "streams": 8}
    keys = {
        "cluster.zones": zones,
        "cluster.fleet": [{"name": f"box-{z}", "zone": name} | box for z, name in enumerate(names)],
        "catalog.contents": 40,
        "catalog.size": "20 KB",
        "traffic.stream_rate": "400 KB/s",
        "traffic.load": 0.2,
        "policy": {"placement": "empty", "preset": "recommended"},
    }
    return running(keys, trusted_proxies="127.0.0.1")


def test_it_shows_the_zones_recent_traffic_and_their_names_stay_text(browser):
    names = [HTML_NAME, "a long name " * 5 + "end", "west"]
    with zoned(names) as cluster:
        cluster.get("/content/0", headers={"X-Forwarded-For": "198.18.2.1"})
        with cluster.send(60, "--zone", names[0], "--zone", names[1]) as loadgen:
            for width, scheme in ((1280, "light"), (360, "dark")):
                with opened(browser, cluster.url, width, color_scheme=scheme) as page:
                    expect(page.locator("#zone-rows td:first-child")).to_have_text(names)
                    expect(page.locator("#zone-rows .meter")).to_contain_text(["%", "%", "–"])
                    expect(page.locator("#local-share")).to_contain_text("%")
                    expect(page.locator("#cost")).to_contain_text("%")
                    expect(page.locator("#flow-rows")).to_contain_text(HTML_NAME)
                    assert page.locator("main img").count() == 0
                    photograph(page, f"zones-{width}")
            loadgen.terminate()


def test_it_stays_small_with_100_zones(browser):
    with (
        zoned([f"campus {z}" for z in range(100)]) as cluster,
        cluster.send(60, "--rate", 150) as loadgen,
        opened(browser, cluster.url) as page,
    ):
        expect(page.locator("#zone-rows tr")).to_have_count(100)
        expect(page.locator("#flows-about")).to_contain_text("12 largest flows")
        last = page.locator("#zone-rows tr").last
        page.locator("#zones .scrolling").scroll_into_view_if_needed()
        page.locator("#zones .scrolling").evaluate("(list) => list.scrollTo(0, list.scrollHeight)")
        expect(page.locator("#about")).not_to_have_text(page.inner_text("#about"))
        expect(last).to_be_in_viewport()
        assert page.locator("#zones").bounding_box()["height"] < 450
        assert len(cluster.get("/dashboard/data").content) < 50_000
        photograph(page, "zones-100")
        loadgen.terminate()
