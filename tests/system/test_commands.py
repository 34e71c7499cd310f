"""The commands that run a cluster or load one: how they start, fail and end."""

import contextlib
import json
import os
import signal
import socket
import subprocess
from collections import Counter
from unittest import mock

import httpx
import psutil
import pytest

from cdn_core.scenario.file import load_scenario
from edgecdn.live import demo
from edgecdn.live.cluster import LocalCluster
from loadgen.results import Results
from tests.clusters import STATIC, command, loadgen, run, running, wait_for
from tests.compatibility.commands import status_and_output
from tests.ports import free_port

SMALL = ["--set", "cluster.servers=4", "--set", "catalog.contents=8"]


def assert_refused(done, cause):
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_up_leaves_nothing_running(ending, tmp_path):
    if ending == signal.SIGKILL and not psutil.LINUX:
        pytest.skip("only Linux ties a child's life to its parent's")
    up = command("edgecdn", "up", "--port", 0, "--json", *SMALL)
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(up, stdout=subprocess.PIPE, env=environment) as launcher:
        url = json.loads(launcher.stdout.readline())["url"]
        assert httpx.get(f"{url}/readyz", trust_env=False).json()["ready"]
        children = psutil.Process(launcher.pid).children(recursive=True)
        assert len(children) == 5
        launcher.send_signal(ending)
    assert launcher.returncode == (0 if ending == signal.SIGINT else -ending)
    wait_for(lambda: not any(c.is_running() and c.status() != "zombie" for c in children))


def test_a_taken_port_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert_refused(run("edgecdn", "up", "--port", port), f"port {port} is already in use")
        done = run("edgecdn", "up", "--port", 0, "--edge-port", port)
        assert_refused(done, f"{port} cannot be used")


def first_of_free_ports(count):
    """Below 32,768, Linux gives no port to an outgoing connection."""
    for first in range(23_000, 24_000, count):
        with contextlib.suppress(OSError), contextlib.ExitStack() as taken:
            for port in range(first, first + count):
                taken.enter_context(socket.create_server(("127.0.0.1", port)))
            return first
    raise AssertionError("no ports are free")


def test_up_puts_the_edges_and_then_the_data_center_on_the_given_ports():
    first = first_of_free_ports(3)
    up = command("edgecdn", "up", "--port", 0, "--edge-port", first, "--json", *SMALL)
    with subprocess.Popen(up, stdout=subprocess.PIPE) as launcher:
        try:
            launcher.stdout.readline()
            stats = [
                httpx.get(f"http://127.0.0.1:{port}/api/v1/stats", trust_env=False).json()
                for port in range(first, first + 3)
            ]
        finally:
            launcher.terminate()
    assert [each.get("servers") for each in stats] == [2, 2, None]
    assert stats[2]["contents"] == 8


def test_an_unreachable_redis_is_named_without_its_password():
    address = f"127.0.0.1:{free_port()}"
    done = run("edgecdn", "up", "--port", 0, "--redis", f"redis://:hunter2@{address}", *SMALL)
    assert_refused(done, f"cannot reach Redis at {address}")
    assert "hunter2" not in done.stderr


def test_a_bad_override_is_named():
    assert_refused(run("edgecdn", "up", "--set", "policy.evicton=lrl"), "did you mean 'eviction'")


def test_loadgen_says_when_nobody_answers():
    assert_refused(run("loadgen", "--url", f"127.0.0.1:{free_port()}"), "cannot reach")


@pytest.mark.parametrize(
    ("outcome", "status", "said"),
    [
        ({}, 0, ""),
        ({"late": 40}, 0, "could not hold the rate"),
        ({"unsent": 5}, 0, "could not hold the rate"),
        ({"late": 40, "errors": Counter({"timed out": 1})}, 1, "1 requests failed: timed out"),
        ({"corrupt": 1}, 1, "did not match"),
    ],
)
def test_the_demo_fails_for_bad_responses_but_not_for_a_missed_rate(outcome, status, said, capsys):
    report = {"phases": [], "loadgen": Results(100, False, sent=100, **outcome).summary()}
    with (
        mock.patch("edgecdn.live.cluster.LocalCluster"),
        mock.patch("signal.signal"),
        mock.patch.multiple(demo, rehearse=mock.DEFAULT, perform=lambda *arguments: report),
    ):
        assert status_and_output("edgecdn", "demo")[0] == status
    notes = capsys.readouterr().err
    assert said in notes
    assert ("too busy" in notes) == (said == "could not hold the rate")


@pytest.fixture(scope="module")
def cluster():
    with running(STATIC | {"cluster.servers": 10, "traffic.service_seconds": 0.05}) as cluster:
        yield cluster


def test_an_edge_with_the_wrong_token_is_turned_away(cluster):
    environment = os.environ | {"EDGECDN_TOKEN": "guess"}
    done = run("edgecdn", "edge-server", "--port", 0, "--coordinator", cluster.url, env=environment)
    assert_refused(done, "refused this token")


def test_control_calls_pass_no_proxy_and_fail_as_os_errors(cluster, monkeypatch):
    for name in ("http_proxy", "HTTP_PROXY", "ALL_PROXY"):
        monkeypatch.setenv(name, f"http://127.0.0.1:{free_port()}")
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("SSL_CERT_FILE", "missing.pem")
    caller = LocalCluster(load_scenario("demo"), cluster.token, port=free_port())
    assert caller.call("/healthz", url=cluster.url) == {"alive": True}
    with pytest.raises(OSError, match="answered 404"):
        caller.call("/content/none", url=cluster.url)
    with pytest.raises(OSError, match="cannot reach"):
        caller.call("/healthz")


def test_loadgen_sums_up_after_ctrl_c(cluster):
    with cluster.send(60) as process:
        process.send_signal(signal.SIGINT)
        report = json.load(process.stdout)
    assert (process.returncode, report["interrupted"], report["errors"]) == (130, True, 0)
    assert report["sent"] > 20


def test_loadgen_owns_up_to_falling_behind(cluster):
    with cluster.send(1.5) as process:
        process.send_signal(signal.SIGSTOP)
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(0.6)
        process.send_signal(signal.SIGCONT)
        report = json.load(process.stdout)
    assert process.returncode == 1
    assert "could not hold the rate" in report["warnings"][0]
    assert report["latency_ms"]["p99"] > 400


def test_loadgen_fails_when_requests_do(cluster):
    with cluster.send(1.5) as process:
        cluster.children["data-center"].process.kill()
        report = json.load(process.stdout)
    cluster.children["data-center"].process.wait()
    cluster.children["data-center"].start()
    assert process.returncode == 1
    assert report["errors"] > 0
    assert loadgen(cluster.url, 0.5)["errors"] == 0
