"""An interface as a set of lines. A version is compatible if it has every line of a release."""

import json
from pathlib import Path

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
RELEASES = sorted(HERE.glob("releases/*"))
"""A folder for each, named for its commit."""


def releases_with(name):
    """Those whose record has this file, which an older release's may lack."""
    return [release for release in RELEASES if (release / name).exists()]


def read_lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


_KINDS = {bool: "boolean", int: "number", float: "number", str: "text"}


def json_keys(where, value):
    """A null has no kind to keep, so only its key is noted."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{where}.{key}"
            yield from json_keys(f"{where}.{key}", inner)
    elif isinstance(value, list):
        for inner in value:
            yield from json_keys(f"{where}[]", inner)
    elif value is not None:
        yield f"{where}: {_KINDS[type(value)]}"


def write(path, facts):
    """A key whose kind is known needs no line of its own."""
    facts = set(facts)
    facts -= {fact.rpartition(": ")[0] for fact in facts}
    path.write_text("".join(f"{fact}\n" for fact in sorted(facts)))


def assert_kept(path, facts):
    recorded = set(path.read_text().splitlines())
    assert recorded
    gone = sorted(recorded - set(facts))
    assert not gone, f"{path.parent.name} had these, and they are gone:\n" + "\n".join(gone)


def assert_contains(now, then):
    """Compare two values, but allow for keys that have been added since."""
    if isinstance(then, dict):
        for key in then:
            assert_contains(now[key], then[key])
    elif isinstance(then, list):
        for new, old in zip(now, then, strict=True):
            assert_contains(new, old)
    else:
        assert now == then
