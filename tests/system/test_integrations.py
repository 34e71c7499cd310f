"""Prometheus, schemathesis and Dask, each the real thing."""

import json
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

import edgecdn
from tests.clusters import TOKEN, running, wait_for
from tests.ports import free_port
from tests.system.commands import ROOT, output_of

MONITORING = ROOT / "deploy" / "monitoring"


@pytest.fixture(scope="module")
def cluster():
    with running({"cluster.servers": 30, "catalog.contents": 20}) as cluster:
        yield cluster


def services(cluster):
    edges = sorted({server["url"] for server in cluster.servers()})
    return {"coordinator": [cluster.url], "data-center": [cluster.data_center_url], "edge": edges}


def test_promtool_accepts_every_service_and_the_configuration(cluster):
    for urls in services(cluster).values():
        page = cluster.get(f"{urls[0]}/metrics").content
        assert b"edgecdn_" in page
        output_of("promtool", "check", "metrics", input=page)
    output_of("promtool", "check", "config", MONITORING / "prometheus.yml")


def test_every_grafana_query_gets_data_from_prometheus(cluster, tmp_path):
    jobs = [
        {
            "job_name": job,
            "static_configs": [{"targets": [u.removeprefix("http://") for u in urls]}],
        }
        for job, urls in services(cluster).items()
    ]
    (tmp_path / "config").write_text(
        json.dumps({"global": {"scrape_interval": "1s"}, "scrape_configs": jobs})
    )
    address = f"127.0.0.1:{free_port()}"
    options = "--config.file=config", "--storage.tsdb.path=data", f"--web.listen-address={address}"
    panels = json.loads((MONITORING / "dashboards" / "edgecdn.json").read_text())["panels"]

    def has_data(query):
        answer = httpx.get(
            f"http://{address}/api/v1/query", params={"query": query}, trust_env=False
        )
        found = answer.json()["data"]["result"] if answer.is_success else []
        return any(series["value"][1] != "NaN" for series in found)

    with (
        subprocess.Popen(["prometheus", *options], cwd=tmp_path) as server,
        cluster.send(60) as load,
    ):
        try:
            for query in (target["expr"] for panel in panels for target in panel["targets"]):
                wait_for(lambda query=query: has_data(query), 40)
            assert not has_data("edgecdn_no_such_metric")
        finally:
            server.terminate()
            load.terminate()


def test_schemathesis_finds_no_server_error_and_no_untyped_answer(cluster, tmp_path):
    checks = "not_a_server_error,response_schema_conformance,content_type_conformance"
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{cluster.url}/openapi.json"]
    command += ["--checks", checks, "--max-examples", "60", "--seed", "1"]
    done = subprocess.run(
        [*command, "--header", f"Authorization: Bearer {TOKEN}"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stdout[-5000:]
    assert not [event for event in cluster.events("coordinator") if event["level"] == "error"]


def test_a_sweep_on_two_dask_workers_gives_the_local_numbers():
    from distributed import LocalCluster

    sweep = {"sweep": {"cluster.slots": [4, 8]}, "policies": ["lrl", "recommended"]}
    how = sweep | {"warmup": 50, "duration": 500, "runs": 2}
    local = edgecdn.compare(**how).to_dict()
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as dask:
        assert edgecdn.compare(scheduler=dask.scheduler_address, **how).to_dict() == local
        assert dask.scheduler.n_tasks == 8
        fleet = {"scenario": "mixed", "policies": ["optimal"], "duration": 20, "runs": 2}
        remote = edgecdn.compare(scheduler=dask.scheduler_address, **fleet)
        assert remote.to_dict() == edgecdn.compare(**fleet).to_dict()
