"""Divides a log's contents into what a cluster would store apart, and what it would not store.

Each version of a content becomes a content of its own, which no server has yet. The requests whose
responses are not stored become one more, which is marked as *passed*.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cdn_core.http_caching.rules import NO_RULE, Rule
from cdn_core.scenario.schema import Scenario
from cdn_core.traces.trace import UNCACHEABLE, Trace
from cdn_core.workload.log_keys import LogKeys
from cdn_core.workload.log_versions import Versions, find_versions, first_revalidations

Booleans = NDArray[np.bool_]
Numbers = NDArray[np.int64]


class ContentRules:
    """The rule that applies to each content of a log."""

    def __init__(self, scenario: Scenario, trace: Trace) -> None:
        keys = LogKeys(scenario.catalog)
        self._rules, self._numbers = [*keys.rules, NO_RULE], np.zeros(len(trace.ids), np.int32)
        if keys.rules:
            paths = keys.paths(pl.Series(trace.ids.tolist(), dtype=pl.String))
            self._numbers = keys.rule_numbers(paths).fill_null(len(keys.rules)).to_numpy()

    def __getitem__(self, content: int) -> Rule:
        return self._rules[int(self._numbers[content])]

    def among(self, rules: Collection[Rule]) -> Booleans:
        """Tell for each content whether its rule is one of these."""
        return np.array([rule in rules for rule in self._rules])[self._numbers]

    def where(self, key: str, value: object) -> Booleans:
        """Tell for each content whether its rule gives `key` this value."""
        return np.array([getattr(rule, key) == value for rule in self._rules])[self._numbers]


def as_stored(scenario: Scenario, trace: Trace) -> tuple[Trace, Booleans | None, Booleans | None]:
    """Return the divided trace, and for each of its contents whether it is passed and whether it
    is one of several versions. Each of the last two is None if it holds of no content.
    """
    rules, count = ContentRules(scenario, trace), len(trace.sizes)
    is_passed = trace.flagged(UNCACHEABLE) & bool(scenario.cluster.fleet)
    if scenario.cluster.fleet and scenario.catalog.rules:
        is_passed &= ~rules.where("store", True)[trace.contents]
        is_passed |= rules.where("store", False)[trace.contents]
    versions = find_versions(trace) if scenario.traffic.log.versions else None
    if not is_passed.any() and (versions is None or not len(versions.sizes)):
        return trace, None, None

    # The contents come first, then their passed twins, and then the versions.
    contents, owners, sizes = trace.contents.copy(), [np.arange(count)] * 2, [trace.sizes] * 2
    if versions is not None and len(versions.sizes):
        rows, found = _versions_found(trace, versions, rules)
        contents[rows] = 2 * count + found
        owners, sizes = [*owners, versions.contents], [*sizes, versions.sizes]
    contents[is_passed] = count + trace.contents[is_passed]
    counts = np.zeros(sum(map(len, owners)), np.int64)
    np.add.at(counts, contents, 1)
    used = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    ranks = np.zeros(len(counts), np.uint32)
    ranks[used] = np.arange(len(used))
    divided = replace(
        trace,
        contents=ranks[contents],
        ids=trace.ids[np.concatenate(owners)[used]],
        sizes=np.concatenate(sizes)[used],
    )
    passed, replaced = used // count == 1, used >= 2 * count
    return divided, passed if passed.any() else None, replaced if replaced.any() else None


def _versions_found(
    trace: Trace, versions: Versions, rules: ContentRules
) -> tuple[Numbers, Numbers]:
    """Return the requests for replaced contents, and the number of the version that each gets."""
    is_replaced = np.zeros(len(trace.sizes), bool)
    is_replaced[versions.contents] = True
    rows = np.flatnonzero(is_replaced[trace.contents])
    begins = np.flatnonzero(np.diff(versions.contents, prepend=-1))
    firsts = versions.firsts.copy()
    firsts[begins] = 0
    is_late = ~(rules.where("max_age", None) | rules.where("check_each", True))
    if is_late[versions.contents].any():
        by_content = rows[trace.contents[rows].argsort(kind="stable")]
        cuts = trace.contents[by_content].searchsorted(versions.contents[begins[1:]])
        for asked, own in zip(
            np.split(by_content, cuts), np.split(firsts, begins[1:]), strict=True
        ):
            if is_late[content := trace.contents[asked[0]]]:
                times, changes = trace.times[asked].tolist(), trace.times[own[1:]].tolist()
                noticed = first_revalidations(times, changes, rules[content].max_age or 0)
                own[1:] = np.append(asked, trace.requests)[noticed]
    span = trace.requests + 1
    places = trace.contents[rows].astype(np.int64) * span + rows
    return rows, (versions.contents * span + firsts).searchsorted(places, "right") - 1
