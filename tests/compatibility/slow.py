"""The commands that take too long for `make test`. tests/system/test_compatibility.py runs them."""

import json
import subprocess
import sys

import edgecdn
from tests.compatibility.commands import settings
from tests.compatibility.facts import json_keys
from tests.compatibility.library import SMALL, attributes


def _printed(*arguments):
    command = [sys.executable, "-P", "-m", "edgecdn", *arguments, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        if arguments[0] != "up":
            return json.load(process.stdout)
        line = process.stdout.readline()
        process.terminate()
        return json.loads(line)


def facts(folder):
    yield from json_keys("up", _printed("up", "--port=0", *settings(SMALL)))
    demo = json_keys("demo", _printed("demo", "--seconds=3"))
    # Only a run that went badly has these.
    yield from (key for key in demo if "warnings[]" not in key and "errors_by" not in key)
    yield from attributes("reproduce()", edgecdn.reproduce(folder, quick=True))
    yield from json_keys("reproduce", json.loads((folder / "results.json").read_text()))
    yield from (f"reproduce writes {path.name}" for path in folder.iterdir())
