"""Chooses how long to warm up, how long to measure, and how many runs to make.

The defaults spend a fixed budget of requests. The warm-up must outlast whatever the scenario is
slow to forget, such as its starting placement or a drift, and the measured time should span whole
periods of the traffic. All times are in mean service times. docs/python.md states the resulting
rules.
"""

import math
from typing import NamedTuple

from cdn_core.errors import InputError
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand
from cdn_core.workload.slicing import SliceDemand, slice_demand, whole_demand

DEFAULT_REQUESTS = 5_000_000
"""The requests that a simulation measures by default. More narrow the intervals, and take longer.
"""
MAX_REQUESTS = 10**13
MAX_RUNS = 10_000

_FEWEST_RUNS = 4
"""The fewest runs by default. Fewer could not show how much placements and drifts differ."""
_MOST_RUNS = 24
"""The most runs by default. Each further run pays for another warm-up."""
_SHORTEST_WARMUP = 50.0
"""The time that the servers need to forget that they all started idle."""
_ADAPTIVE_WARMUP = 5000.0
"""The least warm-up for a policy that adapts, unless that takes more than the default requests."""
_ADAPTIVE_WARMUP_ON_A_FLEET = 3000.0
"""The same on a fleet, where the size of the catalog may lengthen it."""
_WARMUP_REQUESTS_PER_CONTENT = 20
"""A fleet's caches learn from requests, so its warm-up has at least this many for each content."""
_MOST_WARMUP_REQUESTS = 100_000_000
"""The limit on that rule, which keeps the warm-up for a huge catalog affordable."""
_TIME_CONSTANTS = 5
"""The warm-up lasts this many time constants of a drift or of churn, after which less than 1% of
the starting state remains.
"""
_SETUP_REQUESTS = 30_000
"""Starting a run takes about as long as simulating this many requests."""
_SETUP_PER_ITEM = 3
"""Each replica and each content adds the time of this many requests to that."""


class RunLengths(NamedTuple):
    warmup: float
    duration: float
    """The measured time of each run."""
    runs: int
    notes: tuple[str, ...] = ()


def choose_run_lengths(
    scenario: Scenario,
    demand: Demand,
    warmup: float | None = None,
    duration: float | None = None,
    runs: int | None = None,
    requests: float = DEFAULT_REQUESTS,
) -> RunLengths:
    """Validate the lengths that are given, and choose those that are None.

    If neither `duration` nor `runs` is given, the runs share `requests` between them. If only
    `runs` is given, each run measures that many. Each slice of a request counts as a request.
    """
    if warmup is not None and not 0 <= warmup < math.inf:
        raise InputError(f"warmup must be zero or a positive number, not {warmup:g}")
    if duration is not None and not 0 < duration < math.inf:
        raise InputError(f"duration must be a positive number, not {duration:g}")
    if runs is not None and not 1 <= runs <= MAX_RUNS:
        raise InputError(f"runs must be from 1 to {MAX_RUNS:,}, not {runs}")
    rate, notes = demand.request_rate(scenario), list[str]()
    stored, demand = slice_demand(scenario, demand), whole_demand(demand)
    setup = _SETUP_REQUESTS + _SETUP_PER_ITEM * (stored.most_replicas(scenario) + stored.contents)
    work = rate * stored.slices_per_request if isinstance(stored, SliceDemand) else rate

    def affordable(time_each: float, share: float) -> int:
        """Return how many runs of this length fit in a `share` of the requests."""
        count = int(share * requests / (time_each * work + setup))
        return min(max(count - count % 2, _FEWEST_RUNS), _MOST_RUNS)

    if scenario.traffic.is_replay:
        warmup, duration, notes = _within_the_log(scenario, demand, rate, warmup, duration)
    else:
        usual, whole = _time_for(DEFAULT_REQUESTS, work), _time_for(requests, work)
        settling, cycle = _time_scales(scenario, demand)
        adapts, least = scenario.policy.eviction != "none" or scenario.policy.file, 0.0
        if warmup is None:
            adapting = _ADAPTIVE_WARMUP_ON_A_FLEET if scenario.cluster.fleet else _ADAPTIVE_WARMUP
            warmup = min(
                max(_SHORTEST_WARMUP, max(usual / 3, adapting) if adapts else 0, settling), usual
            )
            if adapts and scenario.cluster.fleet:
                seeing = min(
                    _WARMUP_REQUESTS_PER_CONTENT * demand.contents / rate,
                    _MOST_WARMUP_REQUESTS / work,
                )
                warmup = max(warmup, float(f"{seeing:.2g}"))
                least = float(f"{warmup / 4:.2g}")
        if duration is None:
            if runs is None:
                runs = affordable(max(3 * warmup, cycle), 1)
                # If the traffic changes too slowly for the whole budget, a share of the budget
                # would see even less of it, so each run gets the whole.
                is_slow = cycle > whole or settling > usual
                duration = whole if is_slow else float(f"{whole / runs:.2g}")
            else:
                duration = whole
            duration = max(duration, least)
            if 0 < cycle <= whole:
                duration = max(round(duration / cycle), 1) * cycle
        if warmup < settling or duration < cycle:
            notes.append(
                "The runs are short beside the changes in this scenario, so the figures hold for"
                f" times {warmup:,.6g} to {warmup + duration:,.6g} only. For the long run, use a"
                f" warm-up of at least {max(settling, warmup):,.6g} and a duration of at least"
                f" {max(cycle, duration):,.6g}."
            )
    if (warmup + duration) * work > MAX_REQUESTS:
        raise InputError(f"warmup and duration come to over {MAX_REQUESTS:.0e} requests a run")
    runs = runs or affordable(warmup + duration, 1 / 2)
    return RunLengths(float(warmup), float(duration), runs, tuple(notes))


def length_of_the_log(scenario: Scenario, demand: Demand) -> float:
    """Return the time just after the log's last request."""
    trace = demand.trace
    assert trace is not None
    mean_gaps = max(trace.requests, trace.times[-1] * trace.rate)
    return float(mean_gaps / demand.request_rate(scenario) * (1 + 1e-9))


def _time_for(requests: float, rate: float) -> float:
    """Return the time that these requests take, rounded to one digit."""
    return float(f"{min(max(requests / rate, 20), requests / 5):.0e}")


def _time_scales(scenario: Scenario, demand: Demand) -> tuple[float, float]:
    """Return how long the scenario takes to forget its start, and the longest period in it."""
    traffic, churn = scenario.traffic, scenario.cluster.churn
    memories = (
        traffic.drift.time if traffic.drift else 0.0,
        1 / (1 / churn.uptime + 1 / churn.downtime) if churn else 0.0,
    )
    # A static placement sees the releases repeat only once they have gone round the catalog.
    turns = demand.contents if scenario.policy.eviction == "none" else 1
    periods = (
        traffic.daily.period if traffic.daily else 0.0,
        traffic.flash.every if traffic.flash else 0.0,
        traffic.releases.every * turns if traffic.releases else 0.0,
    )
    return float(f"{_TIME_CONSTANTS * max(memories):.2g}"), max(periods)


def _within_the_log(
    scenario: Scenario, demand: Demand, rate: float, warmup: float | None, duration: float | None
) -> tuple[float, float, list[str]]:
    """Fit the warm-up and the duration into a replayed log.

    By default the warm-up is the part that placements learn from, and all the rest is measured.
    """
    trace, learn, notes = demand.trace, scenario.traffic.learn or 1, []
    assert trace is not None
    length, scale = length_of_the_log(scenario, demand), trace.rate / rate
    if warmup is None:
        warmup = trace.times[trace.boundary(learn) - 1] * scale if learn < 1 else 0.0
    if warmup >= length:
        raise InputError(f"the warm-up of {warmup:g} outlasts the log, which takes {length:.4g}")
    if duration is not None and warmup + duration > length:
        notes.append(f"The log ends at time {length:.4g}, so the duration is cut to fit.")
    return warmup, min(duration or length, length - warmup), notes
