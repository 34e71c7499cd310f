"""Installed outside the checkout, as a user would. It needs a package index."""

import json
import subprocess
import sys

import httpx
import pytest

from tests.system.commands import ROOT, output_of


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_commands_and_the_dashboard_work(source, tmp_path):
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        output_of(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path)
        (package,) = tmp_path.glob("*.whl")
    output_of(sys.executable, "-m", "venv", tmp_path / "venv")
    commands = tmp_path / "venv" / "bin"
    output_of(commands / "pip", "install", "--quiet", package)

    def answer(name, *arguments):
        done = subprocess.run(
            [commands / name, *arguments, "--json"], cwd=tmp_path, capture_output=True
        )
        assert done.stdout, done.stderr
        return json.loads(done.stdout)

    assert answer("edgecdn", "predict", "paper-classes")["inefficiency"] > 0
    demo = answer("edgecdn", "demo", "--seconds", "6")
    assert (demo["phases"][-1]["name"], demo["loadgen"]["errors"]) == ("recommended", 0)
    up = [commands / "edgecdn", "up", "--port", "0", "--json"]
    with subprocess.Popen(up, cwd=tmp_path, stdout=subprocess.PIPE) as launcher:
        try:
            url = json.loads(launcher.stdout.readline())["url"]
            assert answer("loadgen", "--url", url, "--duration", "2")["edge"] > 300
            for path in (
                "",
                "docs",
                "dashboard/main.js",
                "dashboard/data",
                "dashboard/plotly/plotly.min.js",
            ):
                assert httpx.get(f"{url}/{path}", trust_env=False).is_success
        finally:
            launcher.terminate()
