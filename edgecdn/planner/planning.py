"""The `plan` function, which reads the log, has a fleet selected and gathers the plan's figures."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from cdn_core.errors import InputError
from cdn_core.scenario.schema import Scenario
from cdn_core.scenario.section import Rate, Real, Share, Whole
from cdn_core.workload.demand import Demand
from cdn_core.workload.log_storage import ContentRules
from cdn_core.zone_figures import ZoneUse, cost_of, flows_of, local_share_of, zone_flows, zone_uses
from edgecdn.planner import caveats, deployment, summaries, trials
from edgecdn.planner.billing import BillingIntervals, Series
from edgecdn.planner.inputs import Goal
from edgecdn.planner.plan import Plan
from edgecdn.planner.progress import PlanProgress
from edgecdn.planner.result import Assumptions, BeforeAfter, PriceTier
from edgecdn.planner.search.curve import curve_of
from edgecdn.planner.search.problem import Problem
from edgecdn.planner.search.replays import Baseline
from edgecdn.planner.search.selection import choose
from edgecdn.planner.server_options import load_server_options, with_counts
from edgecdn.planner.settings import Settings
from edgecdn.planner.sites import without_idle_copies
from edgecdn.planner.tariff import MAX_PRICE, Tariff, checked_currency, parse_tiers
from edgecdn.planner.uncertainties import Uncertainties
from edgecdn.simulator.origin_meter import without_edges
from edgecdn.studies.arguments import ScenarioLike, checked
from edgecdn.studies.execution.workers import Progress, thread_count
from edgecdn.studies.policies import name_of

Price = Annotated[Real, Field(ge=0, le=MAX_PRICE)]


@checked
def plan(
    *logs: str | Path | Sequence[str | Path],
    price_per_gb: Price | str | None = None,
    price_per_mbit: Price | None = None,
    price_per_request: Price | None = None,
    currency: str | None = None,
    scenario: ScenarioLike | None = None,
    overrides: Mapping[str, Any] | None = None,
    viewer_rate: Annotated[Rate, Field(gt=0)] | None = None,
    target: Share | None = None,
    growth: Share | None = None,
    reserve: Share = 0.0,
    workers: Whole | None = None,
    progress: Progress | None = None,
    **log_options: Any,
) -> Plan:
    """Find the fleet for which the servers and the origin's bill together cost least on this log.

    Give at least one of the three prices. `price_per_gb` may have tiers, like
    `"0:1TB,0.085:10TB,0.06"`. `scenario` and `overrides` describe the classes of servers to choose
    from. `viewer_rate` is what each viewer must get, like `"50 Mbit/s"`. `target` is the lowest
    byte offload to accept, `growth` the extra traffic to plan for, and `reserve` the share of the
    servers that may be offline. The `log_options` are those of `read_trace`.
    """
    _check_prices_and_shares((price_per_gb, price_per_mbit, price_per_request), target, reserve)
    tariff = Tariff(parse_tiers(price_per_gb), price_per_mbit or 0.0, price_per_request or 0.0)
    currency, threads = checked_currency(currency), thread_count(workers)
    keys = _traffic_keys(logs, log_options, growth)
    options = load_server_options(scenario, overrides or {}, keys, viewer_rate)
    tracker = PlanProgress(progress)
    settings = Settings.of(options, viewer_rate)
    demand = settings.demand(settings.scenario)
    settings = settings.noticing_versions(demand)
    base = settings.scenario
    assert demand.trace is not None
    baseline = _baseline(base, demand, threads, tracker)
    goal = Goal(tariff, target, reserve, base.cluster.cross_zone_cost)
    problem = Problem.of(base, demand, baseline, goal, settings.copies)
    _check_target(target, problem.inputs.ceiling)

    problem, (best, _, series, zones) = choose(problem, tries_policies=not options.has_policy)
    sample = summaries.sample_summary(problem, best)
    if problem.is_estimated:
        problem.quick.correct(best.counts, best.usage)
    planned = with_counts(problem.whole_log.scenario, best.counts)
    running = deployment.ready_to_run(without_idle_copies(planned, settings.copies), demand)
    curve = curve_of(problem, best)
    uncertainties = list(Uncertainties(problem, best, settings, currency))
    before, asked = problem.inputs.before, round(baseline.asked.bytes.sum())
    mean_price = tariff.for_volume(before.monthly_bytes) / before.monthly_bytes * 1e9
    origin_bytes, crossing = round(asked * (1 - best.offload)), round(zones.flows.sum())
    names, flows = base.cluster.zone_names, flows_of(zones.flows)
    found = Plan(
        fleet=summaries.fleet_entries(problem, best.counts, options.scenario),
        monthly_cost=BeforeAfter(problem.inputs.bill_before, best.cost),
        server_cost=best.server_cost,
        server_traffic_cost=best.usage.traffic_cost,
        cross_zone_bill=best.cross_zone_bill,
        monthly_cross_zone_bytes=best.usage.monthly_cross_zone_bytes,
        monthly_bytes=BeforeAfter(before.monthly_bytes, best.usage.monthly_bytes),
        monthly_requests=BeforeAfter(before.monthly_requests, best.usage.monthly_requests),
        p95_bits_per_second=BeforeAfter(before.p95, best.usage.p95),
        bytes=asked,
        origin_bytes=origin_bytes,
        byte_offload=best.offload,
        cross_zone_bytes=crossing,
        local_share=local_share_of(zones.by_zone),
        cost=cost_of(asked, origin_bytes, crossing, goal.cross_zone_cost),
        zones=zone_uses(names, zones.by_zone, flows),
        zone_flows=zone_flows(names, flows),
        viewer_bits_per_second=8 * base.traffic.stream_rate,
        one_server_down=trials.one_server_down(problem, best),
        backtest=trials.backtest(problem, best),
        uncertainties=uncertainties,
        curve=curve,
        bits_per_second=BeforeAfter(*map(baseline.intervals.rates, (baseline.asked.bytes, series))),
        log=summaries.log_summary(problem.whole_log, demand),
        assumptions=Assumptions(
            price_per_gb=mean_price
            if tariff.tiers[1:]
            else next((p for p, _ in tariff.tiers), None),
            tiers=[PriceTier(*tier) for tier in tariff.tiers],
            price_per_mbit=price_per_mbit,
            price_per_request=price_per_request,
            cross_zone_price_per_gb=1e9 * problem.inputs.cross_zone_price if names[1:] else None,
            currency=currency,
            target=target,
            growth=base.traffic.growth,
            reserve=reserve,
            typical_classes=options.is_typical,
            stream_bits_per_second=8 * base.traffic.stream_rate,
            viewer_rate_from=settings.rate_from,
            policy=name_of(running.policy).replace(",placement=empty", ""),
            slice_size=base.catalog.slice_bytes,
        ),
        sample=sample,
        notes=[
            *(each.text for each in uncertainties),
            *caveats.of_rules(settings),
            *caveats.of_sizes(problem.whole_log),
            *caveats.of_times(problem.whole_log),
            *caveats.of_ceiling(problem.inputs.ceiling),
            *caveats.of_short_ranges(problem.whole_log),
            *caveats.of_rate(options, settings, problem),
            *caveats.of_fleet(running, problem.whole_log, best),
            *caveats.of_zones(running, problem),
            *deployment.notes_on_limits(running),
            *caveats.of_server_options(options, currency),
            *caveats.of_estimates(problem.whole_log, sample, currency),
            *demand.trace.remarks(),
        ],
        scenario=running,
    )
    tracker.finish()
    return found if target or found.saving > 0 else _without_edges(found)


def _baseline(scenario: Scenario, demand: Demand, threads: int, tracker: PlanProgress) -> Baseline:
    trace = demand.trace
    assert trace is not None
    intervals = BillingIntervals.of(trace, scenario.traffic.growth)
    asked, checks = without_edges(demand, intervals.grid), np.zeros(intervals.grid.number)
    always_asks = scenario.catalog.default_max_age == 0
    if always_asks or any(rule.check_each for rule in scenario.catalog.rules):
        rules = ContentRules(scenario, trace)
        is_checked = rules.where("check_each", True) | (rules.where("max_age", None) & always_asks)
        is_checked &= ~demand.passed
        some = replace(demand, trace=trace.selected(is_checked[trace.contents]))
        checks = without_edges(some, intervals.grid).requests
    return Baseline(intervals, Series(asked.bytes, asked.requests), checks, threads, tracker)


def _without_edges(closest: Plan) -> Plan:
    """Return the plan to buy nothing, with the closest fleet as its runner-up."""

    def undone(change: BeforeAfter[Any]) -> BeforeAfter[Any]:
        return BeforeAfter(change.before, change.before)

    return replace(
        closest,
        fleet=[replace(each, count=0, spare=0) for each in closest.fleet],
        monthly_cost=undone(closest.monthly_cost),
        server_cost=0.0,
        server_traffic_cost=0.0,
        cross_zone_bill=0.0,
        monthly_cross_zone_bytes=0.0,
        monthly_requests=undone(closest.monthly_requests),
        one_server_down=None,
        monthly_bytes=undone(closest.monthly_bytes),
        p95_bits_per_second=undone(closest.p95_bits_per_second),
        origin_bytes=closest.bytes,
        byte_offload=0.0,
        cross_zone_bytes=0,
        local_share=0.0,
        cost=1.0,
        zones=[ZoneUse(each.name, each.bytes, 0.0, each.bytes, 0, 0) for each in closest.zones],
        zone_flows=[],
        bits_per_second=undone(closest.bits_per_second),
        scenario=None,
        runner_up=closest,
    )


def _check_prices_and_shares(
    prices: Sequence[object], target: float | None, reserve: float
) -> None:
    if all(price is None for price in prices):
        raise InputError(
            "say what the origin's traffic costs: price_per_gb (--price-per-gb), price_per_mbit"
            " (--price-per-mbit), price_per_request (--price-per-request), or several"
        )
    if target is not None and not 0 <= target <= 1:
        raise InputError(f"target is a byte offload like 0.8 or 80%, not {target:g}")
    if not 0 <= reserve < 1:
        raise InputError(f"reserve is a share of the servers like 0.1 or 10%, not {reserve:g}")


def _check_target(target: float | None, ceiling: float) -> None:
    if target and target > ceiling:
        raise InputError(
            f"the target of {target:.2%} is out of reach: no fleet can pass {ceiling:.2%} on this"
            " log, since the origin sends each version of a content at least once, and every time"
            " if it is uncacheable or fits on no server"
        )


def _traffic_keys(
    logs: Sequence[Any], log_options: Mapping[str, Any], growth: float | None
) -> dict[str, Any]:
    paths = [path for log in logs for path in (log if isinstance(log, list | tuple) else [log])]
    keys = {"trace": paths or None, "growth": growth}
    keys |= {f"log.{name}": value for name, value in log_options.items()}
    return {f"traffic.{key}": value for key, value in keys.items() if value is not None}
