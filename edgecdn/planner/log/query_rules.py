"""Writes the rules that leave idle query parameters out of a cluster's cache keys.

The requests are grouped by globs. A program whose parameters matter gets a glob of its own. Files
are grouped by their first folder and their extension, and rare folders and extensions are pooled.
The groups are taken from the narrowest to the widest, which is the order in which rules apply.
"""

import fnmatch
import glob
from collections.abc import Iterator
from typing import NamedTuple
from urllib.parse import unquote

import polars as pl

from cdn_core.scenario.cache_rules import CacheRule
from edgecdn.planner.log.parameters import Parameters

_PROGRAMS = ("php", "asp", "aspx", "ashx", "axd", "jsp", "cgi", "pl", "py", "do", "action", "cfm")
"""The extensions of the usual programs on web servers."""
_EXTENSION = r"\.([A-Za-z0-9]{1,8})$"
_MOST_GROUPS = 30
"""The most programs, folders or extensions that get a glob of their own. More fit the log better,
and make a scenario that is harder to read.
"""
_FEWEST_REQUESTS = 5
"""A program, a folder or an extension with fewer requests is pooled with others."""
_MANY_PATHS = 10
"""So many paths without an extension are files, like the digests in a registry, and no programs."""
_LEAST_SHARE = 0.01
"""A group's queries are shortened only if it has this share of the log's requests or bytes. A rule
also applies to what the log does not show, so it is a risk that must be worth taking.
"""
_LONGEST_GLOB = 500


class QueryRule(NamedTuple):
    rule: CacheRule
    idle: tuple[str, ...] = ()
    """The parameters that the rule leaves out of the key."""
    needs_check: bool = False
    is_finding: bool = False
    """Whether the sizes show that a parameter in the key matters."""
    share_of_bytes: float = 0.0
    """The share of the log's bytes whose queries the rule shortens."""


def query_rules(requests: pl.DataFrame, can_check: bool) -> list[QueryRule]:
    """Return the rules for these requests, which are the sample of a `QuerySurvey`.

    `can_check` says whether the origin can authorise each request.
    """
    paths = requests["path"].unique()
    plain = pl.Series([unquote(path) for path in paths], dtype=pl.String)
    path = pl.col("path").replace_strict(paths, plain).str.replace_all("/+", "/")
    requests = requests.with_columns(path).with_columns(
        folder=pl.col("path").str.extract("^(/[^/]+)/").fill_null(""),
        extension=pl.col("path").str.extract(_EXTENSION).fill_null(""),
    )
    found: list[tuple[QueryRule, list[str]]] = []
    for pattern in [*_program_globs(requests), *_file_globs(requests)]:
        matching = fnmatch.filter(requests["path"].unique().sort().to_list(), pattern)
        is_matched = requests["path"].is_in(matching)
        group, requests = requests.filter(is_matched), requests.filter(~is_matched)
        if not group.is_empty():
            found += ((each, matching) for each in _rules_for(pattern, group, can_check))
    rules: list[QueryRule] = []
    # A rule that keeps the query is worth writing if it is a finding, or overrides a later rule.
    for rule, matching in reversed(found):
        later = (each.rule.path for each in rules if each.idle)
        if rule.idle or rule.is_finding or any(fnmatch.filter(matching, each) for each in later):
            rules.insert(0, rule)
    return rules


def _rules_for(pattern: str, group: pl.DataFrame, can_check: bool) -> Iterator[QueryRule]:
    parameters = Parameters(group)
    verdict, is_finding = parameters.verdict(_are_files(group)), bool(parameters.that_matter)
    shares = group["share_of_requests"].sum(), group["share_of_bytes"].sum()
    is_worth_it = len(group) >= _FEWEST_REQUESTS and max(map(float, shares)) >= _LEAST_SHARE
    exceptions = [path for path in verdict.exceptions if _can_be_named(path)]
    has_all = len(verdict.exceptions) == len(exceptions) <= _MOST_GROUPS
    if not (verdict.idle and is_worth_it and has_all):
        yield QueryRule(CacheRule(path=pattern, query="keep"), is_finding=is_finding)
        return
    for path in exceptions:
        yield QueryRule(CacheRule(path=glob.escape(path), query="keep"), is_finding=True)
    paths = group["path"].unique()
    if len(paths) == 1 and _can_be_named(paths[0]):
        pattern = glob.escape(paths[0])
    keys: dict[str, object] = {"path": pattern, "query": verdict.kept or "ignore"}
    keys |= {"check_each": True} if verdict.needs_check and can_check else {}
    rule = CacheRule.model_validate(keys)
    yield QueryRule(rule, verdict.idle, verdict.needs_check, is_finding, float(shares[1]))


def _can_be_named(path: str) -> bool:
    return 0 < len(path) <= _LONGEST_GLOB and "://" not in path


def _program_globs(requests: pl.DataFrame) -> list[str]:
    """Return a glob for each path that may be a program's, and whose parameters matter."""
    programs = requests.filter(pl.col("extension").str.to_lowercase().is_in(["", *_PROGRAMS]))
    return [
        glob.escape(path)
        for path in _heaviest(programs, "path", 0)
        if Parameters(programs.filter(path=path)).that_matter
    ]


def _file_globs(requests: pl.DataFrame) -> list[str]:
    globs = []
    for folder in [*_heaviest(requests, "folder"), ""]:
        within, start = requests.filter(folder=folder) if folder else requests, glob.escape(folder)
        globs += [f"{start}/*.{extension}" for extension in _heaviest(within, "extension")]
        globs.append(f"{start}/*")
    return globs


def _heaviest(requests: pl.DataFrame, column: str, share: float = _LEAST_SHARE) -> list[str]:
    """Return the values of a column that have the most bytes, of those that have this `share`."""
    shares = pl.col("share_of_bytes", "share_of_requests")
    totals = requests.group_by(column).agg(pl.len(), pl.col("sent").sum(), shares.sum())
    totals = totals.filter(pl.col("len") >= _FEWEST_REQUESTS, pl.max_horizontal(shares) >= share)
    ranked = totals.sort("sent", "len", column, descending=[True, True, False])
    return [name for name in ranked[column] if _can_be_named(name)][:_MOST_GROUPS]


def _are_files(group: pl.DataFrame) -> bool:
    extensions = group["extension"].str.to_lowercase()
    if extensions.is_in(_PROGRAMS).any():
        return False
    return (extensions != "").all() or group["path"].n_unique() >= _MANY_PATHS
