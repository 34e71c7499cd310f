"""The README's example of zones works as it is written."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

from edgecdn.live.processes import Child, stop
from tests.clusters import ask, wait_for
from tests.docs.pages import README


def test_a_viewer_of_the_readmes_cluster_is_served_in_its_own_zone(tmp_path, monkeypatch):
    section = README.read_text().partition("## Keep bytes in the viewer's network")[2]
    scenario, name = re.search(r"(?s)```toml\n(# (\S+)\n.*?)```", section).groups()
    up, commands = re.search(r"(?s)`(edgecdn up .*?)`.*?```sh\n(.*?)```", section).groups()
    environment = os.environ | {"XDG_STATE_HOME": str(tmp_path), "NO_PROXY": "*", "no_proxy": "*"}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    monkeypatch.chdir(tmp_path)
    Path(name).write_text(scenario)
    cluster = Child("", shlex.split(up), tmp_path / "output", environment)
    try:
        wait_for(lambda: ask(8000, "/api/v1/stats").json().get("servers") == 10, 120)
        printed = subprocess.check_output(["sh", "-ec", commands], env=environment, text=True)
    finally:
        stop([cluster])
    north, south = json.loads(printed[printed.index("{") :])["zones"]
    assert (north["bytes"], south["bytes"], south["local_share"]) == (0, 100_000, 1)
    assert Path("7.bin").stat().st_size == 100_000
