"""The `plan` function, which reads the log, has a fleet selected and gathers the plan's figures."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from cdn_core.errors import InputError
from cdn_core.scenario.section import Real, Share, Whole
from cdn_core.workload.demand import load_demand
from edgecdn.planner import caveats
from edgecdn.planner.billing import BillingIntervals, Tariff
from edgecdn.planner.inputs import CandidateFleet, PlanInputs, ample_counts, offload_ceiling
from edgecdn.planner.plan import Plan
from edgecdn.planner.progress import PlanProgress
from edgecdn.planner.result import (
    Assumptions,
    BeforeAfter,
    FleetEntry,
    LogSummary,
    SampleSummary,
    TopContent,
)
from edgecdn.planner.search import sampling
from edgecdn.planner.search.curve import curve_of
from edgecdn.planner.search.replays import LogReplayer, SampleReplayer
from edgecdn.planner.search.selection import choose
from edgecdn.planner.server_options import (
    ServerCounts,
    ServerOptions,
    load_server_options,
    with_counts,
)
from edgecdn.studies.arguments import ScenarioLike, checked
from edgecdn.studies.execution.workers import Progress, thread_count
from edgecdn.studies.policies import name_of

Price = Annotated[Real, Field(ge=0, le=1e15)]

_TOP_CONTENTS = 8
"""The number of contents that a plan lists as having sent the most bytes."""


@checked
def plan(
    *logs: str | Path | Sequence[str | Path],
    price_per_gb: Price | None = None,
    price_per_mbit: Price | None = None,
    scenario: ScenarioLike | None = None,
    overrides: Mapping[str, Any] | None = None,
    target: Share | None = None,
    growth: Share | None = None,
    reserve: Share = 0.0,
    workers: Whole | None = None,
    progress: Progress | None = None,
    **log_options: Any,
) -> Plan:
    """Find the fleet for which the servers and the origin's bill together cost least on this log.

    Give `price_per_gb`, `price_per_mbit` or both. `scenario` and `overrides` describe the classes
    of servers to choose from. `target` is the lowest byte offload to accept, `growth` the extra
    traffic to plan for, and `reserve` the share of the servers that may be offline. The
    `log_options` are those of `read_trace`.
    """
    _check_prices_and_shares(price_per_gb, price_per_mbit, target, reserve)
    threads = thread_count(workers)
    server_options = load_server_options(
        scenario, overrides or {}, _traffic_keys(logs, log_options, growth)
    )
    base, tracker = server_options.scenario, PlanProgress(progress)
    demand = load_demand(base)
    assert demand.trace is not None
    whole_log = LogReplayer(
        base, demand, BillingIntervals.of(demand.trace, base.traffic.growth), threads, tracker
    )
    inputs = PlanInputs(
        prices=tuple(each.price or 0.0 for each in server_options.classes),
        tariff=Tariff(price_per_gb or 0.0, price_per_mbit or 0.0),
        before=whole_log.intervals.usage(whole_log.asked),
        target=target,
        reserve=reserve,
        ceiling=offload_ceiling(base, demand),
        most=ample_counts(base, demand),
    )
    if target and target > inputs.ceiling:
        refusal = (
            f"the target of {target:.2%} is out of reach: no fleet can pass {inputs.ceiling:.2%}"
            " on this log, since the origin sends each content at least once, and always if it fits"
            " on no server"
        )
        cutting = caveats.of_cutting(
            with_counts(base, inputs.most), demand, server_options.slice_size
        )
        raise InputError(". ".join([refusal, *cutting]))
    sample = sampling.sample_of(base, demand, sampling.REQUESTS)
    sampled_log = SampleReplayer(whole_log, sample) if sample else None
    best, _, series = choose(inputs, whole_log, sampled_log)
    curve = curve_of(inputs, best, whole_log, sampled_log)
    tracker.finish()

    asked, before = sum(map(int, whole_log.asked)), inputs.before
    running = with_counts(base, best.counts)
    sampled = _sample(inputs, best, sampled_log) if sampled_log else None
    found = Plan(
        fleet=_fleet_entries(server_options, inputs, best.counts),
        monthly_cost=BeforeAfter(inputs.tariff.bill(before), best.cost),
        server_cost=best.server_cost,
        monthly_bytes=BeforeAfter(before.monthly_bytes, best.usage.monthly_bytes),
        p95_bits_per_second=BeforeAfter(before.p95, best.usage.p95),
        bytes=asked,
        origin_bytes=round(asked * (1 - best.offload)),
        byte_offload=best.offload,
        curve=curve,
        bits_per_second=BeforeAfter(
            whole_log.intervals.rates(whole_log.asked), whole_log.intervals.rates(series)
        ),
        log=_log(whole_log),
        assumptions=Assumptions(
            price_per_gb=price_per_gb,
            price_per_mbit=price_per_mbit,
            target=target,
            growth=base.traffic.growth,
            reserve=reserve,
            typical_classes=server_options.is_typical,
            stream_bits_per_second=8 * base.traffic.stream_rate,
            policy=name_of(base.policy).replace(",placement=empty", ""),
        ),
        sample=sampled,
        notes=[
            *caveats.of_sizes(whole_log),
            *caveats.of_times(whole_log),
            *caveats.of_warming(whole_log.asked, series, best.offload, inputs.ceiling),
            *caveats.of_fit(running, demand, server_options.slice_size),
            *caveats.of_server_options(server_options),
            *caveats.of_sample(sampled),
            *whole_log.trace.remarks(),
        ],
        scenario=running,
    )
    return found if target or found.saving > 0 else _without_edges(found)


def _without_edges(closest: Plan) -> Plan:
    """Return the plan to buy nothing, with the closest fleet as its runner-up."""

    def undone(change: BeforeAfter[Any]) -> BeforeAfter[Any]:
        return BeforeAfter(change.before, change.before)

    return replace(
        closest,
        fleet=[replace(each, count=0, spare=0) for each in closest.fleet],
        monthly_cost=undone(closest.monthly_cost),
        server_cost=0.0,
        monthly_bytes=undone(closest.monthly_bytes),
        p95_bits_per_second=undone(closest.p95_bits_per_second),
        origin_bytes=closest.bytes,
        byte_offload=0.0,
        bits_per_second=undone(closest.bits_per_second),
        scenario=None,
        runner_up=closest,
    )


def _check_prices_and_shares(
    per_gb: float | None, per_mbit: float | None, target: float | None, reserve: float
) -> None:
    if per_gb is None and per_mbit is None:
        raise InputError(
            "say what the origin's traffic costs: price_per_gb (--price-per-gb), price_per_mbit"
            " (--price-per-mbit), or both"
        )
    if target is not None and not 0 <= target <= 1:
        raise InputError(f"target is a byte offload like 0.8 or 80%, not {target:g}")
    if not 0 <= reserve < 1:
        raise InputError(f"reserve is a share of the servers like 0.1 or 10%, not {reserve:g}")


def _traffic_keys(
    logs: Sequence[Any], log_options: Mapping[str, Any], growth: float | None
) -> dict[str, Any]:
    paths = [path for log in logs for path in (log if isinstance(log, list | tuple) else [log])]
    keys = {"trace": paths or None, "growth": growth}
    keys |= {f"log.{name}": value for name, value in log_options.items()}
    return {f"traffic.{key}": value for key, value in keys.items() if value is not None}


def _fleet_entries(
    server_options: ServerOptions, inputs: PlanInputs, counts: ServerCounts
) -> list[FleetEntry]:
    stream_rate = server_options.scenario.traffic.stream_rate
    return [
        FleetEntry(
            name=each.name,
            count=inputs.with_reserve(count),
            spare=inputs.with_reserve(count) - count,
            price=price,
            storage=each.storage,
            upload_bits_per_second=8 * (each.upload or (each.streams or 0) * stream_rate),
        )
        for each, price, count in zip(server_options.classes, inputs.prices, counts, strict=True)
    ]


def _sample(inputs: PlanInputs, best: CandidateFleet, sampled_log: SampleReplayer) -> SampleSummary:
    said = inputs.candidate(best.counts, sampled_log.uncorrected(best.counts))
    errors = said.offload - best.offload, said.cost - best.cost
    return SampleSummary(sampled_log.trace.requests, sampled_log.demand.contents, *errors)


def _log(whole_log: LogReplayer) -> LogSummary:
    trace, demand, counts = whole_log.trace, whole_log.demand, whole_log.trace.counts()
    asked = counts * demand.sent
    heaviest = np.argsort(-asked, kind="stable")[:_TOP_CONTENTS]
    return LogSummary(
        files=[str(path) for path in whole_log.scenario.traffic.trace or ()],
        start=whole_log.intervals.start,
        seconds=whole_log.intervals.seconds,
        requests=trace.requests,
        contents=demand.contents,
        catalog_bytes=int(demand.sizes.sum()),
        heaviest=[TopContent(trace.ids[c], int(counts[c]), round(asked[c])) for c in heaviest],
    )
