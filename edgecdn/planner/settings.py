"""Derives from a log the scenario under which a cluster would serve it as the plan assumes."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from cdn_core.scenario.schema import MAX_CONTENTS, Catalog, Scenario
from cdn_core.traces.trace import UNLOCATED, Trace
from cdn_core.workload.demand import Demand, logged_demand
from cdn_core.workload.log_ranges import with_ranges_placed
from edgecdn.planner.log.reading import KeyedLog, read_log
from edgecdn.planner.log.viewer_rate import logged_rate
from edgecdn.planner.server_options import ServerOptions, at_rate, changed, fastest_upload

RateSource = Literal["option", "scenario", "log", "fastest class", "default"]

_SHIELD_SHARE = 0.01
"""The gateway may keep at most this share of what the fleet stores. The plan counts on no shield,
and a larger one would do the work of a small fleet.
"""


@dataclass(frozen=True)
class Settings:
    scenario: Scenario
    """The user's scenario with the log's rules and the viewers' rate, and without the classes that
    are too slow for that rate.
    """
    log: KeyedLog
    rate_from: RateSource
    logged_rate: int | None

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
        return cls(changed(at_rate(options.scenario, rate), changes), log, source, logged)

    def demand(self, scenario: Scenario, trace: Trace | None = None) -> Demand:
        """Return the demand of the log, or of a variant of it, under a scenario with its keys."""
        how, slice_size = scenario.traffic.log.unlocated, scenario.catalog.slice_bytes
        return logged_demand(scenario, with_ranges_placed(trace or self.log.trace, how, slice_size))

    def to_run(self, scenario: Scenario, demand: Demand) -> Scenario:
        """Return a planned scenario with limits that fit its fleet, and without idle options."""
        catalog, usual, log, limits = scenario.catalog, Catalog(), dict[str, Any](), {}
        if demand.contents > usual.max_contents:
            limits["max_contents"] = min(_rounded_up(demand.contents), MAX_CONTENTS)
        if _SHIELD_SHARE * scenario.storage < usual.shield_storage:
            limits["shield_storage"] = int(float(f"{_SHIELD_SHARE * scenario.storage:.1g}"))
        limits = {
            key: value for key, value in limits.items() if key not in catalog.model_fields_set
        }
        if demand.is_replaced is None:
            log["versions"] = False
        if not self.log.trace.flagged(UNLOCATED).any():
            log["unlocated"] = "start"
        traffic = scenario.traffic
        return scenario.model_copy(
            update={
                "catalog": catalog.model_copy(update=limits),
                "traffic": traffic.model_copy(update={"log": traffic.log.model_copy(update=log)}),
            }
        )


def with_durations(trace: Trace, rate: int) -> Trace:
    """Return the trace with durations. If the log has none, each response is sent at `rate`."""
    if trace.durations is not None or trace.sent is None:
        return trace
    longest = float(trace.times[-1]) + 1
    return replace(trace, durations=(trace.sent.astype(np.float32) / rate).clip(max=longest))


def _rate(options: ServerOptions, given: int | None, logged: int | None) -> tuple[int, RateSource]:
    if given:
        return given, "option"
    if options.stream_rate:
        return options.stream_rate, "scenario"
    if logged is None:
        return options.scenario.traffic.stream_rate, "default"
    fastest = fastest_upload(options.scenario)
    return (logged, "log") if logged <= fastest else (int(fastest), "fastest class")


def _rounded_up(count: int) -> int:
    """Round up to two significant digits."""
    step: int = 10 ** (len(str(count)) - 2)
    return math.ceil(count / step) * step
