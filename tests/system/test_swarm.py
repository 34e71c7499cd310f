"""deploy/stack.yml on a swarm of one node, which this test creates and then leaves."""

import os
import secrets
import subprocess

import httpx
import pytest

from tests.clusters import loadgen, wait_for
from tests.system.commands import output_of

URL = "http://127.0.0.1:8000"


def docker(*arguments, **options):
    return output_of("docker", *arguments, **options).decode().strip()


@pytest.fixture
def node_address():
    if docker("info", "--format", "{{.Swarm.LocalNodeState}}") != "inactive":
        pytest.fail("this engine is in a swarm already, which the test must not disturb")
    docker("build", "--tag", "edgecdn:local", ".")
    address = docker(
        "network", "inspect", "bridge", "--format", "{{(index .IPAM.Config 0).Subnet}}"
    )
    address = address.rpartition(".")[0] + ".1"
    docker("swarm", "init", "--advertise-addr", address, "--listen-addr", address)
    yield address
    subprocess.run(["docker", "stack", "ps", "--no-trunc", "edgecdn-test"], check=False)
    docker("swarm", "leave", "--force")


def test_the_stack_serves_loadgen_straight_from_the_edges(node_address):
    docker("secret", "create", "edgecdn-token", "-", input=secrets.token_hex().encode())
    environment = os.environ | {"NODE_ADDRESS": node_address}
    deploy = "stack", "deploy", "--resolve-image", "never", "--compose-file", "deploy/stack.yml"
    docker(*deploy, "edgecdn-test", env=environment)
    wait_for(lambda: httpx.get(f"{URL}/readyz", trust_env=False).is_success, 180)
    report = loadgen(URL, 8)
    assert report["edge"] + report["data_center"] == report["sent"] > 2000
    assert report["inefficiency"] < 0.2
    assert not report["relayed"]
