"""loadgen as the viewers of several zones, from one address."""

import json
from collections import Counter

import pytest

import edgecdn
from cdn_core.errors import InputError
from cdn_core.protocol.contents import Content
from cdn_core.workload.demand import load_demand
from edgecdn.live.processes import stop
from loadgen.run import Options, Run
from loadgen.target import Target
from tests.clusters import TOKEN, loadgen, run, running, wait_for

NAMES = ["north", "=süd, <b>", "west"]
NETWORKS = ["198.18.1.0/24", "2001:db8:2::/48", "198.18.3.0/24"]
SIZE = 20_000
ZONED = {
    "cluster.zones": [
        {"name": name, "networks": [network], "share": share, "exclusive": name == "west"}
        for name, network, share in zip(NAMES, NETWORKS, (0.5, 0.3, 0.2), strict=True)
    ],
    "cluster.fleet": [
        {"name": f"box-{index}", "zone": name, "count": 1, "storage": 20 * SIZE, "streams": 8}
        for index, name in enumerate(NAMES)
    ],
    "catalog.contents": 50,
    "catalog.size": SIZE,
    "traffic.stream_rate": "400 KB/s",
    "traffic.load": 0.2,
    "policy": {"placement": "empty", "preset": "recommended"},
}
CLIENTS = ["198.18.1.200"] * 5 + ["2001:db8:2::77"] * 3 + ["203.0.113.9"] * 2


def schedule(*zones, keys=None):
    scenario = edgecdn.load_scenario("demo", ZONED | (keys or {}))
    contents = [Content(id=str(c), size=SIZE, digest="", type="") for c in range(50)]
    played = Run(Target("", scenario, contents, 24, True), scenario, Options(20, 100, zones=zones))
    return played.results.offered_rate, list(played.schedule())


def asked(report):
    return {zone["name"]: zone["bytes"] for zone in report["zones"] if zone["bytes"]}


def refusal(cluster, *options):
    before = cluster.stats()["requests"]
    done = run("loadgen", "--url", cluster.url, "--duration", 1, *options)
    assert (done.returncode, done.stdout, cluster.stats()["requests"]) == (2, "", before)
    return done.stderr


@pytest.fixture(scope="module")
def cluster():
    with running(ZONED, trusted_proxies="127.0.0.1") as cluster:
        yield cluster


@pytest.fixture
def log(tmp_path):
    rows = (f"{i / 50},{client},/{i % 4},{SIZE}\n" for i, client in enumerate(CLIENTS * 3))
    (path := tmp_path / "log.csv").write_text("".join(["time,client,url,bytes\n", *rows]))
    return path


def test_runs_for_different_zones_together_send_the_scenarios_requests():
    (_, whole), (north_rate, north), (other_rate, other) = (
        schedule(*zones) for zones in ((), ("North",), NAMES[1:])
    )
    assert sorted(north + other, key=lambda each: each[0]) == whole
    assert {request.viewer.zone for _, request in north} == {1}
    assert (north_rate, other_rate) == pytest.approx((50, 50))
    # A Poisson count of 1,000 is within 127 of that, at 4 deviations.
    assert len(north) == pytest.approx(1000, abs=127)


def test_a_zone_without_traffic_cannot_be_played():
    with pytest.raises(InputError, match="no request from the zone 'west'"):
        schedule("west", keys={"cluster.zones.north.share": 0.7, "cluster.zones.west.share": 0})


def test_each_zones_requests_are_counted_for_that_zone_and_recorded(cluster, tmp_path):
    record, before = tmp_path / "sent.csv", cluster.stats()
    report = loadgen(cluster.url, 2, "--record", record)
    assert (report["errors"], report["corrupt"], report["unfinished"]) == (0, 0, 0)
    assert not any("zone" in each for each in report["warnings"])

    replay = edgecdn.load_scenario(cluster.scenario, {"traffic.trace": record})
    sent = Counter(NAMES[zone - 1] for zone in load_demand(replay).trace.zones)
    assert asked(report) == {name: SIZE * sent[name] for name in NAMES}
    crossing = cluster.stats()["cross_zone_bytes"] - before["cross_zone_bytes"]
    origin = cluster.stats()["origin_bytes"] - before["origin_bytes"]
    assert report["cross_zone_bytes"] == pytest.approx(crossing, abs=2 * SIZE) and crossing
    assert report["cost"] == pytest.approx((origin + crossing / 4) / report["bytes"], abs=0.02)
    assert 0 < report["local_share"] < report["byte_offload"]
    assert "west" not in {flow["source"] for flow in report["zone_flows"]}
    assert "198.18" not in json.dumps(report) and "db8" not in json.dumps(report)


def test_a_run_for_one_zone_reports_only_that_zone_beside_other_traffic(cluster):
    with cluster.send(60, "--zone", "north") as other:
        options = "--zone", NAMES[1], "--zone-address", f"{NAMES[1]}=2001:db8:2::9"
        done = run("loadgen", "--url", cluster.url, "--duration", 1, "--relay", *options)
        other.terminate()
        assert list(asked(json.load(other.stdout))) == ["north"]
    assert "local share" in done.stdout and "cost" in done.stdout and NAMES[1] in done.stdout
    assert "north" not in done.stdout and "db8" not in done.stdout + done.stderr


def test_a_logs_clients_are_located_with_the_token_or_not_at_all(cluster, log, monkeypatch):
    monkeypatch.setenv("EDGECDN_TOKEN", "another token")
    assert "set EDGECDN_TOKEN" in refusal(cluster, "--trace", log)
    drawn = loadgen(cluster.url, 9, "--trace", log, "--set", "traffic.log.client_column=none")
    assert set(asked(drawn)) == set(NAMES)
    monkeypatch.setenv("EDGECDN_TOKEN", TOKEN)
    report = loadgen(cluster.url, 9, "--trace", log)
    assert asked(report) == {"north": 15 * SIZE, NAMES[1]: 9 * SIZE, "": 6 * SIZE}


def test_each_request_of_an_origins_log_keeps_its_own_url_and_zone(log):
    log.write_text(log.read_text().replace("::77,/1,", "::77,/1?south,"))
    keys = {key: ZONED[key] for key in ("cluster.zones", "cluster.fleet")}
    keys |= {"catalog.origin": "https://example.org/", "traffic.trace": log}
    keys["catalog.rules"] = [{"path": "/*", "query": "ignore"}]
    scenario = edgecdn.load_scenario("demo", keys)
    played = Run(Target("", scenario, [], 24, True), scenario, Options(9, 100, zones=NAMES[1:2]))
    logged = [row.split(",")[2] for row in log.read_text().splitlines() if "::77" in row]
    assert [f"/{request.spelled}" for _, request in played.schedule()] == logged


@pytest.mark.parametrize(
    ("options", "why"),
    [
        (("--zone", "nord"), "--zone: there is no zone 'nord'; the zones are 'north'"),
        (("--zone-address", "north=home"), "expected NAME=ADDRESS"),
        (("--zone-address", "north=198.18.3.1"), "to come from the zone 'west'"),
    ],
)
def test_a_wrong_zone_or_address_is_one_error(cluster, options, why):
    assert why in refusal(cluster, *options)


def test_an_exclusive_edge_that_does_not_believe_the_header_is_noticed(cluster):
    stop([cluster.children["edge-2"]])
    cluster.add_edge("edge-wary", 1, "--zone=west", "--trusted-proxies=192.0.2.1")
    wait_for(lambda: "edge-wary/0" in cluster.placement())
    report = loadgen(cluster.url, 2, "--zone", "west")
    assert any("--trusted-proxies" in each for each in report["warnings"])
    assert (report["errors"], report["corrupt"]) == (0, 0)


def test_a_cluster_that_believes_no_header_gets_only_the_zone_that_loadgen_is_in():
    keys = {"cluster.zones.north.networks": ["127.0.0.0/8"], "cluster.zones.west.networks": []}
    with running(ZONED | keys) as cluster:
        assert "does not believe loadgen's X-Forwarded-For" in refusal(cluster)
        assert "--zone-address 'west=ADDRESS'" in refusal(cluster, "--zone", "west")
        report = loadgen(cluster.url, 1, "--zone", "north")
    assert asked(report) == {"north": report["bytes"]}
