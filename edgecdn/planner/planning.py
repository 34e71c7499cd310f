"""The `plan` function: it reads the log, has a fleet chosen, and gathers the figures."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from cdn_core.errors import InputError
from cdn_core.scenario.section import Real, Share, Whole
from cdn_core.workload.demand import load_demand
from edgecdn.planner import caveats, sampling
from edgecdn.planner.billing import Meter, Tariff
from edgecdn.planner.choosing import choose
from edgecdn.planner.curve import curve_of
from edgecdn.planner.menu import Counts, Menu, load_menu, with_counts
from edgecdn.planner.pace import Pace
from edgecdn.planner.question import Question, Trial, ample_counts, offload_ceiling
from edgecdn.planner.replays import Estimates, Replays
from edgecdn.planner.result import Assumptions, Change, Content, Log, Order, Plan, Sample
from edgecdn.studies.arguments import ScenarioLike, checked
from edgecdn.studies.caveats import of_fit
from edgecdn.studies.policies import name_of
from edgecdn.studies.workers import Progress, thread_count

Price = Annotated[Real, Field(ge=0, le=1e15)]

_HEAVIEST = 8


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
    """The cheapest fleet for this log, counting both the servers and the origin's bill.

    The `log_options` are those of `read_trace`.
    """
    _check_terms(price_per_gb, price_per_mbit, target, reserve)
    threads = thread_count(workers)
    menu = load_menu(scenario, overrides or {}, _traffic_keys(logs, log_options, growth))
    base, pace = menu.scenario, Pace(progress)
    demand = load_demand(base)
    assert demand.trace is not None
    whole = Replays(base, demand, Meter.of(demand.trace, base.traffic.growth), threads, pace)
    question = Question(
        prices=tuple(each.price or 0.0 for each in menu.classes),
        tariff=Tariff(price_per_gb or 0.0, price_per_mbit or 0.0),
        before=whole.meter.usage(whole.asked),
        target=target,
        reserve=reserve,
        ceiling=offload_ceiling(base, demand),
        most=ample_counts(base, demand),
    )
    if target and target > question.ceiling:
        raise InputError(
            f"the target of {target:.2%} is out of reach: no fleet can pass {question.ceiling:.2%}"
            " on this log, since the origin sends each content at least once, and always if it fits"
            " on no server"
        )
    sample = sampling.sample_of(base, demand, sampling.REQUESTS)
    estimates = Estimates(whole, sample) if sample else None
    best, _, series = choose(question, whole, estimates)
    curve = curve_of(question, best, whole, estimates)
    pace.finish()

    asked, before = sum(map(int, whole.asked)), question.before
    running = with_counts(base, best.counts)
    sampled = _sample(question, best, estimates) if estimates else None
    found = Plan(
        fleet=_orders(menu, question, best.counts),
        monthly_cost=Change(question.tariff.bill(before), best.cost),
        server_cost=best.server_cost,
        monthly_bytes=Change(before.monthly_bytes, best.usage.monthly_bytes),
        p95_bits_per_second=Change(before.p95, best.usage.p95),
        bytes=asked,
        origin_bytes=round(asked * (1 - best.offload)),
        byte_offload=best.offload,
        curve=curve,
        bits_per_second=Change(whole.meter.rates(whole.asked), whole.meter.rates(series)),
        log=_log(whole),
        assumptions=Assumptions(
            price_per_gb=price_per_gb,
            price_per_mbit=price_per_mbit,
            target=target,
            growth=base.traffic.growth,
            reserve=reserve,
            typical_classes=menu.is_typical,
            stream_bits_per_second=8 * base.traffic.stream_rate,
            policy=name_of(base.policy).replace(",placement=empty", ""),
        ),
        sample=sampled,
        notes=[
            *caveats.of_sizes(whole),
            *caveats.of_times(whole),
            *caveats.of_warming(whole.asked, series, best.offload, question.ceiling),
            *of_fit(running, demand),
            *caveats.of_menu(menu),
            *caveats.of_sample(sampled),
            *whole.trace.remarks(),
        ],
        scenario=running,
    )
    return found if target or found.saving > 0 else _without_edges(found)


def _without_edges(closest: Plan) -> Plan:
    def undone(change: Change[Any]) -> Change[Any]:
        return Change(change.before, change.before)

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


def _check_terms(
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


def _orders(menu: Menu, question: Question, counts: Counts) -> list[Order]:
    stream_rate = menu.scenario.traffic.stream_rate
    return [
        Order(
            name=each.name,
            count=question.bought(count),
            spare=question.bought(count) - count,
            price=price,
            storage=each.storage,
            upload_bits_per_second=8 * (each.upload or (each.streams or 0) * stream_rate),
        )
        for each, price, count in zip(menu.classes, question.prices, counts, strict=True)
    ]


def _sample(question: Question, best: Trial, estimates: Estimates) -> Sample:
    said = question.trial(best.counts, estimates.uncorrected(best.counts))
    errors = said.offload - best.offload, said.cost - best.cost
    return Sample(estimates.trace.requests, estimates.demand.contents, *errors)


def _log(whole: Replays) -> Log:
    trace, demand, counts = whole.trace, whole.demand, whole.trace.counts()
    asked = counts * demand.sent
    heaviest = np.argsort(-asked, kind="stable")[:_HEAVIEST]
    return Log(
        files=[str(path) for path in whole.scenario.traffic.trace or ()],
        start=whole.meter.start,
        seconds=whole.meter.seconds,
        requests=trace.requests,
        contents=demand.contents,
        catalog_bytes=int(demand.sizes.sum()),
        heaviest=[Content(trace.ids[c], int(counts[c]), round(asked[c])) for c in heaviest],
    )
