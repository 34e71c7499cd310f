"""deploy/stack.yml on a swarm of one node, which this test creates and then leaves."""

import os
import secrets
import subprocess

import httpx
import pytest

from tests.clusters import loadgen, wait_for
from tests.system.commands import output_of

URL = "http://127.0.0.1:8000"
STACK = "edgecdn-test"


def docker(*arguments, **options):
    return output_of("docker", *arguments, **options).decode().strip()


@pytest.fixture(scope="module")
def node_address():
    if docker("info", "--format", "{{.Swarm.LocalNodeState}}") != "inactive":
        pytest.fail("this engine is in a swarm already, which the test must not disturb")
    docker("build", "--tag", "edgecdn:local", ".")
    address = docker(
        "network", "inspect", "bridge", "--format", "{{(index .IPAM.Config 0).Subnet}}"
    )
    address = address.rpartition(".")[0] + ".1"
    docker("swarm", "init", "--advertise-addr", address, "--listen-addr", address)
    docker("secret", "create", "edgecdn-token", "-", input=secrets.token_hex().encode())
    yield address
    subprocess.run(["docker", "stack", "ps", "--no-trunc", STACK], check=False)
    # Docker gives up on leaving if the containers take more than a few seconds to stop.
    subprocess.run(["docker", "stack", "rm", STACK], check=False)
    tasks = "ps", "--quiet", "--filter", f"label=com.docker.stack.namespace={STACK}"
    wait_for(lambda: not docker(*tasks), 120)
    docker("swarm", "leave", "--force")


def deploy(node_address, **variables):
    environment = os.environ | {"NODE_ADDRESS": node_address, "STACK": STACK} | variables
    output_of("deploy/swarm.sh", "--resolve-image", "never", env=environment)


def get(path):
    return httpx.get(URL + path, trust_env=False)


def container(service):
    return docker("ps", "--quiet", "--filter", f"name={STACK}_{service}")


@pytest.fixture(scope="module", autouse=True)
def stack(node_address):
    deploy(node_address)
    wait_for(lambda: get("/readyz").is_success, 180)


def test_the_stack_serves_loadgen_straight_from_the_edges():
    report = loadgen(URL, 8)
    assert report["edge"] + report["data_center"] == report["sent"] > 2000
    assert report["inefficiency"] < 0.2
    assert not report["relayed"]


def test_an_init_process_comes_first():
    for service in ("coordinator", "data-center", "edge"):
        assert "init" in docker("exec", container(service), "cat", "/proc/1/comm")


def test_a_changed_scenario_is_deployed_while_redis_and_the_edges_run_on(node_address, tmp_path):
    assert get("/content/0").is_redirect
    before = get("/api/v1/stats").json()["requests"], container("redis"), container("edge")
    (changed := tmp_path / "scenario.toml").write_text("catalog.contents = 70")
    deploy(node_address, SCENARIO_FILE=str(changed))
    wait_for(lambda: get("/api/v1/contents").json().get("total") == 70, 180)
    wait_for(lambda: get("/readyz").is_success, 180)
    assert (
        get("/api/v1/stats").json()["requests"],
        container("redis"),
        container("edge"),
    ) == before


def test_redis_runs_on_no_manager_but_the_one_with_its_volume(node_address):
    """Without its label, this node is what any other manager would be."""
    redis = "redis-cli", "get", "edgecdn:default:format"
    stored = docker("exec", container("redis"), *redis)
    node = docker("info", "--format", "{{.Swarm.NodeID}}")
    docker("service", "rm", f"{STACK}_coordinator")  # It would write the state back.
    docker("node", "update", "--label-rm", f"{STACK}-home", node)
    wait_for(lambda: "no suitable node" in docker("service", "ps", f"{STACK}_redis"), 120)
    wait_for(lambda: not container("redis"), 120)
    docker("node", "update", "--label-add", f"{STACK}-home=true", node)
    again = wait_for(lambda: container("redis"), 120)
    assert stored
    wait_for(lambda: docker("exec", again, *redis, statuses=(0, 1)) == stored)
