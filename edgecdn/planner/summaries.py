"""Describes a fleet, a log and a sample in the terms of a plan's result."""

import re

import numpy as np

from cdn_core.scenario.schema import Scenario
from cdn_core.traces.addresses import without_addresses
from cdn_core.workload.demand import Demand
from edgecdn.planner.inputs import CandidateFleet
from edgecdn.planner.log.parameter_names import is_signature
from edgecdn.planner.result import FleetEntry, LogSummary, SampleSummary, TopContent
from edgecdn.planner.search.problem import Problem
from edgecdn.planner.search.replays import Replayer
from edgecdn.planner.server_options import ServerCounts
from edgecdn.planner.sites import without_copies

_TOP_CONTENTS = 8
"""The number of contents that a plan lists as having sent the most bytes."""


def fleet_entries(
    problem: Problem, counts: ServerCounts, offered: Scenario | None = None
) -> list[FleetEntry]:
    """List the classes of the problem, or of `offered`, with the numbers of servers to pay for.

    A class has an entry for each zone in which it has servers, or a single one if it has none.
    """
    scenario, paid = problem.quick.scenario, problem.inputs.with_reserve
    online: dict[str, list[tuple[str | None, int]]] = {}
    for each, count in zip(scenario.cluster.fleet or (), counts, strict=True):
        if count:
            online.setdefault(problem.copies.get(each.name, each.name), []).append(
                (each.zone, count)
            )
    classes = (offered or without_copies(scenario, problem.copies)).cluster.fleet or ()
    return [
        FleetEntry(
            name=each.name,
            zone=zone,
            count=paid(count),
            spare=paid(count) - count,
            price=each.price or 0.0,
            storage=each.storage,
            upload_bits_per_second=8
            * (each.upload or (each.streams or 0) * scenario.traffic.stream_rate),
            quota=each.quota,
            price_per_gb=each.price_per_gb,
        )
        for each in classes
        for zone, count in online.get(each.name, [(each.zone, 0)])
    ]


def sample_summary(problem: Problem, best: CandidateFleet) -> SampleSummary | None:
    quick = problem.quick
    if quick.own is None:
        return None
    assert quick.demand.trace is not None
    said = problem.inputs.candidate(best.counts, quick.uncorrected([best.counts])[0])
    errors = said.offload - best.offload, said.cost - best.cost
    return SampleSummary(quick.demand.trace.requests, quick.demand.contents, *errors)


def log_summary(whole_log: Replayer, demand: Demand) -> LogSummary:
    """Describe the log. Each version of a content counts as a content."""
    trace, intervals = demand.trace, whole_log.baseline.intervals
    assert trace is not None
    counts = trace.counts()
    asked = counts * demand.sent
    heaviest = np.argsort(-asked, kind="stable")[:_TOP_CONTENTS]
    return LogSummary(
        files=[str(path) for path in whole_log.scenario.traffic.trace or ()],
        start=intervals.start,
        seconds=intervals.seconds,
        requests=trace.requests,
        contents=demand.contents,
        catalog_bytes=int(demand.sizes[~demand.passed].sum()),
        heaviest=[
            TopContent(_without_secrets(trace.ids[c]), int(counts[c]), round(asked[c]))
            for c in heaviest
        ],
    )


def _without_secrets(url: str) -> str:
    """Hide the signatures and addresses in a URL's query, since a report is to be passed on."""
    path, mark, query = url.partition("?")
    url = path + mark + without_addresses(query)
    return re.sub(
        r"(?<=[?&])([^=&]+)=[^&]*", lambda m: f"{m[1]}=…" if is_signature(m[1]) else m[0], url
    )
