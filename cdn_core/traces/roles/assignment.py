"""Assigns columns to roles: by the user's choice, else by a vendor's names, else by a guess."""

import re
from collections.abc import Mapping

import polars as pl

from cdn_core.errors import InputError
from cdn_core.scenario.log_options import LogOptions
from cdn_core.traces.cache_statuses import NOT_CACHEABLE
from cdn_core.traces.durations import Timing
from cdn_core.traces.roles.client_columns import client_column
from cdn_core.traces.roles.duration_columns import timed
from cdn_core.traces.roles.guessing import Guesser, Roles, cannot_tell
from cdn_core.traces.roles.names import plain
from cdn_core.traces.roles.values import Sample
from cdn_core.traces.roles.vendor_columns import Vendor, roles_of, vendor_of


def assign_roles(
    sample: Sample, options: LogOptions, vendor: Vendor | None = None
) -> tuple[Roles, Timing]:
    """Return the columns for each role, and what the durations mean.

    Raise `InputError` if the time or the id is not found.
    """
    roles = chosen_roles(list(sample), options)
    if vendor := vendor or vendor_of(sample):
        taken = {name for names in roles.values() for name in names}
        known = roles_of(vendor, sample).items()
        roles = {role: names for role, names in known if not taken & {*names}} | roles
    roles = Guesser(sample, options, roles).complete()
    for role in ("time", "id"):
        if role not in roles:
            raise cannot_tell(role, sample)
    roles, timing = timed(sample, roles, options, vendor)
    return with_client(without_unwanted(roles, options), sample, options), timing


def with_client(roles: Roles, sample: Sample, options: LogOptions) -> Roles:
    """Add the column with the client's address, if that is to be read and the log has it."""
    taken = {name for names in roles.values() for name in names}
    name = options.reads_clients and client_column(sample, options.client_column, taken)
    return roles | {"client": [name]} if name else roles


def chosen_roles(names: list[str], options: LogOptions) -> Roles:
    """Return the columns that the user chose. A role that was turned off gets an empty list."""
    roles: Roles = {role: [] for role in options.roles_turned_off}
    for role, chosen in options.chosen_columns.items():
        parts = [chosen] if chosen in names else chosen.split("+")
        if role == "range" and len(parts) > 2:
            raise InputError("range_column takes one column, or two as in start+end")
        roles[role] = [_chosen(role, part.strip(), names) for part in parts]
    return roles


def without_unwanted(roles: Roles, options: LogOptions) -> Roles:
    unwanted = {*options.roles_turned_off, *(() if options.keep_query else ("query",))}
    if "size" in unwanted:
        unwanted |= {"object_size", "length", "range", "range_end"} - {*options.chosen_columns}
    return {role: names for role, names in roles.items() if names and role not in unwanted}


def by_role(roles: Roles, cells: Mapping[str, pl.Expr]) -> list[pl.Expr]:
    """Return an expression for each role's text, given one for each column's text in `cells`.

    If the heading of a size names a unit, such as KB, that unit is appended to its values.
    """
    joined = {
        role: pl.concat_str(
            [cells[name] for name in names], separator="-" if role == "range" else " "
        )
        if len(names) > 1
        else cells[names[0]]
        for role, names in roles.items()
    }
    for role in ("size", "object_size"):
        if unit := re.search(r"(?i)(?<![a-z])[kmg]i?b(?![a-z])", "".join(roles.get(role, ()))):
            joined[role] += f" {unit[0]}"
    if len(parts := roles.get("duration", ())) > 1:
        numbers = (cells[name].cast(pl.Float64, strict=False) for name in parts)
        joined["duration"] = pl.sum_horizontal(numbers).cast(pl.String)
    if plain("".join(roles.get("cache_status", ()))).endswith("cacheable"):
        is_not = joined["cache_status"].str.contains(NOT_CACHEABLE)
        joined["cache_status"] = pl.when(is_not).then(pl.lit("uncacheable"))
    return [text.alias(role) for role, text in joined.items()]


def describe(roles: Roles) -> dict[str, str]:
    return {role: "+".join(names) for role, names in roles.items()}


def _chosen(role: str, wanted: str, names: list[str]) -> str:
    for name in sorted(names, key=lambda name: name != wanted):
        if name.lower() == wanted.lower():
            return name
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise InputError(f"{role}_column: no column {wanted!r}; there are {', '.join(names[:40])}")
