"""Logs, replayed against a cluster and recorded from one."""

import random

import edgecdn
from tests.clusters import loadgen, running, wait_for
from tests.origins import Page, Site, caching
from tests.traces.samples import NASA, needs_real_logs

SMALL = {"cluster.servers": 30, "cluster.slots": 3, "traffic.service_seconds": 0.1}
URLS = ["/", "/a b", "/a%20b", "/../up", "http://host/x", "/=1+1", "/é", "/dir/", "//twice"]


def test_a_log_of_any_urls_is_replayed_in_order_and_recorded(tmp_path):
    log, record = tmp_path / "log.csv", tmp_path / "sent.csv"
    log.write_text("time,url\n" + "".join(f"{i},{URLS[i * i % 17 % 9]}\n" for i in range(200)))
    with running(SMALL | {"traffic.trace": log}, edge_processes=1) as cluster:
        first = loadgen(cluster.url, 60, "--record", record)
        again = loadgen(cluster.url, 60, "--trace", record)
        assert cluster.stats()["requests"] == 400
    for report in (first, again):
        assert report["edge"] + report["data_center"] == report["sent"] == 200
        assert report["seconds"] < 30
    logged, sent = edgecdn.read_trace(log), edgecdn.read_trace(record)
    assert (
        len(set(zip(logged.contents, sent.contents, strict=True)))
        == len(sent.ids)
        == len(logged.ids)
    )


def test_the_ranges_in_a_clusters_own_log_are_asked_for_again(tmp_path):
    log, copy = tmp_path / "access.log", tmp_path / "copy.log"
    spans = [(0, 1000), (250_000, 620_000), (999_990, 1_000_000), (0, 1_000_000)]
    fleet = [{"name": "edge", "count": 2, "storage": "4 MB", "streams": 8}]
    keys = {"cluster.fleet": fleet, "catalog.slice_size": 100_000}
    with Site() as site, caching(site.url, keys, access_log=log) as cluster:
        site.pages["film"] = Page(random.Random(1).randbytes(1_000_000))
        for start, stop in spans:
            cluster.get("/content/film", headers={"range": f"bytes={start}-{stop - 1}"})
        wait_for(lambda: log.read_text().count('"GET"') == 4)
        copy.write_text(log.read_text())
        cost = site.cost("film")
        report = loadgen(cluster.url, 60, "--trace", copy, "--rate", 20)
        wait_for(lambda: log.read_text().count('"GET"') == 8)
        assert site.cost("film") == cost
    both = edgecdn.read_trace(log)
    assert sorted(zip(both.offsets, both.offsets + both.sent, strict=True)) == sorted(2 * spans)
    assert (report["edge"], report["corrupt"], report["verified_bytes"]) == (4, 0, 1_300_000)


@needs_real_logs
def test_part_of_the_nasa_log_is_replayed_under_the_preset():
    settings = {"traffic.trace": NASA, "policy.preset": "recommended", "cluster.copy_time": 0.1}
    with running(SMALL | settings, edge_processes=1) as cluster:
        report = loadgen(cluster.url, 3)
    assert report["edge"] + report["data_center"] == report["sent"] > 200
