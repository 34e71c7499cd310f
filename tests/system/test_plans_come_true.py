"""Plans, started as a user would in front of nginx, beside what nginx's own log says it sent."""

import contextlib
import json
import signal
import subprocess
import time
from pathlib import Path

import httpx
import numpy as np
import pytest

from tests.clusters import command, loadgen, run
from tests.system import sites
from tests.system.nginx import nginx, sent_by

TOLERANCE = 0.03
SLICE_SIZE = 100_000
"""This is also the contents' median size, so half of them are cut."""
REQUESTS = 480
_PRICE_PER_GB = 1000
_SERVER_PRICE = 1 / 24
"""A server's price, as a share of the bill without edges. A plan then buys only a few."""


class Trial:
    """A site's log, and the plan for servers that each store this share of its files."""

    def __init__(self, folder, kind, storage_share):
        self.folder, self.site = folder, kind(np.random.default_rng(1), SLICE_SIZE, REQUESTS)
        self.site.write_log(folder / "log.csv")
        self.asked = sum(len(each.body) for each in self.site.requests)
        sizes = {each.file.path: each.file.size for each in self.site.requests}
        self.catalog_bytes = sum(sizes.values())
        assert max(sizes.values()) > 2 * SLICE_SIZE
        price = _SERVER_PRICE * _PRICE_PER_GB * self.asked / 1e9 * 30 / 7
        (folder / "servers.toml").write_text(
            f"[catalog]\nslice_size = {SLICE_SIZE}\n[[cluster.fleet]]\nname = 'box'\n"
            f"storage = {int(storage_share * self.catalog_bytes)}\nupload = '1 Gbit/s'\n"
            f"price = {price}\n"
        )
        options = "--scenario", "servers.toml", "--price-per-gb", _PRICE_PER_GB, "--json"
        done = run("edgecdn", "plan", "log.csv", *options, cwd=folder)
        assert done.returncode == 0, done.stdout + done.stderr
        self.plan = json.loads(done.stdout)

    @property
    def stores_everything(self):
        return sum(c["count"] * c["storage"] for c in self.plan["fleet"]) >= self.catalog_bytes

    @contextlib.contextmanager
    def running(self):
        """Yield a viewer of the planned cluster."""
        with nginx(self.folder, f"root files; {self.site.directives}") as origin:
            options = "--origin", origin, "--port", 0, "--json"
            up = command("edgecdn", "up", Path(self.plan["scenario_file"]).name, *options)
            with subprocess.Popen(up, stdout=subprocess.PIPE, cwd=self.folder) as launcher:
                try:
                    self.url = json.loads(launcher.stdout.readline())["url"]
                    with httpx.Client(
                        base_url=f"{self.url}/content",
                        follow_redirects=True,
                        trust_env=False,
                        timeout=60,
                    ) as viewer:
                        yield viewer
                finally:
                    launcher.send_signal(signal.SIGINT)

    def replay(self, viewer):
        """Send the requests, check each body, and return the byte offload by nginx's log."""
        for day in self.site.days():
            sites.publish(self.folder, {each.file for each in day})
            for each in day:
                part = each.part
                headers = {"range": f"bytes={part.start}-{part.stop - 1}"} if part else {}
                is_right = viewer.get(each.url, headers=headers).content == each.body
                assert is_right, each
        offload = 1 - sum(size for *_, size in sent_by(self.folder)) / self.asked
        print(f"planned {self.plan['byte_offload']:.2%}, measured {offload:.2%}")
        return offload

    def comes_true(self, viewer):
        assert self.replay(viewer) == pytest.approx(self.plan["byte_offload"], abs=TOLERANCE)


def test_signed_urls_share_their_replicas_and_each_is_still_checked(tmp_path):
    trial = Trial(tmp_path, sites.signed, storage_share=0.13)
    assert trial.plan["byte_offload"] > 0.5 and not trial.stores_everything
    with trial.running() as viewer:
        trial.comes_true(viewer)

        path, now = "/films/0.mp4", int(time.time())
        good = sites.signed_url(path, now + 3600)
        assert viewer.get(good).headers["cache-status"] == "edgecdn; hit"
        for bad in (path, good.replace("sig=", "sig=A"), sites.signed_url(path, now - 1)):
            assert viewer.get(bad).status_code == 403

        report = loadgen(trial.url, 1, "--rate", 40, "--timeout", 60)
        assert (report["errors"], report["corrupt"]) == (0, 0) and report["verified_bytes"]


def test_an_id_in_the_query_names_the_content_and_other_queries_do_not(tmp_path):
    trial = Trial(tmp_path, sites.id_in_query, storage_share=0.13)
    assert trial.plan["byte_offload"] > 0.3 and not trial.stores_everything
    with trial.running() as viewer:
        trial.comes_true(viewer)
    images = [size for _, url, _, size in sent_by(tmp_path) if url.startswith("/images/") and size]
    assert len(images) < REQUESTS / 6  # That is half of their requests, each with its own query.


def test_files_that_are_replaced_every_night_are_fetched_anew(tmp_path):
    trial = Trial(tmp_path, sites.nightly, storage_share=0.4)
    assert 0.3 < trial.plan["byte_offload"] < 1 - 2 * trial.catalog_bytes / trial.asked
    with trial.running() as viewer:
        trial.comes_true(viewer)


def test_what_the_log_marks_as_uncacheable_stays_with_the_origin(tmp_path):
    trial = Trial(tmp_path, sites.dynamic, storage_share=0.4)
    assert 0.2 < trial.plan["byte_offload"] < 0.6
    with trial.running() as viewer:
        trial.comes_true(viewer)
    exports = sum(url.startswith("/account/") for _, url, _, _ in sent_by(tmp_path))
    assert exports >= REQUESTS // 2


def test_ranges_that_the_log_does_not_locate_fall_between_the_worst_and_the_best_case(tmp_path):
    trial = Trial(tmp_path, sites.ranges, storage_share=0.4)
    (span,) = (
        each["byte_offload"]
        for each in trial.plan["uncertainties"]
        if each["cause"] == "unlocated_ranges"
    )
    print(f"between {span['low']:.2%} and {span['high']:.2%}")
    with trial.running() as viewer:
        assert span["low"] < trial.replay(viewer) < span["high"]
