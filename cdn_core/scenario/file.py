"""Loads a scenario from a built-in name or a TOML file, applies overrides, and writes TOML.

Overrides are applied to the raw tables, before validation. One override can therefore replace the
keys that it excludes, and several can together make a change that no single one could.
"""

import json
import os
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from cdn_core.errors import InputError, explain
from cdn_core.scenario.origin import with_origins_defaults
from cdn_core.scenario.policy import Policy, changed_table, overruled
from cdn_core.scenario.schema import Provenance, Scenario
from cdn_core.scenario.section import index_by_name, normalised_key
from cdn_core.text import detect_encoding

MAX_FILE_BYTES = 16 * 2**20
BUILT_IN = (
    *("demo", "paper-classes", "paper-zipf-0.8", "paper-zipf-1.2", "long-tail"),
    *("homes", "homes-roomy", "racks", "mixed", "isps", "campuses"),
)

_PATH_KEYS = (
    ("cluster", "geo_database"),
    ("catalog", "directory"),
    ("traffic", "trace"),
    ("policy", "rule"),
    ("policy", "file"),
)
"""The keys whose values are paths, which are made absolute when they are loaded."""

_REPLACES = {
    "cluster.fleet": ("cluster.servers", "cluster.slots"),
    "traffic.load": ("traffic.demand",),
    "traffic.demand": ("traffic.load",),
    "catalog.contents": ("catalog.directory", "catalog.origin"),
    "catalog.directory": ("catalog.contents", "catalog.origin"),
    "catalog.origin": ("catalog.contents", "catalog.directory"),
    "traffic.zipf": ("traffic.classes", "traffic.trace"),
    "traffic.classes": ("traffic.zipf", "traffic.trace", "catalog.contents"),
    "traffic.trace": ("traffic.zipf", "traffic.classes", "catalog.contents"),
}
"""Overriding a key removes these other keys, which it excludes."""


def load_scenario(
    source: str | Path | Scenario = "demo", overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """Load a built-in scenario, a TOML file or another `Scenario`, and apply `overrides` to it.

    `overrides` maps dotted keys, such as `policy.eviction`, to their new values. An unknown key or
    an impossible value raises `InputError`.
    """
    if not isinstance(source, str | os.PathLike | Scenario):
        raise InputError(f"a scenario is a name, a path or a Scenario, not {source!r:.80}")
    if overrides is not None and not isinstance(overrides, Mapping):
        raise InputError(f'overrides are a mapping like {{"seed": 2}}, not {overrides!r:.80}')
    if isinstance(source, Scenario):
        if not overrides:
            return source
        data, provenance = source.model_dump(exclude_none=True), source.provenance
        if source.catalog.origin:
            data["catalog"]["origin"] = source.catalog.origin
    else:
        data = read_table(source)
        empty = f"{source} sets no key, so this is the demo scenario, but for any overrides."
        provenance = Provenance(notes=() if any(v != {} for v in data.values()) else (empty,))
    # The demo is what a command runs when it is given no scenario.
    return from_table(data, overrides or {}, provenance, is_default=source == "demo")


def from_table(
    data: dict[str, Any],
    overrides: Mapping[str, Any],
    provenance: Provenance,
    is_default: bool = False,
) -> Scenario:
    """Apply `overrides` to the raw tables in `data`, which may be modified, and validate them.

    `is_default` says that the user chose no scenario. If the overrides name an origin, the defaults
    for an origin then replace `data` entirely.
    """
    changes = {normalised_key(key): value for key, value in overrides.items()}
    overridden, notes = provenance.overridden.union(changes), list(provenance.notes)
    for key in changes:
        for replaced in _REPLACES.get(key, ()):
            section, name = replaced.split(".")
            if isinstance(data.get(section), dict):
                data[section].pop(name, None)
    catalog = changes.get("catalog", data.get("catalog"))
    if changes.get("catalog.origin") or (isinstance(catalog, dict) and catalog.get("origin")):
        data = with_origins_defaults({} if is_default else data, changes)
    if "policy" in changes:
        data["policy"] = _with_normalised_keys(changes.pop("policy"))
    if isinstance(policy := data.get("policy", {}), Policy):
        policy = policy.model_dump()
    if isinstance(policy, dict):
        data["policy"] = _changed_policy(policy, changes, notes)
    _refuse_slots_on_a_fleet(data, changes)
    # A whole table is assigned first, so that it does not overwrite an override of one of its keys.
    for key, value in sorted(changes.items(), key=lambda change: change[0].count(".")):
        if key == "policy.preset" and isinstance(policy, dict):
            continue
        is_path = tuple(key.split(".")) in _PATH_KEYS
        _assign(
            data, key, _resolved(Path.cwd(), value) if is_path else _with_normalised_keys(value)
        )
    try:
        scenario = Scenario.model_validate(data)
    except ValidationError as error:
        raise InputError(explain(error.errors())) from None
    return scenario.with_provenance(Provenance(overridden, tuple(dict.fromkeys(notes))))


def _refuse_slots_on_a_fleet(data: Mapping[str, Any], changes: Mapping[str, Any]) -> None:
    cluster = data.get("cluster")
    fleet = changes.get("cluster.fleet", isinstance(cluster, dict) and cluster.get("fleet"))
    for key, instead in (("cluster.servers", "count"), ("cluster.slots", "storage")):
        if fleet and key in changes and "cluster" not in changes:
            raise InputError(f"a fleet has no {key}; set cluster.fleet.NAME.{instead} for a class")


def _changed_policy(
    table: dict[str, Any], changes: Mapping[str, Any], notes: list[str]
) -> dict[str, Any]:
    """Apply the overrides under `policy.` to the `[policy]` table, and add to `notes`.

    A preset among the overrides is applied first, so that the other overrides can vary it.
    """

    def note_overruled(table: dict[str, Any]) -> None:
        for key in overruled(table):
            notes.append(f"policy.{key} has no effect here: the preset sets it.")

    keys = {k.removeprefix("policy."): v for k, v in changes.items() if k.startswith("policy.")}
    if "preset" in keys:
        table = changed_table(table, {"preset": keys.pop("preset")})
    note_overruled(table)
    changed = changed_table(table, keys)
    note_overruled(changed)
    if table.get("preset") not in (None, "none") and not changed.get("preset"):
        cause = " and ".join(f"policy.{k}={keys[k]}" for k in overruled(table | keys) if k in keys)
        notes.append(f"With {cause}, the policy is no longer the {table['preset']} preset.")
    return changed


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """Parse the `key=value` strings of `--set` into a mapping."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"expected key=value, like policy.eviction=lrl, not {assignment!r}")
        is_path = tuple(normalised_key(key).split(".")) in _PATH_KEYS and text[:1] not in "\"'["
        overrides[key.strip()] = text if is_path else parse_value(text)
    return overrides


def parse_sweeps(assignments: Iterable[str]) -> dict[str, list[Any]]:
    """Parse the `key=a,b,c` strings of `--sweep` into the values to try for each key."""
    sweeps = {}
    for assignment in assignments:
        key, _, text = assignment.partition("=")
        if not key.strip() or not text.strip():
            raise InputError(f"expected a sweep like cluster.slots=4,6,8, not {assignment!r}")
        values = parse_value(text if text.strip().startswith("[") else f"[{text}]")
        words = [parse_value(word) for word in text.strip("[] ").split(",")]
        if key.strip() in sweeps:
            raise InputError(f"{key.strip()} is swept twice; give all its values in one sweep")
        sweeps[key.strip()] = values if isinstance(values, list) else words
    return sweeps


def parse_value(text: str) -> Any:
    """Parse a TOML value. Text that is not valid TOML, such as a bare word, stays a string."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()


def to_toml(scenario: Scenario) -> str:
    data = scenario.model_dump(mode="json", exclude_none=True)
    return "".join(f"{key} = {toml_value(value)}\n" for key, value in data.items())


def read_table(source: str | Path) -> dict[str, Any]:
    """Read a built-in scenario or a file into raw tables, without validating them."""
    if isinstance(source, str) and source.lower() in BUILT_IN:
        built_in = resources.files("cdn_core.scenario") / "built_in" / f"{source.lower()}.toml"
        return tomllib.loads(built_in.read_text(encoding="utf-8"))
    path = Path(source)
    data: dict[str, Any] = _with_normalised_keys(_parse(_text_of(path), path))
    for section, key in _PATH_KEYS:
        table = data.get(section)
        if isinstance(table, dict) and key in table:
            table[key] = _resolved(path.absolute().parent, table[key])
    return data


def _text_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise InputError(
            f"no scenario file {str(path)!r}; the built-in ones are {', '.join(BUILT_IN)}"
        ) from None
    except ValueError:
        raise InputError(f"{str(path)!r} is not a file name") from None
    except OSError as error:
        raise InputError(f"cannot read the scenario {path}: {error.strerror}") from None
    if len(raw) > MAX_FILE_BYTES:
        raise InputError(f"{path} is over the {MAX_FILE_BYTES >> 20} MiB limit for a scenario")
    text = raw.decode(detect_encoding(raw), errors="replace")
    return re.sub(r"\r+\n|\r", "\n", text).rstrip("\x1a\0")


def _parse(text: str, path: Path) -> dict[str, Any]:
    try:
        data = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a scenario") from None
    except tomllib.TOMLDecodeError as error:
        where = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(where[1]) - 1 if where else -1].strip()
        hint = "; write decimals with a point" if re.search(r"=\s*\d+,\d", line) else ""
        raise InputError(f"{path} is not valid TOML: {error}: {line[:80]!r}{hint}") from None
    # A legacy code page does no harm in a comment, but would corrupt a path.
    if "\ufffd" in repr(data):
        raise InputError(f"{path} has a value that is not UTF-8; save the file as UTF-8")
    return data


def _resolved(folder: Path, value: Any) -> Any:
    """Make a path, or each path in a list, absolute. `-` stays, since it means standard input."""
    if isinstance(value, list | tuple):
        return [_resolved(folder, item) for item in value]
    if isinstance(value, str | Path) and str(value) != "-":
        return str(folder / Path(value).expanduser())
    return value


def _with_normalised_keys(value: Any) -> Any:
    """Return the same data with the keys of all nested tables in their normal spelling."""
    if isinstance(value, list | tuple):
        return [_with_normalised_keys(item) for item in value]
    if not isinstance(value, dict):
        return value
    table = {}
    for key, item in value.items():
        if normalised_key(key) in table:
            raise InputError(f"the key {normalised_key(key)!r} is given twice")
        table[normalised_key(key)] = _with_normalised_keys(item)
    return table


def _assign(data: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key in the raw tables, and create any table on the way.

    In a list of tables, such as the fleet, a part of the key is a table's name or its index.
    """
    *sections, name = key.split(".")
    table: Any = data
    for section in sections:
        if isinstance(table, list | tuple):
            table = _member(table, section, key)
        elif section in ("fleet", "classes") and not table.get(section):
            raise InputError(f"{key!r} changes a class, and this scenario has no {section}")
        elif section == "zones" and not table.get(section):
            raise InputError(f"{key!r} changes a zone, and this scenario has none")
        elif section == "rules" and not table.get(section):
            raise InputError(
                f'{key!r} changes a rule; add one with catalog.rules=[{{path = "/*"}}]'
            )
        else:
            table = table.setdefault(section, {})
        if not isinstance(table, dict | list | tuple):
            raise InputError(f"unknown key {key!r}: {section} is not a table")
    if not isinstance(table, dict):
        raise InputError(f"{key!r} needs a name or a number, like cluster.fleet.home.count")
    if sections[:2] == ["cluster", "fleet"] and name in ("upload", "streams"):
        table.pop("streams" if name == "upload" else "upload", None)
    table[name] = value


def _member(tables: Sequence[Any], wanted: str, key: str) -> Any:
    names = [str(each.get("name", "")) if isinstance(each, dict) else "" for each in tables]
    if (place := index_by_name(wanted, names)) is not None:
        return tables[place]
    known = ", ".join(name or str(number) for number, name in enumerate(names))
    raise InputError(f"unknown key {key!r}: there is no {wanted!r} among {known}")


def toml_value(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml_value(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
