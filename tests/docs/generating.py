"""Generates the manual's reference tables and the output that it shows. `make docs` runs this."""

import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
import typing
from pathlib import Path

import typer.main
from pydantic import BaseModel

import edgecdn.cli
import loadgen.cli
from cdn_core.scenario.schema import Scenario
from coordinator.api import content_routes, invitation_routes, preload_routes, region_routes
from coordinator.api.schemas import Stats
from edgecdn.studies.policies import NAMED

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PART = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
SESSION = re.compile(r"(```console\n\$ (.*)\n)(?s:(.*?))(```)")


def table(headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    cells = ([" ".join(cell.replace("|", "\\|").split()) for cell in line] for line in lines)
    return "".join(f"| {' | '.join(line)} |\n" for line in cells)


def _kinds(annotation):
    yield annotation
    for argument in typing.get_args(annotation):
        yield from _kinds(argument)


def _choices(annotation):
    return [kind for kind in _kinds(annotation) if isinstance(kind, str)]


def _keys(model, prefix):
    for name, field in model.model_fields.items():
        kinds = list(_kinds(field.annotation))
        inner = next((k for k in kinds if isinstance(k, type) and issubclass(k, BaseModel)), None)
        words = ", ".join(f"`{word}`" for word in _choices(field.annotation))
        unset = inner or field.is_required() or field.default is None
        if field.description:
            default = "" if unset else f"`{json.dumps(field.default)}`"
            yield (
                f"`{prefix}{name}`",
                default,
                field.description + (f" One of {words}." if words else ""),
            )
        if inner:
            yield from _keys(inner, f"{prefix}{name}.")


def keys():
    return table(("Key", "Default", "Meaning"), list(_keys(Scenario, "")))


def commands():
    found = {f"edgecdn {k}": v for k, v in typer.main.get_command(edgecdn.cli.app).commands.items()}
    text, seen = "", set()
    for name, command in (found | {"loadgen": typer.main.get_command(loadgen.cli.app)}).items():
        options = [p for p in command.params if p.opts[0].startswith("-")]
        arguments = "".join(f" {p.metavar}" for p in command.params if p not in options)
        rows, again = [], []
        for option in options:
            default = "" if option.default in (None, False) else f"`{option.default}`"
            variable = f" Also `{option.envvar}`." if option.envvar else ""
            words = ", ".join(f"`{word}`" for word in _choices(option.type_descriptor.annotation))
            meaning = option.help + variable + (f" One of {words}." if words else "")
            row = f"`{'`, `'.join(option.opts)}`", default, meaning
            (again if row in seen else rows).append(row)
            seen.add(row)
        text += f"## `{name}{arguments}`\n\n{' '.join(command.help.split())}\n\n"
        text += table(("Option", "Default", "Meaning"), rows) + "\n" if rows else ""
        text += f"As above: {', '.join(row[0] for row in again)}.\n\n" if again else ""
    return text


def routes():
    every = (
        *content_routes.routes.routes,
        *region_routes.routes.routes,
        *preload_routes.routes.routes,
        *invitation_routes.routes.routes,
    )
    rows = [(f"`{min(r.methods)} {r.path.replace(':path', '')}`", r.description) for r in every]
    return table(("Route", "Answer"), rows)


def stats():
    rows = [(f"`{name}`", field.description) for name, field in Stats.model_fields.items()]
    return table(("Key", "Meaning"), rows)


def policies():
    def spelled(keys):
        return ", ".join(f"`{key} = {json.dumps(value)}`" for key, value in keys.items())

    return table(("Name", "Keys"), [(f"`{name}`", spelled(keys)) for name, keys in NAMED.items()])


PARTS = {part.__name__: part for part in (keys, commands, routes, stats, policies)}


def with_fresh_parts(text):
    return PART.sub(lambda found: found[1] + PARTS[found[2]]() + found[3], text)


def shape(text):
    """Reduce a page to its distinct lines without their numbers.

    This is for installs with other versions of the libraries, which may draw other random numbers.
    """
    lines = (re.sub(r"\d[\d.,e%-]*|\b(yes|no)$", "#", line) for line in text.splitlines())
    return sorted({" ".join(line.split()) for line in lines})


def in_a_shell(line, commands):
    """Run a command line with the programs in `commands`, and return its output and its errors."""
    environment = {"PATH": f"{commands}{os.pathsep}{os.environ['PATH']}", "COLUMNS": "100"}
    done = subprocess.run(
        line, shell=True, env=os.environ | environment, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    return done.stdout, done.stderr


def with_fresh_output(text, commands=Path(sys.executable).parent, run=in_a_shell):
    """Run the page's `console` blocks in one folder, with the files that the page shows."""

    def renewed(found):
        output, errors = run(found[2], commands)
        notes = [line for line in errors.splitlines() if line.startswith("note:")]
        lines = (*output.splitlines(), *notes)
        return found[1] + "".join(line.rstrip() + "\n" for line in lines) + found[4]

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("docs").symlink_to(DOCS)
        for content, name in re.findall(r"```\w+\n(# (\S+\.\w+)\n(?s:.*?))```", text):
            Path(name).write_text(content)
        return SESSION.sub(renewed, text)


if __name__ == "__main__":
    for page in (ROOT / "README.md", *DOCS.glob("*.md")):
        page.write_text(with_fresh_output(with_fresh_parts(page.read_text())))
