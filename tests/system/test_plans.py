"""Plans beside exhaustive search and beside the whole log, and a plan run live."""

import itertools
import json
import math
import signal
import subprocess

import httpx
import numpy as np
import pytest

import edgecdn
from cdn_core.scenario.file import load_scenario
from cdn_core.workload.demand import load_demand
from edgecdn.planner.billing import BillingIntervals, Series
from edgecdn.planner.progress import PlanProgress
from edgecdn.planner.search import sampling
from edgecdn.planner.search.replays import Baseline, Replayer
from edgecdn.planner.tariff import Tariff, parse_tiers
from edgecdn.simulator.origin_meter import without_edges
from tests.clusters import command
from tests.planner.logs import BOX, DISK, PIPE, server, server_options, write_log, write_zoned_log

CASES = {
    "one class": ((BOX,), {"price_per_gb": 0.05}, (20,), 1),
    "one of two": ((DISK, {**PIPE, "price": 90}), {"price_per_gb": 0.05}, (8, 3), 1),
    "mixed": ((DISK, PIPE), {"price_per_gb": 0.05}, (6, 6), 2),
    "none": ((BOX, DISK), {"price_per_gb": 0.002}, (3, 3), 0),
    "three classes": (({**BOX, "price": 14}, DISK, PIPE), {"price_per_gb": 0.08}, (6, 5, 4), None),
    "by Mbit/s": ((BOX, DISK, PIPE), {"price_per_mbit": 8}, (6, 3, 4), None),
    "a target": ((DISK, PIPE), {"price_per_gb": 0.002, "target": 0.75}, (7, 7), 2),
    "that of three": ((BOX, DISK, PIPE), {"price_per_gb": 0.002, "target": 0.6}, (8, 4, 4), None),
}
"""The classes, the prices, the counts to go through, and how many classes the best fleet has."""


def replayer(scenario):
    demand = load_demand(scenario)
    intervals = BillingIntervals.of(demand.trace, 0)
    meter = without_edges(demand, intervals.grid)
    asked = Series(meter.bytes, meter.requests)
    return Replayer(scenario, demand, Baseline(intervals, asked, 0, 2, PlanProgress(None)))


@pytest.mark.parametrize("name", CASES)
def test_a_plan_costs_within_two_percent_of_an_exhaustive_search(tmp_path, name):
    classes, terms, limits, kinds = CASES[name]
    write_log(log := tmp_path / "log.csv", seed=list(CASES).index(name))
    plan = edgecdn.plan(log, **server_options(*classes), **terms)

    replays = replayer((plan.runner_up or plan).scenario)
    intervals, asked = replays.baseline.intervals, replays.baseline.asked
    tariff = Tariff(parse_tiers(terms.get("price_per_gb")), terms.get("price_per_mbit", 0))

    def cost_of(counts):
        """By the mean of all runs, which no lucky one can win."""
        servers = sum(count * each["price"] for count, each in zip(counts, classes, strict=True))
        runs = [run.origin for run in replays.all_runs(counts)] if any(counts) else [asked]
        if 1 - np.mean([run.bytes.sum() for run in runs]) / plan.bytes < terms.get("target", -1):
            return math.inf
        return servers + np.mean(
            [tariff.bill(intervals.usage(run, intervals.whole)) for run in runs]
        )

    chosen = tuple(each.count for each in plan.fleet)
    costs = {
        counts: cost_of(counts) for counts in (chosen, *itertools.product(*map(range, limits)))
    }
    best = min(costs, key=costs.get)
    print(f"{chosen} costs {costs[chosen] / costs[best]:.4f} of {best}")
    assert costs[chosen] == pytest.approx(plan.monthly_cost.after)
    assert costs[chosen] <= 1.02 * costs[best]
    assert kinds in (None, sum(map(bool, best)))


def test_a_plan_in_unequal_zones_costs_within_two_percent_of_an_exhaustive_search(tmp_path):
    zones = write_zoned_log(log := tmp_path / "log.csv", [0.65, 0.27, 0.08])
    zones[0]["exclusive"] = True
    options = server_options(BOX, zones=zones, cross_zone_cost=0.6)
    options["overrides"]["policy.preset"] = "recommended"
    plan = edgecdn.plan(log, price_per_gb=0.05, **options)

    fleet = [BOX | {"name": zone["name"], "zone": zone["name"]} for zone in zones]
    replays = replayer(load_scenario(plan.scenario, {"cluster.fleet": fleet}))

    def cost_of(counts, runs):
        made = replays.all_runs(counts, runs)
        weighted = np.mean([run.origin.bytes.sum() + 0.6 * run.zones.flows.sum() for run in made])
        return BOX["price"] * sum(counts) + plan.monthly_cost.before * weighted / plan.bytes

    planned = {each.zone: each.count for each in plan.fleet}
    chosen = tuple(planned.get(zone["name"], 0) for zone in zones)
    every = filter(any, itertools.product(range(12), range(6), range(3)))
    hopeful = sorted(every, key=lambda counts: cost_of(counts, 1))[:5]
    costs = {counts: cost_of(counts, math.inf) for counts in (chosen, *hopeful)}
    print(
        f"{chosen} costs {costs[chosen] / min(costs.values()):.4f} of {min(costs, key=costs.get)}"
    )
    assert costs[chosen] == pytest.approx(plan.monthly_cost.after)
    assert costs[chosen] <= 1.02 * min(costs.values())


@pytest.mark.parametrize(
    "terms",
    [{"price_per_gb": 0.02}, {"price_per_mbit": 3}, {"price_per_gb": 0.001, "target": 0.8}],
    ids=["by GB", "by Mbit/s", "a target"],
)
def test_a_sample_leads_to_as_good_a_plan_and_states_its_error(tmp_path, monkeypatch, terms):
    shape = {"requests": 200_000, "contents": 30_000, "size": 2e6, "spread": 1.5, "zipf": 1.1}
    rows = write_log(log := tmp_path / "log.csv", **shape)
    classes = server_options(server("box", "1 GB", 2, 3), server("disk", "8 GB", 3, 11))
    exact = edgecdn.plan(log, **classes, **terms)
    monkeypatch.setattr(sampling, "REQUESTS", 20_000)
    plan = edgecdn.plan(log, **classes, **terms)

    print(plan.sample, plan.monthly_cost.after / exact.monthly_cost.after)
    assert exact.sample is None
    assert plan.sample.requests < len(rows) / 3
    assert 0 < abs(plan.sample.byte_offload_error) < 0.03
    assert plan.monthly_cost.before == exact.monthly_cost.before
    assert plan.monthly_cost.after <= 1.02 * exact.monthly_cost.after
    assert plan.byte_offload >= terms.get("target", 0)
    assert plan.byte_offload == pytest.approx(edgecdn.simulate(plan.scenario).byte_offload)


def test_up_runs_the_saved_plan_from_another_directory(tmp_path):
    write_log(tmp_path / "log.csv", requests=400, contents=20, size=20_000, hours=0.01)
    planning = command("edgecdn", "plan", "log.csv", "--price-per-gb", 1, "--json")
    plan = json.loads(subprocess.check_output(planning, cwd=tmp_path))
    up = command("edgecdn", "up", plan["scenario_file"], "--port", 0, "--json")
    with subprocess.Popen(up, stdout=subprocess.PIPE, cwd="/") as launcher:
        try:
            url = json.loads(launcher.stdout.readline())["url"]
            subprocess.run(command("loadgen", "--url", url, "--duration", 12), check=True, cwd="/")
            stats = httpx.get(f"{url}/api/v1/stats", trust_env=False).json()
        finally:
            launcher.send_signal(signal.SIGINT)
    assert stats["servers"] == sum(each["count"] for each in plan["fleet"])
    assert stats["byte_offload"] > 0.5
