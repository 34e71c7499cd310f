"""Writes the notes that tell the reader of a plan how far to trust it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cdn_core.scenario.schema import Scenario
from cdn_core.scenario.units import spell_size
from cdn_core.workload.demand import Demand, Floats
from edgecdn.planner.billing import DAY, INTERVAL
from edgecdn.planner.output.wording import duration, is_dated, money, percent
from edgecdn.planner.result import SampleSummary
from edgecdn.planner.search.replays import LogReplayer
from edgecdn.planner.server_options import ServerOptions
from edgecdn.studies import caveats

_NEARLY_WHOLE = 0.95
"""A log that covers this share of a day, or of a week, counts as a whole one."""
_STILL_WARMING = 0.02
"""The caches are still warming if the log's later half has this much more offload than the whole.
"""
_MOSTLY_FIRST_COPIES = 0.5
"""If no fleet could offload even this share, the log may be too short to show what edges save."""
_MANY_WITHOUT_BYTES = 0.25
"""A log gets a note if more than this share of its requests have no bytes."""
_MANY_EMPTY = 0.25
"""A log gets a note if more than this share of its intervals have no traffic."""


def of_server_options(server_options: ServerOptions) -> Iterator[str]:
    if server_options.is_typical:
        yield (
            "The classes of servers and their prices are assumptions, in US dollars. Replace them"
            " with your own, with --scenario."
        )
    if not all(map(Path.is_file, server_options.scenario.traffic.trace or ())):
        yield "The log came through a pipe. To run the plan, set traffic.trace to a file of it."
    yield from server_options.notes


def of_sizes(whole_log: LogReplayer) -> Iterator[str]:
    trace, catalog = whole_log.trace, whole_log.scenario.catalog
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


def of_times(whole_log: LogReplayer) -> Iterator[str]:
    trace, seconds = whole_log.trace, whole_log.intervals.seconds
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
    if (empty := float(np.mean(whole_log.asked == 0))) > _MANY_EMPTY:
        yield (
            f"{empty:.0%} of the five-minute intervals have no traffic. They count as quiet time;"
            " if part of the log is missing instead, the costs are too low."
        )


def of_warming(asked: Floats, origin: Floats, overall: float, ceiling: float) -> Iterator[str]:
    """Warn if the log is too short to warm the caches.

    Real servers fill only once, but scaling a short log to a month counts their filling many times.
    """
    half = int(asked.cumsum().searchsorted(asked.sum() / 2)) + 1
    later = 1 - origin[half:].sum() / asked[half:].sum() if asked[half:].any() else overall
    if later > overall + _STILL_WARMING:
        yield (
            "The log is too short to warm the caches. They start empty and take"
            f" {percent(overall)} of its bytes, but {percent(later)} of the later half of them. In"
            " the long run, edges should do better than this plan says."
        )
    elif ceiling < _MOSTLY_FIRST_COPIES:
        yield (
            f"{percent(1 - ceiling)} of the bytes are asked for only once, or are of contents"
            " larger than any server. The log may be too short to warm the caches, and edges may do"
            " better on a longer one."
        )


def of_fit(planned: Scenario, demand: Demand, slice_size: int) -> Iterator[str]:
    """Warn of contents that are larger than any server, which the plan leaves to the origin."""
    yield from list(of_cutting(planned, demand, slice_size)) or caveats.of_fit(planned, demand)


def of_cutting(planned: Scenario, demand: Demand, slice_size: int) -> Iterator[str]:
    """Warn if the user's cluster would store as slices what the plan cannot store whole."""
    count, part = caveats.too_large(planned, demand)
    if count and 0 < slice_size <= max(group.storage for group in planned.groups if group.servers):
        yield (
            f"{count:,} of the contents, with {part:.2%} of the bytes asked for, are larger than"
            " any server. A plan counts contents as whole, and so leaves these to the origin. Your"
            f" cluster would cut them into slices of {spell_size(slice_size)}, which it can store."
            f" To see what that changes, simulate with --set catalog.slice_size={slice_size}."
        )


def of_sample(sample: SampleSummary | None) -> Iterator[str]:
    if sample:
        yield (
            f"The search used a sample of {sample.requests:,} requests. For the best fleet, it was"
            f" off by {100 * abs(sample.byte_offload_error):.2f} points of offload and"
            f" {money(abs(sample.monthly_cost_error))} a month. The plan's own figures are from the"
            " whole log."
        )
