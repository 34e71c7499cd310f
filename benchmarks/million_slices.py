"""Checks that a million slices take at most 500 MB in the coordinator.

As in `benchmarks.contents`, they are written to Redis and to the edge's store as the services would
have left them. The coordinator then loads them, hears the edge announce them, routes whole films
and purges a folder. What the slices take is the peak that the kernel has seen, less the peak of the
same coordinator with an empty table of the least size.
"""

import argparse
import contextlib
import hashlib
import random
import time
import zlib

import httpx
import redis

import edgecdn
from benchmarks.clusters import started
from benchmarks.contents import (
    FOLDERS,
    KEY,
    ORIGIN,
    SERVERS,
    id_of,
    kill,
    learnt_by,
    peak_bytes_of,
    response_of,
    watching,
)
from benchmarks.harness import Scorecard
from benchmarks.nginx import nginx
from cdn_core.protocol.contents import Content
from cdn_core.scenario.schema import Scenario
from cdn_core.slices import slice_id, slices_of
from coordinator.state.region_store import LOCK_SECONDS
from coordinator.state.version_record import VersionRecord
from edge_server.storage.replica_file import file_name, record_of, with_footer
from edgecdn.live.cluster import LocalCluster

SLICE_BYTES, VIEWS = 1000, 100


def film_of(number: int, slices: int) -> bytes:
    return random.Random(number).randbytes(slices * SLICE_BYTES)


def leave_behind(cluster: LocalCluster, store: redis.Redis, films: int, slices: int) -> None:
    version, now, (checkpoint, row) = store.get(KEY + "catalog"), time.time(), learnt_by(cluster)
    store.set(KEY + "lessons", checkpoint)
    for number in range(films):
        film, saved = film_of(number, slices), {}
        cut = {"size": len(film), "digest": "", "slice_size": SLICE_BYTES}
        edition = response_of(number, now).model_copy(update=cut)
        for index, span in enumerate(slices_of(len(film), SLICE_BYTES)):
            name, body = slice_id(id_of(number), span), film[span.start : span.stop]
            digest = hashlib.sha256(body).hexdigest()
            content = Content(
                id=name, size=len(body), digest=digest, type="", edition=edition.version
            )
            path = cluster.folder / f"edge-0/{index % SERVERS}/{file_name(name)}"
            path.write_bytes(body + with_footer(record_of(content, [zlib.crc32(body)])))
            saved[name] = f"{edition.version} {digest}"
        record = VersionRecord(catalog_version=str(version), edition=edition, checked_at=now)
        with store.pipeline(transaction=False) as batch:
            batch.hset(KEY + "contents", id_of(number), record.model_dump_json())
            batch.hset(KEY + "slices", mapping={**saved})
            batch.zadd(KEY + "lrl", {name: number * slices + i + 1 for i, name in enumerate(saved)})
            batch.hset(KEY + "losses", mapping=dict.fromkeys(saved, 1))
            batch.hset(KEY + "lessons_by", mapping=dict.fromkeys(saved, row))
            batch.execute()


def slices_in(cluster: LocalCluster) -> int:
    return sum(each["slices"] for each in cluster.call("/api/v1/servers?listed=0")["items"])


def peak_without_slices(scenario: Scenario) -> int:
    """The second start counts, since the first may compile the engine."""
    catalog = scenario.catalog.model_copy(update={"max_slices": 100})
    for _ in range(2):
        with started(scenario.model_copy(update={"catalog": catalog}), edge_processes=1) as cluster:
            peak = peak_bytes_of(cluster, "coordinator")
    return peak


def wrong_views(url: str, films: int, slices: int) -> int:
    with httpx.Client(base_url=url, trust_env=False, follow_redirects=True, timeout=60) as http:
        numbers = random.sample(range(films), min(VIEWS, films))
        wrong = sum(http.get(f"/content/{id_of(n)}").content != film_of(n, slices) for n in numbers)
        http.get("/dashboard/data").raise_for_status()
        return wrong


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--films", type=int, default=10_000)
    parser.add_argument("--slices", type=int, default=100, help="of each film")
    options = parser.parse_args()
    films, total = options.films, options.films * options.slices
    fleet = {"name": "edge", "count": SERVERS, "storage": "2 GB", "streams": 256}
    settings = {"catalog.slice_size": SLICE_BYTES, "catalog.max_slices": total}
    settings |= {"catalog.max_contents": max(films, 100_000)}
    with Scorecard(f"{total:,} stored slices") as card, contextlib.ExitStack() as stack:
        places = {
            "catalog.origin": stack.enter_context(nginx(ORIGIN)).url,
            "cluster.fleet": [fleet],
        }
        scenario = edgecdn.load_scenario("demo", {**settings, **places})
        empty = peak_without_slices(scenario)
        cluster = stack.enter_context(started(scenario, edge_processes=1))
        store = stack.enter_context(redis.Redis.from_url(cluster.redis_url, decode_responses=True))
        store.config_set("appendonly", "no")
        for name in ("edge-0", "coordinator"):
            kill(cluster, name)
        leave_behind(cluster, store, films, options.slices)
        cluster.children["edge-0"].start()
        began = time.monotonic()
        with watching(cluster, store) as watch:
            cluster.wait_until_ready()
            card.note("seconds until the edge has joined", f"{time.monotonic() - began:.0f}")
            card.at_least("replicas that it is known to have", slices_in(cluster), total)
            card.at_most(
                "films that were wrong", wrong_views(cluster.url, films, options.slices), 0
            )
            card.at_most("bytes from the origin", cluster.call("/api/v1/stats")["origin_bytes"], 0)
            purged = cluster.call("/api/v1/purge", {"prefixes": ["media/catalog/00/"]}, "POST")
            card.at_least("films purged", purged["purged"], films // FOLDERS)
        card.at_most("times that the lock was seen to have lapsed", watch.lapses, 0)
        card.at_most("the slowest answer / the life of the lock", watch.slowest / LOCK_SECONDS, 0.5)
        peak = peak_bytes_of(cluster, "coordinator")
        card.note("the coordinator's peak, in MB", f"{peak / 1e6:.0f}")
        card.at_most("  of which the slices take", (peak - empty) / 1e6, 500)


if __name__ == "__main__":
    main()
