"""What reaches a real nginx while files change, the leader dies or the temporary folder is full."""

import os
import random
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
import redis

from edgecdn.live.processes import stop
from tests.clusters import KEY, ask, wait_for
from tests.origins import Page, Site, caching, stored, warm
from tests.system.nginx import nginx, sent_by

OLD, NEW = (random.Random(seed).randbytes(3_000_000) for seed in (1, 2))
LONG_AGO = (1_600_000_000,) * 2


def publish(folder, name, body, times=LONG_AGO):
    (folder / "files").mkdir(exist_ok=True)
    (path := folder / "files" / name).write_bytes(body)
    os.utime(path, times)
    return path


def test_a_file_that_changes_under_nginx_is_never_mixed(tmp_path):
    def view(name):
        try:
            return cluster.get(f"/content/{name}", timeout=30).content
        except httpx.RemoteProtocolError:
            return None

    def watch(name, change):
        before = cluster.stats()
        views = [pool.submit(view, name) for _ in range(20)]
        wait_for(lambda: cluster.stats()["requests"] >= before["requests"] + 20)
        wait_for(lambda: cluster.stats()["origin_bytes"] > before["origin_bytes"] + 100_000)
        change()
        return {each.result() for each in views}

    def overwrite():
        with overwritten.open("r+b") as file:
            file.write(NEW)
        os.utime(overwritten, now)  # As if it had been quick enough for the same second.

    directives = "root files; expires 1h; limit_rate 1m; output_buffers 1 32k;"
    with (
        nginx(tmp_path, directives) as url,
        caching(url) as cluster,
        ThreadPoolExecutor(20) as pool,
    ):
        overwritten = publish(tmp_path, "overwritten", OLD, now := (time.time(),) * 2)
        assert watch("overwritten", overwrite) == {None}
        renamed, draft = publish(tmp_path, "renamed", OLD), publish(tmp_path, "draft", NEW, None)
        assert watch("renamed", lambda: draft.replace(renamed)) == {OLD}
        wait_for(lambda: not stored(cluster))
        assert view("overwritten") == view("renamed") == NEW
    assert sum(size for *_, size in sent_by(tmp_path)) < 5.5 * len(OLD)


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGSTOP])
def test_a_failover_asks_the_origin_for_nothing_that_is_stored(tmp_path, blow):
    files = {f"{n}.bin": random.Random(n).randbytes(40_000 * n) for n in range(1, 21)}
    for name, body in files.items():
        publish(tmp_path, name, body)
    with nginx(tmp_path) as url, caching(url) as cluster, ThreadPoolExecutor(4) as pool:
        cluster.add_coordinator("coordinator-standby", port := cluster.reserve_port())
        stop([cluster.children["edge-0"]])
        cluster.add_edge("edge-0", 2, "--coordinator", f"{cluster.url},{cluster.url_of(port)}")
        cluster.wait_until_ready()
        for name in files:
            warm(cluster, name)
        with redis.Redis.from_url(cluster.redis_url) as store:
            wait_for(lambda: store.hlen(f"{KEY}contents") == len(files))
        wait_for(lambda: "standing by" in ask(port, "/readyz").text, 60)
        wait_for(lambda: not cluster.center()["contents"])
        before = sent_by(tmp_path)
        cluster.children["coordinator"].process.send_signal(blow)

        def all_are_right():
            views = pool.map(lambda n: cluster.get(f"http://127.0.0.1:{port}/content/{n}"), files)
            assert [view.content for view in views] == list(files.values())
            return ask(port, "/readyz").is_success

        wait_for(all_are_right, 30)
        assert (
            'stand_in_requests_total{through="data_center"} 0.0' not in ask(port, "/metrics").text
        )
        assert sent_by(tmp_path) == before


def test_busy_edges_ask_the_origin_for_nothing_that_is_stored(tmp_path):
    publish(tmp_path, "film", OLD)
    fleet = [{"name": "edge", "count": 1, "storage": "20 MB", "streams": 1}]
    with (
        nginx(tmp_path) as url,
        caching(url, {"cluster.fleet": fleet}, ticket_seconds=20) as cluster,
    ):
        warm(cluster, "film")
        wait_for(lambda: not cluster.center()["contents"])
        cluster.redirect_for("film")
        assert all(cluster.get("/content/film").content == OLD for _ in range(5))
        wait_for(lambda: cluster.stats()["data_center_bytes"] >= 6 * len(OLD))
        assert cluster.stats()["losses_by_reason"]["busy"] >= 5
    assert [size for method, *_, size in sent_by(tmp_path) if method == "GET"] == [len(OLD)]


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can mount a small folder")
def test_a_full_temporary_folder_fails_no_view(tmp_path, monkeypatch):
    (small := tmp_path / "small").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", small], check=True)
    monkeypatch.setenv("TMPDIR", str(small))
    try:
        with Site() as site, caching(site.url, folder=tmp_path / "state") as cluster:
            site.pages |= {"hit": Page(OLD, {"Cache-Control": "no-cache"}), "cold": Page(NEW)}
            site.pages |= {"known": Page(NEW), "small": Page(b"small")}
            warm(cluster, "hit"), cluster.http.head("/content/known")
            stop([center := cluster.children["data-center"]])  # This empties its shield.
            center.start()
            cluster.wait_until_ready()
            with pytest.raises(OSError, match="No space"):
                (small / "ballast").write_bytes(bytes(9 * 2**20))
            hit = cluster.get("/content/hit")
            assert (hit.content, hit.headers["cache-status"]) == (OLD, "edgecdn; hit")
            assert cluster.get("/content/cold").headers["x-edgecdn-not-stored"] == "no_room"
            for name in ("cold", "known"):
                assert cluster.get(f"/content/{name}").content == NEW
                part = cluster.get(f"/content/{name}", headers={"Range": "bytes=1000000-"})
                assert part.content == NEW[1_000_000:]
            assert warm(cluster, "small").text == "small"
            assert (site.cost("hit")[1], site.cost("small")) == (len(OLD), (1, 5))
            (small / "ballast").unlink()
            assert warm(cluster, "cold").content == NEW
    finally:
        subprocess.run(["umount", "--lazy", small], check=True)
