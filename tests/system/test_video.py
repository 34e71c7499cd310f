"""Players in headless Chromium, on a page of another site. `make browser` installs hls.js."""

import contextlib
import functools
import http.server
import shutil
import threading

import pytest
from playwright.sync_api import sync_playwright

from benchmarks.nginx import nginx
from tests.clusters import running, wait_for
from tests.system.commands import ROOT
from tests.system.test_players import ffmpeg

HLS_JS = ROOT / "tests/system/players/node_modules/hls.js/dist/hls.min.js"
SECONDS = 60
EMPTY = {"placement": "empty", "eviction": "none"}
POLICIES = {
    "an edge": {"placement": "uniform", "eviction": "none"},
    "an edge that pulls it through": EMPTY | {"eviction": "lru", "copy_source": "through"},
    "the data center": EMPTY,
}


@pytest.fixture(scope="module")
def media(tmp_path_factory):
    """The film has its index at the end, and is too large for the browser to fetch at once."""
    folder, clip = tmp_path_factory.mktemp("media"), tmp_path_factory.mktemp("clip") / "clip.mp4"
    source = "-f", "lavfi", "-i", "testsrc2=duration=2:size=640x360:rate=25,noise=alls=30:allf=t"
    ffmpeg(*source, "-preset", "ultrafast", "-b:v", "8M", "-g", 25, "-pix_fmt", "yuv420p", clip)
    ffmpeg("-stream_loop", SECONDS // 2 - 1, "-i", clip, "-c", "copy", folder / "film.mp4")
    (folder / "hls").mkdir()
    segments = "-hls_time", 2, "-hls_playlist_type", "vod", folder / "hls/index.m3u8"
    ffmpeg("-i", folder / "film.mp4", "-t", 20, "-c", "copy", *segments)
    return folder


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    shutil.copy(HLS_JS, folder)
    (folder / "index.html").write_text('<script src="hls.min.js"></script><video muted></video>')
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://localhost:{server.server_port}/"
        server.shutdown()


@pytest.fixture(scope="module")
def browser():
    only_here = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=shutil.which("chromium"),
            args=["--disable-background-networking", "--no-proxy-server", only_here],
        )


@pytest.fixture(scope="module", params=POLICIES)
def cluster(request, media):
    fleet = [{"name": "box", "count": 1, "storage": "200 MB", "streams": 2}]
    scenario = {"catalog.directory": media, "cluster.fleet": fleet}
    with running(scenario | {"policy": POLICIES[request.param]}) as cluster:
        cluster.holder = request.param
        yield cluster


@contextlib.contextmanager
def watching(browser, site, cluster):
    """Afterwards, the coordinator must have counted exactly what the viewer was sent."""
    with contextlib.closing(browser.new_page()) as page:
        page.goto(site)
        yield page
    cluster.wait_until_idle()
    edge = cluster.servers()[0]["url"]

    def is_counted():
        stats, center = cluster.stats(), cluster.center()
        sent = cluster.call("/api/v1/stats", url=edge)["sent_bytes"]
        if cluster.holder != "an edge that pulls it through":
            sent += center["origin_bytes"]
        elif stats["losses_by_reason"]["busy"] or center["resumptions"]:
            return stats["origin_bytes"] == center["origin_bytes"] and stats["bytes"] >= sent
        return (stats["bytes"], stats["origin_bytes"]) == (sent, center["origin_bytes"])

    wait_for(is_counted)


def play_from(page, second):
    page.evaluate(
        "t => { v = document.querySelector('video'); v.currentTime = t; v.play() }", second
    )
    page.wait_for_function("t => v.error || (!v.seeking && v.currentTime > t + 0.3)", arg=second)
    assert page.evaluate("v.error?.message") is None


def test_a_plain_video_starts_and_seeks(browser, site, cluster):
    before = cluster.stats()
    with watching(browser, site, cluster) as page:
        url = f"{cluster.url}/content/film.mp4"
        page.evaluate("url => document.querySelector('video').src = url", url)
        for second in (0, SECONDS - 10, SECONDS / 2):
            play_from(page, second)
    requests, hits = (cluster.stats()[key] - before[key] for key in ("requests", "edge_served"))
    assert requests >= 3
    if cluster.holder != "an edge that pulls it through":
        assert hits == requests * (cluster.holder == "an edge")


def test_hls_js_starts_and_seeks(browser, site, cluster):
    before = cluster.stats()["requests"]
    with watching(browser, site, cluster) as page:
        page.evaluate(
            """url => {
                const hls = new Hls({maxMaxBufferLength: 4});
                window.failures = [];
                hls.on(Hls.Events.ERROR, (_, {type, details}) => {
                    // A seek makes the player abort the segment that it is fetching.
                    if (type == "networkError" && details != "aborted") failures.push(details);
                });
                hls.loadSource(url);
                hls.attachMedia(document.querySelector("video"));
            }""",
            f"{cluster.url}/content/hls/index.m3u8",
        )
        for second in (0, 15):
            play_from(page, second)
        assert page.evaluate("failures") == []
    assert cluster.stats()["requests"] - before >= 3


def test_a_plain_video_from_an_origin_plays_cold_and_then_stored(browser, site, media):
    """The browser may cache this one, so some of its later ranges are conditional."""
    fleet = [{"name": "box", "count": 2, "storage": "200 MB", "streams": 2}]
    scenario = {"cluster.fleet": fleet, "policy": POLICIES["an edge that pulls it through"]}
    with (
        nginx(f"root {media}; expires 1h; default_type video/mp4;") as (origin, _),
        running(scenario | {"catalog.origin": origin}) as cluster,
    ):
        for _ in ("cold", "stored"):
            with contextlib.closing(browser.new_page()) as page:
                page.goto(site)
                url = f"{cluster.url}/content/film.mp4"
                page.evaluate("url => document.querySelector('video').src = url", url)
                for second in (0, SECONDS - 10, SECONDS / 2):
                    play_from(page, second)
            wait_for(lambda: any(cluster.placement().values()))
        assert cluster.stats()["edge_served"] >= 3
