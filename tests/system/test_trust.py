"""The operators' and the volunteers' pages, run as written on three hosts, with a real browser.

The hosts are network namespaces that are joined only to each other. Making them needs root.
"""

import base64
import contextlib
import hashlib
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from tests.clusters import wait_for
from tests.system.commands import ROOT, output_of
from tests.system.namespaces import Namespace, joined
from tests.system.test_players import ffmpeg
from tests.system.test_small_install import clean_environment
from tests.system.test_video import play_from

NAMES = {"cdn.example.org": "192.0.2.1", "ann.example.net": "192.0.2.2", "viewer": "192.0.2.3"}
FILM, ANN = "https://cdn.example.org:8000/content/film.mp4", "https://ann.example.net:8100"


def blocks(page, language="sh"):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


class Host(Namespace):
    def __init__(self, name, folder):
        super().__init__(name)
        self.home = folder / name
        self.home.mkdir()
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        kept = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
        self.environment = kept | {"XDG_STATE_HOME": str(self.home / "state"), "PATH": path}
        # Each `ip netns exec` has mounts of its own.
        self._prologue = f"mount --bind {folder / 'hosts'} /etc/hosts\n"

    def _start(self, script, **options):
        command = ["ip", "netns", "exec", self.space, "sh", "-ec", self._prologue + script]
        return subprocess.Popen(command, cwd=self.home, env=self.environment, text=True, **options)

    def run(self, script):
        """What it prints, or nothing if it fails."""
        with self._start(script, stdout=subprocess.PIPE) as process:
            printed = process.communicate(timeout=120)[0]
        return "" if process.returncode else printed or "done"

    @contextlib.contextmanager
    def serving(self, script):
        with self._start(f"exec {script}") as process:
            try:
                yield
            finally:
                process.send_signal(signal.SIGINT)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(30)
                process.kill()


@pytest.fixture
def hosts(tmp_path):
    lines = [f"{address} {name}\n" for name, address in NAMES.items()]
    (tmp_path / "hosts").write_text("".join(["127.0.0.1 localhost\n", *lines]))
    hosts = {Host(name, tmp_path): [f"{address}/24"] for name, address in NAMES.items()}
    with joined(hosts):
        yield list(hosts)


@contextlib.contextmanager
def browser_on(host, certificates):
    """It trusts just these certificates' keys."""
    pins = []
    for path in certificates:
        public = output_of("openssl", "x509", "-in", path, "-pubkey", "-noout").splitlines()[1:-1]
        pins.append(base64.b64encode(hashlib.sha256(base64.b64decode(b"".join(public))).digest()))
    (program := host.home / "chromium").write_text(
        f'#!/bin/sh\nexec ip netns exec {host.space} {shutil.which("chromium")} "$@"\n'
    )
    program.chmod(0o755)
    rules = "".join(f"MAP {name} {address}, " for name, address in NAMES.items())
    arguments = ["--disable-background-networking", "--no-proxy-server"]
    arguments += [f"--host-resolver-rules={rules}MAP * ~NOTFOUND"]
    arguments += [f"--ignore-certificate-errors-spki-list={b','.join(pins).decode()}"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=arguments)


def watch(browser):
    """The servers that sent a film which started, and was then skipped through."""
    with contextlib.closing(browser.new_page()) as page:
        servers = set()
        page.on("response", lambda r: r.ok and servers.add(r.headers.get("x-edge-server")))
        page.set_content(f'<video muted src="{FILM}"></video>')
        for second in (0, 25):
            play_from(page, second)
        return servers


def test_a_browser_plays_a_video_from_an_invited_edge_over_tls(hosts, tmp_path):
    operator, ann, viewer = hosts
    certify, start_cluster, invite, revoke = blocks("operators.md")
    install, start_edge, ask_stats = blocks("volunteers.md")

    (operator.home / "videos").mkdir()
    source = "-f", "lavfi", "-i", "testsrc2=duration=30:size=320x180:rate=25"
    encoding = "-preset", "ultrafast", "-b:v", "2M", "-g", 25, "-pix_fmt", "yuv420p"
    ffmpeg(*source, *encoding, operator.home / "videos/film.mp4")
    (operator.home / "cdn.toml").write_text(*blocks("operators.md", "toml"))
    assert operator.run(certify)
    for name in ("ca.pem", "ann.example.net.pem", "ann.example.net.key"):
        shutil.copy(operator.home / name, ann.home)
    (ann.home / "deploy").symlink_to(ROOT / "deploy")
    ann.environment.pop("PYTHONPATH", None)
    # Only this needs a package index, so it runs outside the namespaces.
    subprocess.run(["sh", "-ec", install], cwd=ann.home, env=clean_environment(), check=True)

    def stats():
        return json.loads(ann.run(ask_stats.replace("curl", "curl -s")) or "{}")

    with contextlib.ExitStack() as running:
        running.enter_context(operator.serving(start_cluster))
        ready = "curl -sf --cacert ca.pem https://cdn.example.org:8000/readyz"
        wait_for(lambda: operator.run(ready) or time.sleep(0.5), 300)
        ann.environment["EDGECDN_KEY"] = re.search(r"key +(\S+)", operator.run(invite))[1]

        with ann.serving(start_edge.replace("--tls-ca ca.pem", "")):
            wait_for(lambda: "certificate is refused" in stats().get("why", ""))
        running.enter_context(ann.serving(start_edge))
        wait_for(lambda: stats().get("replicas") and stats()["served"] + stats()["abandoned"], 60)

        browser = running.enter_context(browser_on(viewer, operator.home.glob("*.example.*.pem")))
        wait_for(lambda: watch(browser) == {"ann/0"}, 120)
        page = browser.new_page()
        wait_for(lambda: page.goto(ANN) and "Serving" in page.inner_text("#standing"))
        assert "film.mp4" in page.inner_text("body")
        page.screenshot(path=tmp_path / "status.png", full_page=True)
        assert stats()["memory_bytes"] == 0 and not list(ann.home.glob("state/**/token"))

        assert operator.run(revoke)
        wait_for(lambda: stats()["standing"] == "revoked", 3)
        assert "ann/0" not in watch(browser)
