"""Checks that a million of an origin's contents take at most 1 GB in the coordinator.

A real cluster stands in front of nginx. Fetching so many files would take an hour, so they are
written to Redis and to the edge's store as the services would have left them. The coordinator then
loads them, hears the edge announce them, serves viewers and a crawler, and purges a folder. It does
all that twice, and is killed in between. Its memory is the peak that the kernel has seen.
"""

import argparse
import asyncio
import base64
import contextlib
import email.utils
import hashlib
import random
import threading
import time
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import aiohttp
import httpx
import numpy as np
import redis
import uvloop

import edgecdn
from benchmarks.clusters import started
from benchmarks.harness import Scorecard
from benchmarks.nginx import nginx
from cdn_core.engine import Engine
from cdn_core.engine.checkpoint import Checkpoint
from cdn_core.policies import adopt
from cdn_core.protocol.contents import Content
from cdn_core.protocol.data_center_link import StoredResponse
from cdn_core.protocol.packed_headers import pack
from coordinator.catalog.entry_cache import hot_entries
from coordinator.state.region_store import LOCK_SECONDS
from coordinator.state.version_record import VersionRecord
from edge_server.storage.replica_file import file_name, record_of, with_footer
from edgecdn.live.cluster import LocalCluster

KEY = "edgecdn:default:"
SERVERS, FOLDERS, VIEWERS = 4, 50, 16
DOWNLOADS, CRAWLED = 1000, 2000
BATCH = 5000
WAIT_SECONDS = 600
ORIGIN = 'expires 1d; add_header ETag \'"1"\'; return 200 "the same few bytes at every path";'


def id_of(number: int) -> str:
    name = hashlib.sha256(b"%d" % number).hexdigest()[:16]
    return f"media/catalog/{number % FOLDERS:02}/{name[:2]}/product-{number}-{name}-640x480.jpg"


def body_of(number: int) -> bytes:
    return b"%07d " % number * (20 + number % 100)


def response_of(number: int, now: float) -> StoredResponse:
    body, modified = body_of(number), int(now) - 37 * number
    fields = {
        "server": "nginx/1.24.0 (Ubuntu)",
        "content-type": "image/jpeg",
        "last-modified": email.utils.formatdate(modified, usegmt=True),
        "etag": f'"{modified:x}-{len(body):x}"',
        "expires": email.utils.formatdate(now + 86400 - number % 3600, usegmt=True),
        "cache-control": "max-age=86400",
    }
    return StoredResponse(
        version=random.randbytes(12).hex(),
        size=len(body),
        digest=hashlib.sha256(body).hexdigest(),
        head=pack(list(fields.items())),
        age=random.random() / 100,
        lifetime=86400,
    )


def learnt_by(cluster: LocalCluster) -> tuple[str, str]:
    """What the policy saves after a request: its checkpoint, and the row of that content."""
    engine = Engine(np.ones(1), np.random.default_rng(1), is_sized=True)
    adopt(engine, cluster.scenario.policy)
    engine.request(0, 0.0)
    checkpoint = Checkpoint(engine.modules)
    rest, row = checkpoint.rest(), checkpoint.rows(np.arange(1)).tobytes()
    return f"{checkpoint.format} {base64.b64encode(rest).decode()}", base64.b64encode(row).decode()


def leave_behind(cluster: LocalCluster, store: redis.Redis, contents: int) -> None:
    version, now, (checkpoint, row) = store.get(KEY + "catalog"), time.time(), learnt_by(cluster)
    store.set(KEY + "lessons", checkpoint)
    for first in range(0, contents, BATCH):
        numbers = {id_of(n): n for n in range(first, min(first + BATCH, contents))}
        records = {}
        for name, number in numbers.items():
            edition, body = response_of(number, now), body_of(number)
            record = VersionRecord(catalog_version=str(version), edition=edition, checked_at=now)
            records[name] = record.model_dump_json()
            about = {"size": edition.size, "digest": edition.digest, "edition": edition.version}
            content = Content.model_validate({"id": name, "type": "image/jpeg", **about})
            path = cluster.folder / f"edge-0/{number % SERVERS}/{file_name(name)}"
            path.write_bytes(body + with_footer(record_of(content, [zlib.crc32(body)])))
        store.hset(KEY + "contents", mapping={**records})
        store.zadd(KEY + "lrl", {name: number + 1 for name, number in numbers.items()})
        store.hset(KEY + "losses", mapping=dict.fromkeys(numbers, 1))
        store.hset(KEY + "lessons_by", mapping=dict.fromkeys(numbers, row))


class Watch(threading.Thread):
    """From when a coordinator takes the lock, this notes its slowest answer and any lapse."""

    def __init__(self, url: str, store: redis.Redis) -> None:
        super().__init__(daemon=True)
        self.slowest, self.lapses, self.is_over = 0.0, 0, threading.Event()
        self._url, self._store = url, store

    def run(self) -> None:
        threading.Thread(target=self._watch_lock, daemon=True).start()
        with httpx.Client(base_url=self._url, trust_env=False, timeout=WAIT_SECONDS) as http:
            while not self.is_over.wait(0.05):
                began = time.monotonic()
                http.get("/healthz")
                self.slowest = max(self.slowest, time.monotonic() - began)

    def _watch_lock(self) -> None:
        while not self.is_over.wait(0.02):
            self.lapses += not self._store.exists(KEY + "lock")


@contextlib.contextmanager
def watching(cluster: LocalCluster, store: redis.Redis) -> Iterator[Watch]:
    store.delete(KEY + "lock")
    cluster.children["coordinator"].start()
    while not store.exists(KEY + "lock"):
        cluster.check_children()
        time.sleep(0.05)
    (watch := Watch(cluster.url, store)).start()
    try:
        yield watch
    finally:
        watch.is_over.set()
        watch.join()


async def view(url: str, numbers: list[int], crawled: Iterable[str]) -> int:
    """Fill the coordinator's cache of entries, let a crawler pass, and count wrong downloads."""
    async with aiohttp.ClientSession(raise_for_status=True) as http:

        async def look_at(names: Iterator[str]) -> None:
            for name in names:
                (await http.head(f"{url}/content/{name}")).release()

        async def is_hit(number: int) -> bool:
            async with http.get(f"{url}/content/{id_of(number)}") as response:
                is_right = await response.read() == body_of(number)
                return is_right and response.headers["Cache-Status"].startswith("edgecdn; hit")

        names = iter([*map(id_of, numbers), *crawled])
        await asyncio.gather(*(look_at(names) for _ in range(VIEWERS)))
        (await http.get(f"{url}/dashboard/data")).release()
        return sum([not await is_hit(number) for number in numbers[:DOWNLOADS]])


def peak_bytes_of(cluster: LocalCluster, name: str) -> int:
    status = Path(f"/proc/{cluster.children[name].process.pid}/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def replicas_in(cluster: LocalCluster) -> int:
    return sum(each["replicas"] for each in cluster.call("/api/v1/servers?listed=0")["items"])


def kill(cluster: LocalCluster, name: str) -> None:
    cluster.children[name].process.kill()
    cluster.children[name].process.wait()


def lead(
    card: Scorecard, cluster: LocalCluster, store: redis.Redis, numbers: list[int], folder: int
) -> None:
    """Start the coordinator, have viewers ask for these contents, and purge this folder."""
    saved, began = int(str(store.hlen(KEY + "contents"))), time.monotonic()
    with watching(cluster, store) as watch:
        cluster.wait_until_ready()
        card.note("  seconds until the edge has joined", f"{time.monotonic() - began:.0f}")
        card.at_least("  replicas that it is known to have", replicas_in(cluster), saved)
        crawled = (f"crawled/{began}/{number}" for number in range(CRAWLED))
        wrong = uvloop.run(view(cluster.url, numbers, crawled))
        card.at_most("  downloads that were no hit, or wrong", wrong, 0)
        cluster.call(f"/api/v1/contents?offset={saved - 1}")
        purge = {"prefixes": [f"media/catalog/{folder:02}/"]}
        card.note(
            "  contents purged", f"{cluster.call('/api/v1/purge', purge, 'POST')['purged']:,}"
        )
    card.at_most("  times that the lock was seen to have lapsed", watch.lapses, 0)
    card.at_most("  the slowest answer / the life of the lock", watch.slowest / LOCK_SECONDS, 0.5)
    card.at_most("  the coordinator's peak, in GB", peak_bytes_of(cluster, "coordinator") / 1e9, 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--contents", type=int, default=1_000_000)
    contents = parser.parse_args().contents
    fleet = {"name": "edge", "count": SERVERS, "storage": "2 GB", "streams": 256}
    settings = {"catalog.max_contents": contents, "cluster.fleet": [fleet]}
    with Scorecard(f"{contents:,} stored contents") as card, contextlib.ExitStack() as stack:
        settings["catalog.origin"] = stack.enter_context(nginx(ORIGIN)).url
        scenario = edgecdn.load_scenario("demo", settings)
        cluster = stack.enter_context(started(scenario, edge_processes=1))
        store = stack.enter_context(redis.Redis.from_url(cluster.redis_url, decode_responses=True))
        store.config_set("appendonly", "no")
        empty_edge = peak_bytes_of(cluster, "edge-0")
        for name in ("edge-0", "coordinator"):
            kill(cluster, name)
        leave_behind(cluster, store, contents)
        cluster.children["edge-0"].start()
        kept = [number for number in range(contents) if number % FOLDERS > 1]
        numbers = random.sample(kept, min(2 * hot_entries(contents), len(kept) // 2))
        for purged, title in enumerate(("the first leader", "the next, after a kill")):
            card.note(title, "")
            lead(card, cluster, store, numbers, purged)
            kill(cluster, "coordinator")
        grown = peak_bytes_of(cluster, "edge-0") - empty_edge
        card.note("bytes of the edge's peak memory for a replica", f"{grown / contents:.0f}")


if __name__ == "__main__":
    main()
