"""Reads a plan's log, keyed by the user's rules and by those that the log itself calls for.

The first reading drops the queries and surveys them. Only if the rules then keep some query is the
log read again.
"""

from dataclasses import dataclass

import polars as pl

from cdn_core.scenario.cache_rules import MAX_RULES, CacheRule
from cdn_core.scenario.schema import Scenario
from cdn_core.traces.reading import read_logs
from cdn_core.traces.trace import Trace
from cdn_core.workload.log_keys import LogKeys
from edgecdn.planner.log.pipes import as_files
from edgecdn.planner.log.query_rules import QueryRule, query_rules
from edgecdn.planner.log.query_survey import QuerySurvey
from edgecdn.planner.log.store_rules import store_rules


@dataclass(frozen=True)
class KeyedLog:
    trace: Trace
    """The requests as they were logged, for contents that are named by their cache keys."""
    own_rules: tuple[CacheRule, ...]
    store_rules: list[CacheRule]
    query_rules: list[QueryRule]
    has_queries: bool
    """Whether any request has a query that none of the user's own rules applies to."""

    @property
    def rules(self) -> tuple[CacheRule, ...]:
        found = *self.store_rules, *(each.rule for each in self.query_rules)
        return (*self.own_rules, *found)[:MAX_RULES]


def read_log(scenario: Scenario) -> KeyedLog:
    catalog, paths, options = scenario.catalog, scenario.traffic.trace or (), scenario.traffic.log
    if options.keep_query:
        trace = read_logs(paths, options, LogKeys(catalog), scenario.cluster)
        return KeyedLog(trace, catalog.rules, store_rules(trace, catalog), [], True)
    with as_files(paths, options.max_gigabytes) as files:
        trace = read_logs(files, options, survey := QuerySurvey(catalog), scenario.cluster)
        can_check, sample = not (catalog.origin or "").startswith("s3:"), survey.sample
        shortened = [] if sample.is_empty() else query_rules(sample, can_check)
        found = store_rules(trace, catalog), shortened, not sample.is_empty()
        rules = KeyedLog(trace, catalog.rules, *found).rules
        keys = LogKeys(catalog.model_copy(update={"rules": rules}))
        if not _drops_all(keys, survey.paths):
            del trace, survey  # Two readings of a long log might not fit in memory together.
            trace = read_logs(files, options, keys, scenario.cluster)
    return KeyedLog(trace, catalog.rules, *found)


def _drops_all(keys: LogKeys, paths: pl.Series) -> bool:
    numbers = keys.rule_numbers(paths).unique()
    return all(number is not None and keys.rules[number].query == () for number in numbers)
