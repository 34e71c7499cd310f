"""The command line of whichever edgecdn is imported: its flags, and what it prints and saves."""

import contextlib
import csv
import io
import json
import re
import runpy
import sys
from unittest import mock

from tests.compatibility.facts import json_keys
from tests.compatibility.library import SHORT, SMALL


def settings(overrides):
    return [f"--set={key}={value}" for key, value in overrides.items()]


_SMALL = ["demo", *settings(SMALL)]
_SHORT = [*_SMALL, *(f"--{name}={value}" for name, value in SHORT.items())]
SAVED = {
    "predict": ["predict", *_SMALL, "--distribution=0"],
    "simulate": ["simulate", *_SHORT, "--runs=2"],
    "compare": ["compare", *_SHORT, "-p", "static", "-p", "lrl", "--sweep=cluster.slots=2,3"],
    "size": ["size", *_SHORT, "--target=40%"],
}
TABLES = {
    f"simulate-{name}": [*SAVED["simulate"], f"--table={name}"] for name in ("contents", "series")
}


def output(program, *arguments):
    status, printed = status_and_output(program, *arguments)
    assert status == 0, arguments
    return printed


def status_and_output(program, *arguments):
    """Run `python -m program` in this process, which spares the imports."""
    with (
        mock.patch.object(sys, "argv", [program, *map(str, arguments)]),
        mock.patch.object(sys, "excepthook"),
        contextlib.redirect_stdout(io.StringIO()) as printed,
    ):
        try:
            runpy.run_module(program, run_name="__main__")
        except SystemExit as ending:
            return ending.code or 0, printed.getvalue()
    return 0, printed.getvalue()


def _help_rows(*command):
    with mock.patch("typer.rich_utils.MAX_WIDTH", 1000):
        text = re.sub(r"\x1b\[[\d;]*m", "", output(*command, "--help"))
    return re.findall(r"^│[ *]*(\S.*)│$", text, re.MULTILINE)


def flags():
    names = [row.split()[0] for row in _help_rows("edgecdn") if not row.startswith("-")]
    for command in (["edgecdn"], ["loadgen"], *(["edgecdn", name] for name in names)):
        yield (where := " ".join(command))
        for row in _help_rows(*command):
            if spellings := re.match(r"(--?[\w-]+[ ,]+)+", row):
                choices = re.match(r"[\[<]([\w-]+(?:\|[\w-]+)+)", row[spellings.end() :])
                for flag in re.findall(r"[\w-]+", spellings[0]):
                    yield f"{where} {flag}"
                    yield from (
                        (f"{where} {flag} {c}" for c in choices[1].split("|")) if choices else ()
                    )
            yield from (f"{where} ${name}" for name in re.findall(r"env var: (\w+)", row))


def save_results(folder):
    for name, arguments in SAVED.items():
        output("edgecdn", *arguments, "-o", folder / f"{name}.json")
    for name, arguments in (SAVED | TABLES).items():
        output("edgecdn", *arguments, "-o", folder / f"{name}.csv")


def read_rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def saved_keys(path):
    if path.suffix == ".json":
        return set(json_keys(path.name, json.loads(path.read_text())))
    return set(read_rows(path)[0])


def printed_keys(log):
    others = {
        "trace": ["trace", log],
        "replay": ["simulate", "demo", f"--set=traffic.trace={log}", "--set=cluster.servers=4"],
    }
    for name, arguments in (SAVED | others).items():
        yield from json_keys(name, json.loads(output("edgecdn", *arguments, "--json")))
