"""Whatever reads a log says which columns it took."""

import socket

import pytest

import edgecdn
from tests.clusters import run
from tests.traces.samples import table

REMARK = "The log was read as csv (time = when, size = octets, id = clip)."


@pytest.fixture
def log(tmp_path):
    (path := tmp_path / "log.csv").write_text(table(header=("when", "clip", "octets")))
    return path


def test_the_studies_show_the_columns(log):
    settings = {"traffic.trace": log, "cluster.servers": 10, "cluster.slots": 2}
    scenario = edgecdn.load_scenario("demo", settings)
    assert REMARK in edgecdn.predict(scenario).notes
    assert REMARK in edgecdn.simulate(scenario).notes


def test_up_shows_the_columns_before_it_starts_anything(log):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = run("edgecdn", "up", "--port", port, "--set", f"traffic.trace={log}")
    assert done.returncode == 2
    assert REMARK in " ".join(done.stderr.split())
