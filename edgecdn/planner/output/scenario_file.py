"""Writes a plan as a scenario file that people can read and edit, and chooses the file's name.

The first line holds a checksum of the rest. A later plan can thus tell a file that it may overwrite
from one that the user has written or edited.
"""

import contextlib
import hashlib
import itertools
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from cdn_core.errors import InputError
from cdn_core.scenario.file import MAX_FILE_BYTES, toml_value
from cdn_core.scenario.policy import PRESETS
from cdn_core.scenario.units import parse_rate, parse_size, spell_size
from edgecdn.planner.output.wording import percent, rate
from edgecdn.planner.result import PlanResult

_CHECKSUM_LINE = "# Written by edgecdn plan, which replaces it unless it has been edited ({}).\n"
_KEEP = {"query": "keep"}
_SIZES = ("storage", "size", "slice_size", "shield_storage", "quota")


def scenario_text(plan: PlanResult) -> str:
    if plan.scenario is None:
        raise InputError("the plan has no servers, so there is no scenario to save")
    tables = plan.scenario.model_dump(mode="json", exclude_defaults=True, exclude_none=True)
    for key in PRESETS.get(plan.scenario.policy.preset or "", ()):
        tables["policy"].pop(key, None)
    if not plan.scenario.policy.preset:
        # Without these keys, `plan --scenario` would give this file the recommended preset.
        tables["policy"] |= plan.scenario.policy.model_dump(include={"eviction", "copy_source"})
    lines = [f"# Its byte offload on this log is {percent(plan.byte_offload)}."]
    lines += [f"seed = {tables.pop('seed')}"] if "seed" in tables else []
    classes = tables["cluster"].pop("fleet")
    zones = tables["cluster"].pop("zones", [])
    rules = tables.get("catalog", {}).pop("rules", [])
    if plan.assumptions.viewer_rate_from == "default":
        lines.insert(
            1, f"# It assumes the default stream_rate, {rate(plan.viewer_bits_per_second)}."
        )
    else:
        tables["traffic"]["stream_rate"] = plan.scenario.traffic.stream_rate
    if zones:
        tables["cluster"]["cross_zone_cost"] = plan.scenario.cluster.cross_zone_cost
    for name, table in tables.items():
        lines += ["", f"[{name}]", *_assignments(table)] if table else []
    for rule in rules:
        lines += ["", "[[catalog.rules]]", *_assignments(rule if len(rule) > 1 else rule | _KEEP)]
    for zone in zones:
        lines += ["", "[[cluster.zones]]", *_assignments(zone)]
    spares = (entry.spare for entry in plan.fleet if entry.count)
    for table in classes:
        lines += ["", "[[cluster.fleet]]", *_assignments(table)]
        if spare := table["count"] and next(spares):
            lines.append(f"# The plan pays for {spare:,} more, which it takes to be offline.")
    return _with_checksum("\n".join(lines) + "\n")


def free_name(wanted: Path, inputs: Collection[Path]) -> Path:
    """Return `wanted`, or a numbered name beside it if that would overwrite a user's file."""
    numbered = (wanted.with_stem(f"{wanted.stem}-{number}") for number in itertools.count(2))
    return next(
        path
        for path in itertools.chain([wanted], numbered)
        if not path.exists() or (is_untouched(path) and not is_among(path, inputs))
    )


def is_among(path: Path, files: Collection[Path]) -> bool:
    return path.exists() and any(each.exists() and path.samefile(each) for each in files)


def is_untouched(path: Path) -> bool:
    """Tell whether a file is an earlier plan's scenario that nobody has edited."""
    if not path.is_file() or path.stat().st_size > MAX_FILE_BYTES:
        return False
    text = path.read_text(encoding="utf-8", errors="surrogateescape")
    return text == _with_checksum(text.partition("\n")[2])


def _with_checksum(body: str) -> str:
    return (
        _CHECKSUM_LINE.format(hashlib.sha256(body.encode(errors="surrogateescape")).hexdigest()[:8])
        + body
    )


def _assignments(table: Mapping[str, Any]) -> Iterator[str]:
    """Yield a table's `key = value` lines. Sizes and rates get units wherever that is exact."""
    for key, value in table.items():
        with contextlib.suppress(ValueError):  # `parse_size` does not read exabytes.
            if key in _SIZES and parse_size(spell_size(value)) == value:
                value = spell_size(value)
            elif key in ("upload", "stream_rate") and parse_rate(rate(8 * value)) == value:
                value = rate(8 * value)
        yield f"{key} = {toml_value(value)}"
