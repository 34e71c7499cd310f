"""Derives from a log the scenario under which a cluster would serve it as the plan assumes."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from cdn_core.scenario.schema import Scenario
from cdn_core.traces.trace import Trace
from cdn_core.workload.demand import Demand, logged_demand
from cdn_core.workload.log_ranges import with_ranges_placed
from edgecdn.planner.log.reading import KeyedLog, read_log
from edgecdn.planner.log.viewer_rate import logged_rate
from edgecdn.planner.server_options import ServerOptions, at_rate, changed, fastest_upload
from edgecdn.planner.sites import Copies, in_every_zone

RateSource = Literal["option", "scenario", "log", "fastest class", "default"]

_OFTEN_REPLACED = 0.02
"""If replaced contents have this share of the bytes, the cluster must not guess their lifetimes."""


@dataclass(frozen=True)
class Settings:
    scenario: Scenario
    """The user's scenario with the log's rules and the viewers' rate, and without the classes that
    are too slow for that rate. With zones, each class is in one of them.
    """
    copies: Copies
    log: KeyedLog
    rate_from: RateSource
    logged_rate: int | None
    revalidates: bool = False
    """Whether the plan has set `catalog.default_max_age`."""

    @classmethod
    def of(cls, options: ServerOptions, viewer_rate: int | None) -> Self:
        log = read_log(options.scenario)
        logged = logged_rate(log.trace)
        rate, source = _rate(options, viewer_rate, logged)
        changes: dict[str, Any] = {}
        if log.rules:
            changes["catalog.rules"] = [rule.model_dump(exclude_unset=True) for rule in log.rules]
        elif log.has_queries or options.scenario.traffic.log.query_column:
            changes["traffic.log.keep_query"] = True
        if source != "default":
            log = replace(log, trace=with_durations(log.trace, rate))
        scenario = changed(at_rate(options.scenario, rate), changes)
        return cls(*in_every_zone(scenario, log.trace), log, source, logged)

    def demand(self, scenario: Scenario, trace: Trace | None = None) -> Demand:
        """Return the demand of the log, or of a variant of it, under a scenario with its keys."""
        how, slice_size = scenario.traffic.log.unlocated, scenario.catalog.slice_bytes
        return logged_demand(scenario, with_ranges_placed(trace or self.log.trace, how, slice_size))

    def noticing_versions(self, demand: Demand) -> Self:
        """Return the settings under which a cluster finds each version as soon as the log does."""
        catalog = self.scenario.catalog
        if (
            demand.share_of(demand.is_replaced) < _OFTEN_REPLACED
            or catalog.default_max_age is not None
        ):
            return self
        scenario = changed(self.scenario, {"catalog.default_max_age": 0})
        return replace(self, scenario=scenario, revalidates=True)


def with_durations(trace: Trace, rate: int) -> Trace:
    """Return the trace with durations. A response that has none in the log is sent at `rate`."""
    if trace.sent is None:
        return trace
    durations = (trace.sent.astype(np.float32) / rate).clip(max=float(trace.times[-1]) + 1)
    if trace.durations is not None:
        np.copyto(durations, trace.durations, where=trace.durations > 0)
    return replace(trace, durations=durations)


def _rate(options: ServerOptions, given: int | None, logged: int | None) -> tuple[int, RateSource]:
    if given:
        return given, "option"
    if options.stream_rate:
        return options.stream_rate, "scenario"
    if logged is None:
        return options.scenario.traffic.stream_rate, "default"
    fastest = fastest_upload(options.scenario)
    return (logged, "log") if logged <= fastest else (int(fastest), "fastest class")
