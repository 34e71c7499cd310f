"""The edge alone, installed from a git URL and started as its systemd unit starts it."""

import os
import re
import shlex
import subprocess
import sys

import pytest

from edgecdn.live.processes import Child, stop
from tests.clusters import STATIC, TOKEN, running, wait_for
from tests.system.commands import ROOT, output_of

UNIT = ROOT / "deploy/edge/edgecdn-edge.service"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("edge")
    output_of(sys.executable, "-m", "venv", home)
    source = f"git+{ROOT.as_uri()}#subdirectory=deploy/edge"
    output_of(home / "bin/pip", "install", "--quiet", source, env=clean_environment())
    return home


def clean_environment():
    return {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}


def test_it_has_two_commands_and_no_numerical_library(home):
    def printed(*command):
        return subprocess.check_output(command, cwd=home, env=clean_environment(), text=True)

    assert not re.search("numpy|numba|scipy|polars", printed(home / "bin/pip", "list"))
    usage = printed(home / "bin/edgecdn", "--help")
    assert "edge-server" in usage and " get " in usage and "reproduce" not in usage
    assert re.fullmatch(r"[\d.]+\n", printed(home / "bin/edgecdn", "--version"))


def test_the_unit_is_valid_and_its_command_serves(home, tmp_path, monkeypatch):
    text = UNIT.read_text().replace("/opt/edgecdn", str(home))
    (unit := tmp_path / UNIT.name).write_text(text)
    checked = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert checked.returncode == 0 and UNIT.name not in checked.stderr

    settings = dict(re.findall(r"^(\w+)=(.*)$", text.replace("%S", str(tmp_path)), re.MULTILINE))
    environment = dict(pair.split("=") for pair in shlex.split(settings["Environment"]))
    monkeypatch.chdir(tmp_path)
    with running({"cluster.servers": 1, "catalog.contents": 3} | STATIC) as cluster:
        stop([cluster.children["edge-0"]])
        environment |= {"EDGECDN_HOST": "127.0.0.1", "EDGECDN_PORT": "0", "EDGECDN_TOKEN": TOKEN}
        environment |= {"EDGECDN_COORDINATOR": cluster.url, "EDGECDN_NAME": "small"}
        command = shlex.split(settings["ExecStart"])
        cluster.children["edge-small"] = Child("small", command, tmp_path / "log", environment)
        (server,) = wait_for(
            lambda: [s for s in cluster.servers() if s["name"] == "small/0" and s["contents"]]
        )
        response = cluster.get(f"/content/{server['contents'][0]}")
        assert response.status_code == 200 and str(response.url).startswith(server["url"])
        get = home / "bin/edgecdn", "get", f"{cluster.url}/content/{server['contents'][0]}"
        output_of(*get, "-o", tmp_path / "got", env=clean_environment())
        assert (tmp_path / "got").read_bytes() == response.content
    assert any((tmp_path / "edgecdn/store").iterdir())
