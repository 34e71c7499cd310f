"""A plan for a small made-up log: the files that it saves, and the keys that it gives."""

import contextlib
import json

import edgecdn
from tests.compatibility import commands
from tests.compatibility.facts import json_keys
from tests.compatibility.library import attributes

_CLASSES = """[[cluster.fleet]]
name = "box"
count = 1
storage = "1 GB"
upload = "100 Mbit/s"
price = 1
"""


def write_inputs(folder):
    rows = (f"{1_736_726_400 + 20 * i},/{i * i % 23}.mp4,8000000\n" for i in range(300))
    (folder / "access.csv").write_text("time,url,bytes\n" + "".join(rows))
    (folder / "servers.toml").write_text(_CLASSES)


def settings_of(scenario):
    """What a plan's scenario means once it is loaded, apart from the place of its log."""
    return scenario.model_dump(mode="json", exclude={"traffic": {"trace"}})


def facts(folder):
    """Plan from the inputs in this folder, and save plan.toml and plan.html there."""
    with contextlib.chdir(folder):
        options = "--price-per-gb=0.05", "--scenario=servers.toml", "--workers=1", "--json"
        printed = commands.output("edgecdn", "plan", "access.csv", *options, "-o", "plan.html")
        plan = edgecdn.plan("access.csv", price_per_gb=0.05, scenario="servers.toml", workers=1)
    yield from json_keys("plan", json.loads(printed))
    yield from attributes("plan()", plan)
    yield from (f"plan writes {path.name}" for path in folder.glob("plan*"))
