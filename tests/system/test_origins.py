"""Real origins, and what a cache of one keeps when its parts stop."""

import random
import shutil
import signal
import ssl
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
import redis
import trustme

from edgecdn.live.processes import stop
from tests.clusters import KEY, ask, command, loadgen, running, wait_for
from tests.origins import Page, Site, caching, stored, warm
from tests.ports import free_port
from tests.system.nginx import nginx, sent_by

OLD, NEW = (random.Random(seed).randbytes(700_000) for seed in (1, 2))


def test_origin_bytes_match_nginxs_own_log_and_every_body_is_right(tmp_path):
    rng, log = random.Random(1), tmp_path / "replayed.jsonl"
    files = {f"{n}.bin": rng.randbytes(int(rng.lognormvariate(11.5, 1.2))) for n in range(400)}
    (tmp_path / "files").mkdir()
    for name, body in files.items():
        (tmp_path / "files" / name).write_bytes(body)
    names = rng.choices(list(files), [rank**-0.8 for rank in range(1, 401)], k=1200)
    starts = [rng.randrange(len(files[name])) if rng.random() < 0.2 else None for name in names]
    fleet = [{"name": "edge", "count": 3, "storage": "8 MB", "streams": 8}]

    def view(name, start):
        headers = {} if start is None else {"Range": f"bytes={start}-"}
        return cluster.get(f"/content/{name}", headers=headers).content == files[name][start:]

    def sent_by_nginx():
        return sum(size for *_, size in sent_by(tmp_path))

    with (
        nginx(tmp_path) as url,
        caching(url, {"cluster.fleet": fleet}, access_log=log) as cluster,
        ThreadPoolExecutor(8) as pool,
    ):
        assert all(pool.map(view, names, starts))
        wait_for(lambda: log.read_text().count("\n") >= len(names))
        shutil.copy(log, first := tmp_path / "first.jsonl")
        report = loadgen(cluster.url, 4, "--rate", 150, "--set", f"traffic.trace={first}")
        assert (report["errors"], report["corrupt"]) == (0, 0) and report["edge"] > 100
        wait_for(lambda: not cluster.center()["contents"])
        stats = cluster.stats()
        print(f"{stats['origin_bytes']:,} reported, {sent_by_nginx():,} logged")
        assert stats["origin_bytes"] == pytest.approx(sent_by_nginx(), rel=0.01)
        assert 0.2 < stats["byte_offload"] < 0.95


def test_https_needs_a_certificate_that_is_trusted(monkeypatch, tmp_path):
    trusted, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    trusted.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    trustme.CA().issue_cert("127.0.0.1").configure_cert(context)
    with Site(context) as site, caching(site.url) as cluster:
        site.pages["a"] = Page(OLD)
        refusal = cluster.get("/content/a")
        assert refusal.status_code == 502 and "certificate" in refusal.text
        trusted.issue_cert("127.0.0.1").configure_cert(context)
        assert warm(cluster, "a").content == OLD


def test_the_one_command_works_and_keeps_its_replicas(tmp_path):
    port = free_port()
    with Site() as site:
        site.pages["a"] = Page(OLD)
        up = command("edgecdn", "up", "--origin", site.url, "--port", port, "--state", tmp_path)
        for _ in range(2):
            with subprocess.Popen(up, stdout=subprocess.PIPE, text=True) as process:
                try:
                    assert process.stdout.readline().startswith("4 servers are ready")
                    url = f"http://127.0.0.1:{port}/content/a"
                    assert httpx.get(url, follow_redirects=True, trust_env=False).content == OLD
                    wait_for(lambda: ask(port, "/api/v1/contents/a").json()["replicas"])
                finally:
                    process.send_signal(signal.SIGINT)
        assert len(site.gets("a")) == 1


@pytest.mark.parametrize("eviction", ["value", "lrl"])
def test_numbers_are_recycled_under_load_edits_and_purges(eviction):
    """Far more paths than the table has places, on servers that are always evicting."""
    small = {"catalog.max_contents": 100, "policy.eviction": eviction}
    if eviction == "lrl":
        small |= {"cluster.servers": 12, "cluster.slots": 12, "policy.copy_source": "peer"}
    else:
        small["cluster.fleet"] = [{"name": "edge", "count": 3, "storage": "300 KB", "streams": 2}]
    rng, floor = random.Random(1), dict.fromkeys(range(400), 0)

    def publish(number, edition):
        site.pages[f"{number}/a"] = Page(b"%d %d " % (number, edition) + bytes(40 * number))

    def view(number):
        least = floor[number]
        name, edition, _ = cluster.get(f"/content/{number}/a").content.split(b" ")
        return int(name) == number and int(edition) >= least

    with Site() as site, ThreadPoolExecutor(6) as pool:
        for number in floor:
            publish(number, 0)
        with running({"catalog.origin": site.url, **small}, ticket_seconds=0.5) as cluster:
            views = pool.map(view, rng.choices(range(400), [1 / (n + 5) for n in floor], k=1200))
            for edition, number in enumerate(rng.choices(range(4), k=6), 1):
                publish(number, edition)
                cluster.call("/api/v1/purge", {"prefixes": [f"{number}/"]}, "POST")
                floor[number] = edition
            assert all(views)
            assert cluster.stats()["edge_served"] > 200
            assert cluster.call("/api/v1/contents")["total"] <= 100
            assert all(each["level"] != "error" for each in cluster.events("coordinator"))
            assert ask(cluster.port, "/metrics").is_success
            with redis.Redis.from_url(cluster.redis_url) as store:
                wait_for(lambda: max(store.zcard(f"{KEY}lrl"), store.hlen(f"{KEY}contents")) <= 100)


class TestWhenPartsStop:
    @pytest.fixture(scope="class")
    @staticmethod
    def site():
        with Site() as site:
            yield site

    @pytest.fixture(scope="class")
    @staticmethod
    def cluster(site):
        with caching(site.url, {"catalog.origin_timeout": 1}) as cluster:
            yield cluster

    @staticmethod
    def keep(cluster, site, *names):
        site.pages |= {name: Page(OLD) for name in names}
        with redis.Redis.from_url(cluster.redis_url) as store:
            for name in names:
                warm(cluster, name)
                wait_for(lambda name=name: store.hexists(f"{KEY}contents", name))

    def test_a_slow_or_failing_origin_and_a_huge_content(self, cluster, site):
        lenient = {"Cache-Control": "max-age=0, stale-if-error=600"}
        site.pages |= {
            "slow": Page(OLD, head_gate=threading.Event()),
            "lenient": Page(OLD, lenient),
        }
        slow = cluster.get("/content/slow")
        assert (slow.status_code, slow.text) == (504, "the origin did not answer within 1 s\n")
        site.pages["slow"].head_gate.set()
        warm(cluster, "lenient")
        cannot_be_cut = {"Cache-Control": "max-age=600", "ETag": None, "Last-Modified": None}
        site.pages |= {"lenient": Page(b"", {}, 503), "huge": Page(OLD * 40, cannot_be_cut)}
        assert cluster.get("/content/lenient").content == OLD
        assert cluster.get("/content/huge").content == OLD * 40
        assert "too large for any edge" in cluster.children["coordinator"].log.read_text()
        assert "is not cut" in cluster.children["data-center"].log.read_text()
        assert stored(cluster).isdisjoint(("slow", "huge"))

    def test_a_purge_holds_for_an_edge_that_was_away_and_a_new_leader(self, cluster, site):
        self.keep(cluster, site, "purged", "spared")
        edge, coordinator = cluster.children["edge-0"], cluster.children["coordinator"]
        stop([edge])
        site.pages["purged"] = Page(NEW)
        assert cluster.call("/api/v1/purge", {"ids": ["purged"]}, "POST") == {"purged": 1}
        coordinator.process.kill()
        coordinator.process.wait()
        coordinator.start(), edge.start()
        cluster.wait_until_ready()
        assert "purged" not in stored(cluster)
        assert warm(cluster, "purged").content == NEW
        assert warm(cluster, "spared").content == OLD and len(site.gets("spared")) == 1

    def test_a_purge_that_redis_lacks_says_so_and_is_made_good(self, cluster, site):
        self.keep(cluster, site, "unsure")
        site.pages["unsure"] = Page(NEW)
        stop([cluster.children["redis"]])
        with pytest.raises(OSError, match="repeat it"):
            cluster.call("/api/v1/purge", {"ids": ["unsure"]}, "POST")
        cluster.children["redis"].start()
        cluster.wait_until_ready()
        with redis.Redis.from_url(cluster.redis_url) as store:
            assert not store.hexists(f"{KEY}contents", "unsure")
        assert cluster.get("/content/unsure").content == NEW

    def test_all_restart_and_stored_content_needs_no_data_center(self, cluster, site):
        self.keep(cluster, site, "lasting")
        for name in ("edge-0", "coordinator", "data-center", "redis"):
            stop([cluster.children[name]])
        for name in ("redis", "coordinator", "edge-0"):
            cluster.children[name].start()
        wait_for(lambda: "lasting" in stored(cluster), 60)
        assert warm(cluster, "lasting").content == OLD and len(site.gets("lasting")) == 1
        assert cluster.get("/content/cold").status_code == 502
        cluster.children["data-center"].start()
        cluster.wait_until_ready()
        site.pages["cold"] = Page(NEW)
        assert warm(cluster, "cold").content == NEW
