"""Writes the notes that tell the reader of a plan how far to trust it."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cdn_core.scenario.schema import Scenario
from cdn_core.scenario.units import spell_size
from cdn_core.traces.trace import NOT_WHOLE
from edgecdn.planner.billing import DAY, INTERVAL, percentile_95
from edgecdn.planner.inputs import CandidateFleet
from edgecdn.planner.log.pipes import is_pipe
from edgecdn.planner.output.wording import duration, figure, is_dated, money, percent, rate
from edgecdn.planner.result import SampleSummary
from edgecdn.planner.search.problem import Problem
from edgecdn.planner.search.replays import Replayer
from edgecdn.planner.server_options import ServerOptions
from edgecdn.planner.settings import Settings, with_durations
from edgecdn.simulator.origin_meter import without_edges
from edgecdn.studies import caveats

_NEARLY_WHOLE = 0.95
"""A log that covers this share of a day, or of a week, counts as a whole one."""
_MOSTLY_FIRST_COPIES = 0.5
"""A log gets a note if no fleet could offload even this share."""
_SHORT_RANGE = 1 / 3
"""A log gets a note if this share of its bytes are in ranges of under this share of a slice."""
_SLOWER = 1.25
"""A plan gets a note if the log's viewers are faster than its own by more than this factor."""
_OTHER_PERCENTILE = 0.1
"""It gets one too if the durations of responses could move the percentile by this share."""
_MANY_WITHOUT_BYTES = 0.25
"""A log gets a note if more than this share of its requests have no bytes."""
_MANY_EMPTY = 0.25
"""A log gets a note if more than this share of its intervals have no traffic."""


def of_server_options(server_options: ServerOptions, currency: str | None) -> Iterator[str]:
    if server_options.is_typical and currency not in (None, "USD", "$"):
        yield (
            "The classes of servers and their prices are assumptions in US dollars, which the plan"
            f" counts as {currency} without converting them. Give your own, with --scenario."
        )
    elif server_options.is_typical:
        yield (
            "The classes of servers and their prices are assumptions, in US dollars. Replace them"
            " with your own, with --scenario."
        )
    if any(map(is_pipe, server_options.scenario.traffic.trace or ())):
        yield "The log came through a pipe. To run the plan, set traffic.trace to a file of it."
    yield from server_options.notes


def of_sizes(whole_log: Replayer) -> Iterator[str]:
    trace, catalog = whole_log.demand.trace, whole_log.scenario.catalog
    assert trace is not None
    if not trace.sizes.any():
        yield (
            f"The log has no sizes, so contents are taken to have {spell_size(catalog.size)}. The"
            " bytes, the costs and the fleet are no better than that guess. Name the column with"
            " --size-column, or give the true mean, like --set catalog.size=2MB."
        )
        return
    if catalog.model_fields_set & {"size", "size_cv"}:
        yield "catalog.size and catalog.size_cv have no effect here: the log has its own sizes."
    if trace.sent is None:
        yield "The log does not say what was sent, so each request counts as its whole content."
    elif (empty := 1 - np.count_nonzero(trace.sent) / trace.requests) > _MANY_WITHOUT_BYTES:
        yield (
            f"{empty:.0%} of the requests have no bytes in the log. Unless they really sent none,"
            " as with status 304, the traffic and the costs are too low."
        )


def of_times(whole_log: Replayer) -> Iterator[str]:
    trace, seconds = whole_log.demand.trace, whole_log.baseline.intervals.seconds
    assert trace is not None
    if not is_dated(trace.start):
        yield (
            f"The log's times are not dates. They were read as {duration(seconds)} in all; if they"
            " only number the requests, no rate or cost here means anything."
        )
    if seconds < _NEARLY_WHOLE * DAY:
        yield (
            f"The log covers only {duration(seconds)}, so it may miss the daily peak, and a month"
            " of such hours may be far from a real one. Treat the costs as rough. A week of log"
            " would settle it."
        )
    elif seconds < _NEARLY_WHOLE * 7 * DAY:
        yield (
            f"The log covers {duration(seconds)}, so it may miss the week's busiest day. A month"
            " will also bring more contents, which may need more storage."
        )
    if seconds < INTERVAL:
        yield "The log is shorter than five minutes, so its mean rate stands for its percentile."
    if trace.resolution > INTERVAL:
        yield (
            f"The log's times are no finer than {duration(trace.resolution)}. Peaks within that"
            " are lost, so the 95th percentile and the servers needed may be higher."
        )
    if (empty := float(np.mean(whole_log.baseline.asked.bytes == 0))) > _MANY_EMPTY:
        yield (
            f"{empty:.0%} of the five-minute intervals have no traffic. They count as quiet time;"
            " if part of the log is missing instead, the costs are too low."
        )


def of_ceiling(ceiling: float) -> Iterator[str]:
    if ceiling < _MOSTLY_FIRST_COPIES:
        yield (
            f"With any fleet, {percent(1 - ceiling)} of this log's bytes must come from the origin."
            " They are asked for only once, are uncacheable, or fit on no server."
        )


def of_rules(settings: Settings) -> Iterator[str]:
    """Explain each rule and lifetime that the plan has written."""
    if unstored := ", ".join(rule.path for rule in settings.log.store_rules):
        yield (
            f"The log marks every response under {unstored} as uncacheable, so the plan's rules"
            " store none of them. A rule of your own with store = true overrides that."
        )
    if settings.revalidates:
        yield (
            "Contents are replaced, so the plan sets catalog.default_max_age = 0. Where the origin"
            " gives no lifetime, the cluster then asks it at each request whether the content has"
            " changed. The plan counts one such request for each viewer's."
        )
    for rule, idle, needs_check, *_ in settings.log.query_rules:
        if not idle:
            continue
        names = ", ".join(name or "unnamed parameters" for name in idle)
        text = f"Under {rule.path}, the plan's rule leaves {names} out of the cache key."
        if rule.check_each:
            text += (
                " That may be a signature, so check_each has the origin authorise every request."
                " Without it, anybody could fetch what one viewer has fetched."
            )
        elif needs_check:
            text += (
                " That may be a signature, which an s3:// origin cannot check, so the contents"
                " become public. To keep them private, give the bucket's https:// address."
            )
        yield text


def of_short_ranges(whole_log: Replayer) -> Iterator[str]:
    trace, slice_size = whole_log.demand.trace, whole_log.scenario.catalog.slice_bytes
    if trace is None or trace.sent is None or trace.flags is None:
        return
    is_short = trace.flagged(NOT_WHOLE) & (trace.sent < slice_size * _SHORT_RANGE)
    share = trace.sent[is_short].sum(dtype=float) / max(trace.sent.sum(dtype=float), 1)
    if share > _SHORT_RANGE:
        yield (
            f"{percent(share)} of the bytes are ranges much shorter than a slice, and an edge that"
            f" stores one fetches all {spell_size(slice_size)}. If viewers skip about, a smaller"
            " catalog.slice_size may cost the origin less."
        )


def of_rate(options: ServerOptions, settings: Settings, problem: Problem) -> Iterator[str]:
    planned, logged = settings.scenario.traffic.stream_rate, settings.logged_rate
    usable = {settings.copies.get(group.name, group.name) for group in settings.scenario.groups}
    if slow := ", ".join(each.name for each in options.classes if each.name not in usable):
        yield f"These classes cannot send a viewer {rate(8 * planned)}, and were left out: {slow}."
    if logged and logged > _SLOWER * planned:
        yield (
            f"The log's viewers get {rate(8 * logged)} today, so their downloads will take"
            f" {figure(logged / planned)} times as long as they do now."
        )
    demand, intervals = problem.whole_log.demand, problem.whole_log.baseline.intervals
    if demand.trace is not None and settings.rate_from == "default" and intervals.grid.number > 1:
        spread = without_edges(
            replace(demand, trace=with_durations(demand.trace, planned)), intervals.grid
        )
        p95 = percentile_95(intervals.rates(spread.bytes))
        if not math.isclose(p95, problem.inputs.before.p95, rel_tol=_OTHER_PERCENTILE):
            yield (
                "A response without a logged duration counts in the five minutes in which it began."
                f" If such responses were sent at {rate(8 * planned)}, today's 95th percentile is"
                f" {rate(p95)}, and not {rate(problem.inputs.before.p95)}. --viewer-rate spreads"
                " them out."
            )


def of_fleet(planned: Scenario, whole_log: Replayer, best: CandidateFleet) -> Iterator[str]:
    yield from caveats.of_fit(planned, whole_log.stored)
    if (extra := best.usage.bytes_over_quota) > 0:
        yield (
            "Servers spend their quotas before the month ends, and the origin then sends"
            f" {spell_size(extra)} more. The plan counts that, and `edgecdn simulate` does not."
        )


def of_zones(planned: Scenario, problem: Problem) -> Iterator[str]:
    yield from caveats.of_zones(planned, problem.whole_log.demand)
    cluster = planned.cluster
    if cluster.zones and cluster.cross_zone_cost and not problem.inputs.cross_zone_price:
        yield "The origin's bytes cost nothing at these prices, so neither do those between zones."


def of_estimates(
    whole_log: Replayer, sample: SampleSummary | None, currency: str | None
) -> Iterator[str]:
    if (sizes := whole_log.demand.slice_sizes) is not None:
        largest = sizes[~whole_log.demand.passed].max()
        yield (
            f"To save time, large contents were simulated in slices of up to {spell_size(largest)},"
            f" where the plan's scenario has {spell_size(whole_log.scenario.catalog.slice_bytes)}."
        )
    if sample:
        yield (
            f"The search used a sample of {sample.requests:,} requests. For the best fleet, it was"
            f" off by {100 * abs(sample.byte_offload_error):.2f} points of offload and"
            f" {money(abs(sample.monthly_cost_error), currency)} a month. The plan's own figures"
            " are from the whole log."
        )
