"""Installed outside the checkout, at both ends of the versions that it supports.

It needs a package index.
"""

import contextlib
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib

import httpx
import pytest
from packaging.requirements import Requirement

from edgecdn.live.processes import Child, stop
from tests.clusters import ask, wait_for
from tests.docs.generating import shape, with_fresh_output
from tests.system.commands import ROOT, output_of
from tests.system.pythons import pythons

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
# Between them these reach every library.
ON_THE_LOWEST = [
    *("tests/compatibility", "tests/traces", "tests/live/test_routes.py"),
    *("tests/live/test_media.py", "tests/studies/test_commands.py"),
]


def uv(*arguments):
    """uv installs in seconds, but does not read which index pip is set to."""
    settings = output_of(sys.executable, "-m", "pip", "config", "list").decode()
    indexes = dict(re.findall(r"^(.+)\.index-url='(.+)'$", settings, re.MULTILINE))
    index = indexes.get(":env:") or indexes.get("install") or indexes.get("global")
    environment = ({"UV_DEFAULT_INDEX": index} if index else {}) | dict(os.environ)
    return output_of(sys.executable, "-m", "uv", "--quiet", *arguments, env=environment)


@pytest.fixture(autouse=True)
def only_what_is_installed(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def test_a_git_url_on_the_newest_python_with_the_newest_libraries(tmp_path):
    output_of(pythons()[-1], "-m", "venv", tmp_path / "venv")
    commands = tmp_path / "venv" / "bin"
    output_of(commands / "pip", "install", "--quiet", f"git+{ROOT.as_uri()}")
    check_the_commands_and_the_dashboard(commands, tmp_path)
    check_the_readme(commands, tmp_path)


def test_a_wheel_on_the_oldest_python_with_the_lowest_libraries(tmp_path):
    uv("build", "--wheel", "--python", sys.executable, "--out-dir", tmp_path)
    uv("venv", "--python", pythons()[0], tmp_path / "venv")
    commands = tmp_path / "venv" / "bin"
    install = "pip", "install", "--python", commands / "python", "--compile-bytecode"
    (pins := tmp_path / "lowest.txt").write_text("\n".join(lowest_declared()))
    (wheel,) = tmp_path.glob("*.whl")
    uv(*install, "--only-binary", ":all:", "--constraints", pins, f"{wheel}[test]")
    check_the_commands_and_the_dashboard(commands, tmp_path)
    check_the_readme(commands, tmp_path)

    # Away from the sources, the tests can import only the wheel.
    shutil.copytree(ROOT / "tests", tmp_path / "tests")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    # Old libraries warn of what they use in newer ones.
    tests = [commands / "pytest", "-o", "filterwarnings=", "-n", "2", "--dist", "loadfile"]
    done = subprocess.run([*tests, *ON_THE_LOWEST], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-8000:]


def lowest_declared():
    for needed in map(Requirement, PROJECT["dependencies"]):
        (lowest,) = (each.version for each in needed.specifier if each.operator == ">=")
        yield f"{needed.name}=={lowest}"


def check_the_commands_and_the_dashboard(commands, tmp_path):
    subprocess.run([commands / "python", "-m", "edgecdn.precompile"], cwd=tmp_path, check=True)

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


def check_the_readme(commands, tmp_path):
    text = (ROOT / "README.md").read_text()
    assert shape(with_fresh_output(text, commands)) == shape(text)

    section = text.partition("## Serve an origin")[2]
    first, second = re.findall(r"```sh\n(.*?)```", section, re.DOTALL)
    environment = os.environ | {"PATH": f"{commands}{os.pathsep}{os.environ['PATH']}"}
    environment |= {"XDG_STATE_HOME": str(tmp_path), "NO_PROXY": "*", "no_proxy": "*"}
    (tmp_path / "access.log").write_text("a line\n" * 10_000)
    with contextlib.chdir(tmp_path):
        started = [
            Child("", shlex.split(line.removesuffix("&")), tmp_path / "output", environment)
            for line in first.splitlines()
        ]
        try:
            wait_for(lambda: ask(8000, "/readyz").is_success, 120)
            printed = subprocess.check_output(["sh", "-ec", second], env=environment, text=True)
        finally:
            stop(started)
    assert (tmp_path / "copy.log").read_text() == "a line\n" * 10_000
    assert printed == "Purged 1 content.\n"
