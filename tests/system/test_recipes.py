"""The manual's recipes, each in front of nginx and with its real client."""

import base64
import contextlib
import hashlib
import os
import random
import re
import shutil
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.clusters import running, wait_for
from tests.system.apt import PACKAGES, apt_get, build_repository, set_up_apt
from tests.system.nginx import nginx, sent_by

MANUAL = (Path(__file__).parents[2] / "docs/recipes.md").read_text()
DATA = random.Random(1).randbytes(600_000)
PIXEL = b"GIF89a\1\0\1\0\x80\0\0\0\0\0\xff\xff\xff,\0\0\0\0\1\0\1\0\0\2\2D\1\0;"
TYPES = """types { text/html html; text/css css; text/javascript js; image/gif gif; }
default_type application/octet-stream; root files;"""


def publish(folder, files):
    for name, body in files.items():
        (path := folder / "files" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(body if isinstance(body, bytes) else body.encode())


@contextlib.contextmanager
def recipe(title, folder, directives=""):
    for path in (folder / "files").rglob("*"):
        os.utime(path, (1_600_000_000,) * 2)
    text = re.search(rf"## {title}\n\n```toml\n(.*?)```", MANUAL, re.DOTALL)[1]
    with nginx(folder, TYPES + directives) as origin:
        (folder / "cdn.toml").write_text(re.sub(r"https://\S+/", origin, text))
        with running(scenario=folder / "cdn.toml", viewer_port=0) as cluster:
            yield cluster


def bodies_sent(folder):
    """The path and the size of each successful response with a body, in nginx's log."""
    log = sent_by(folder)
    return sorted((t.partition("?")[0], n) for _, t, status, n in log if status < 300 and n)


# MinIO's answer to CORS, which names the page that asks.
CORS = """add_header Vary Origin; add_header Access-Control-Allow-Credentials true;
add_header Access-Control-Allow-Origin $http_origin;"""
PAGE = """<!doctype html><link rel="icon" href="data:,"><link rel="stylesheet" href="/site.css?v=1">
<script type="module" src="/js/app.js"></script><img src="/dot.gif">
<a href="/docs">Docs</a><p></p>"""
SCRIPT = """import { size } from "/js/lib.js";
const worker = new Worker("/js/worker.js");
const said = await new Promise((done) => (worker.onmessage = ({ data }) => done(data)));
localStorage.visited = "yes";
document.querySelector("p").textContent = `${said} ${await size("/data.bin")}`;"""
LIBRARY = "export const size = async (url) => (await (await fetch(url)).arrayBuffer()).byteLength;"


@pytest.mark.parametrize("cors", ["", CORS], ids=["no CORS", "CORS"])
def test_a_static_site_works_in_a_browser(tmp_path, cors):
    files = {"index.html": PAGE, "docs/index.html": "<h1>Docs</h1>", "data.bin": DATA}
    files |= {"js/app.js": SCRIPT, "js/lib.js": LIBRARY, "js/worker.js": 'postMessage("worked")'}
    files |= {"site.css": "body { background: url(/back.gif) }" + "\np { margin: 0 }" * 2000}
    publish(tmp_path, files | {"dot.gif": PIXEL, "back.gif": PIXEL})
    directives = f"gzip on; gzip_types text/css; gzip_vary on; add_header Set-Cookie a=1; {cors}"
    with recipe("A static site", tmp_path, directives) as cluster, sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-background-networking"]
        )
        for visit in range(2):
            page, failures, from_edges = browser.new_page(), [], []
            page.on("requestfailed", lambda request, to=failures: to.append(request.url))
            page.on("response", lambda r, to=failures: r.status >= 400 and to.append(r.url))
            page.on("response", lambda r, to=from_edges: "/content/" in r.url and to.append(r.url))
            page.goto(f"{cluster.viewer_url}/?utm_source={visit}")
            expect(page.locator("p")).to_have_text(f"worked {len(DATA)}", timeout=20_000)
            assert page.evaluate("document.images[0].naturalWidth") == 1
            page.click("a")
            expect(page.locator("h1")).to_have_text("Docs")
            assert (page.url, failures, len(from_edges)) == (f"{cluster.viewer_url}/docs/", [], 3)
        if cors:
            # A page of another origin, whose redirected request says that its Origin is null.
            page.goto(f"{cluster.url}/healthz")
            fetch = (
                "async (url) => (await (await fetch(url, {credentials: 'include'})).blob()).size"
            )
            assert page.evaluate(fetch, f"{cluster.viewer_url}/data.bin") == len(DATA)
    sent = [(path, size) for path, size in bodies_sent(tmp_path) if size > 1]
    assert [path for path, _ in sent] == sorted(
        f"/{name}".removesuffix("index.html") for name in (*files, "dot.gif", "back.gif")
    )
    assert dict(sent)["/site.css"] < len(files["site.css"]) / 10


def test_apt_reads_a_flat_repository_and_an_ordinary_one(tmp_path):
    (files := tmp_path / "files").mkdir()
    build_repository(files)
    expected = sorted(path.read_bytes() for path in (files / "pool").iterdir())
    with recipe("An apt repository", tmp_path) as cluster:
        for number, source in enumerate(("./", "stable main")):
            home = tmp_path / f"apt-{number}"
            archives = set_up_apt(home, f"{cluster.viewer_url}/ {source}")
            apt_get(home, "update")
            apt_get(home, "--download-only", "install", PACKAGES[0])
            assert sorted(path.read_bytes() for path in archives.glob("*.deb")) == expected
    packages = [size for path, size in bodies_sent(tmp_path) if path.endswith(".deb")]
    assert (len(packages), sum(packages)) == (50, sum(map(len, expected)))


def test_pip_installs_from_an_index(tmp_path):
    (wheel := tmp_path / "files/packages/sample-1.0+local-py3-none-any.whl").parent.mkdir(
        parents=True
    )
    with zipfile.ZipFile(wheel, "w") as archive:
        archive.writestr("sample/data.bin", DATA)
        info = "sample-1.0+local.dist-info"
        archive.writestr(
            f"{info}/METADATA", "Metadata-Version: 2.1\nName: sample\nVersion: 1.0+local"
        )
        archive.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        archive.writestr(f"{info}/RECORD", "")
    path = "/packages/" + wheel.name.replace("+", "%2B")
    digest = hashlib.sha256(wheel.read_bytes()).hexdigest()
    index = f'<!DOCTYPE html><a href="{path}#sha256={digest}">{wheel.name}</a>'
    publish(tmp_path, {"simple/sample/index.html": index})
    with recipe("A pip index", tmp_path) as cluster:
        for target in (tmp_path / "first", tmp_path / "second"):
            pip = [
                sys.executable,
                "-m",
                "pip",
                "--isolated",
                "--disable-pip-version-check",
                "install",
            ]
            options = ["--no-cache-dir", "--index-url", f"{cluster.viewer_url}/simple/"]
            environment = {"PIP_CONFIG_FILE": os.devnull, "HOME": str(tmp_path)}
            subprocess.run(
                [*pip, *options, "--target", target, "sample"], check=True, env=environment
            )
            assert (target / "sample/data.bin").read_bytes() == DATA
        assert cluster.stats()["edge_served"] == 2
    assert bodies_sent(tmp_path) == [(path, wheel.stat().st_size), ("/simple/sample/", len(index))]


def test_signed_urls_are_checked_by_nginx_and_served_by_the_edges(tmp_path):
    def signed(expires):
        digest = hashlib.md5(f"{expires}/films/a.mp4 secret".encode()).digest()
        signature = base64.urlsafe_b64encode(digest).decode().rstrip("=")
        return f"{cluster.viewer_url}/films/a.mp4?md5={signature}&expires={expires}"

    publish(tmp_path, {"films/a.mp4": DATA})
    directives = """secure_link $arg_md5,$arg_expires;
    secure_link_md5 "$secure_link_expires$uri secret";
    if ($secure_link != "1") { return 403; }"""
    now = int(time.time())
    with recipe("Signed URLs", tmp_path, directives) as cluster:
        assert all(cluster.get(signed(now + 600 + number)).content == DATA for number in range(40))
        for refused in (signed(now - 1), signed(now + 600) + "1", signed(0).partition("?")[0]):
            assert cluster.get(refused).status_code == 403
        assert (
            wait_for(lambda: cluster.stats()["byte_offload"] < 1 and cluster.stats())[
                "byte_offload"
            ]
            > 0.95
        )
    assert bodies_sent(tmp_path) == [("/films/a.mp4", len(DATA))]
    assert [status for _, _, status, _ in sent_by(tmp_path)].count(304) == 39
