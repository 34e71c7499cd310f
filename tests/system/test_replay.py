"""Logs, replayed against a cluster and recorded from one."""

import edgecdn
from tests.clusters import loadgen, running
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


@needs_real_logs
def test_part_of_the_nasa_log_is_replayed_under_the_preset():
    settings = {"traffic.trace": NASA, "policy.preset": "recommended", "cluster.copy_time": 0.1}
    with running(SMALL | settings, edge_processes=1) as cluster:
        report = loadgen(cluster.url, 3)
    assert report["edge"] + report["data_center"] == report["sent"] > 200
