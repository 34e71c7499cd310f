"""The fewest servers or slots that keep the origin load under a target."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from cdn_core.errors import InputError
from cdn_core.model.erlang import erlang_b
from cdn_core.scenario.cluster import MAX_SERVERS, MAX_SLOTS_IN_ALL
from cdn_core.scenario.effects import notes_on
from cdn_core.scenario.file import load_scenario
from cdn_core.scenario.schema import Scenario
from cdn_core.scenario.section import Real, Share, Whole
from cdn_core.workload.demand import load_demand
from edgecdn.studies.arguments import ScenarioLike, checked
from edgecdn.studies.predicting import estimate
from edgecdn.studies.results import SimulationResult, header
from edgecdn.studies.runs import timed
from edgecdn.studies.simulating import carry_out
from edgecdn.studies.timing import DEFAULT_REQUESTS, plan
from edgecdn.studies.workers import Progress

_LOSSES_AT_THE_TARGET = 3000
"""By default, runs are long enough to see this many if the load were just at the target."""
_FEWEST_LOSSES = 30
"""With fewer expected at the target, the answer would be luck."""
_LONGEST = 40 * DEFAULT_REQUESTS
_FIGURES = ("origin_load", "origin_load_interval", "inefficiency")


@dataclass(frozen=True)
class Sizing:
    scenario: Scenario
    """The one that was asked about, with the answer filled in."""
    vary: str
    target: float
    rate: float
    """The traffic, which is the same at every size: requests per mean service time."""
    predicted: int | None
    """The model's answer for the starting placement."""
    trials: dict[int, SimulationResult]
    notes: list[str]

    @property
    def servers(self) -> int:
        return self.scenario.cluster.servers

    @property
    def slots(self) -> int:
        return self.scenario.cluster.slots

    @property
    def result(self) -> SimulationResult:
        """The simulation that confirms the answer."""
        return self.trials[getattr(self, self.vary)]

    @property
    def load(self) -> float:
        return self.rate / self.servers

    def to_dict(self) -> dict[str, Any]:
        def figures(result: SimulationResult) -> dict[str, Any]:
            return {name: getattr(result, name) for name in _FIGURES} | {
                "load": self.rate / result.scenario.cluster.servers
            }

        names = ("vary", "target", "rate", "servers", "slots", "predicted", "notes")
        trials = [{self.vary: count, **figures(result)} for count, result in self.trials.items()]
        answer = (
            {name: getattr(self, name) for name in names}
            | figures(self.result)
            | {"policy": self.result.policy}
        )
        return header("sizing", self.scenario) | answer | {"trials": trials}


@checked
def size(
    scenario: ScenarioLike = "demo",
    *,
    target: Share,
    vary: Literal["servers", "slots"] = "servers",
    warmup: Real | None = None,
    duration: Real | None = None,
    runs: Whole | None = None,
    workers: Whole | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Sizing:
    """The traffic stays as it is. A size passes if its whole interval is under the target."""
    base = load_scenario(scenario)
    if not 0 < target < 1:
        raise InputError(f"target is a share of the requests, like 0.01 or 1%, not {target:g}")
    if base.policy.placement == "given":
        raise InputError('a "given" placement fits one size only; set policy.placement to another')
    demand, cluster = load_demand(base), base.cluster
    rate = demand.request_rate(base, cluster.servers)
    if vary == "slots":
        least, most = 1, min(demand.contents, MAX_SLOTS_IN_ALL // cluster.servers, 100_000)
        if (floor := erlang_b(cluster.servers, rate)) > target:
            raise InputError(
                f"{cluster.servers} servers lose {floor:.3g} of this traffic even if each stores"
                " everything, which is over the target; vary the servers instead"
            )
    else:
        least = int(rate / 100) + 1
        most = int(min(MAX_SERVERS, MAX_SLOTS_IN_ALL // cluster.slots, max(rate * 1e5, 1)))
        most = min(most, max(int(100 * rate), 10 * demand.contents))
    budget = min(max(_LOSSES_AT_THE_TARGET / target, DEFAULT_REQUESTS / 2), _LONGEST)
    each_run = max(budget / runs, DEFAULT_REQUESTS / 2) if runs else budget
    timing = plan(base, demand, warmup, duration, runs, each_run)
    requests = rate * timing.duration * timing.runs
    if requests * target < _FEWEST_LOSSES:
        raise InputError(
            f"a target of {target:g} is too small to measure in {requests:,.0f} requests; raise it"
            f" to {_FEWEST_LOSSES / requests * 1.05:.2g}, or lengthen the duration or add runs"
            f" until there are {_FEWEST_LOSSES / target:.2g}"
        )

    def resized(count: int) -> Scenario:
        load = {"traffic.load": rate / count} if vary == "servers" else {}
        return load_scenario(base, {f"cluster.{vary}": count, **load})

    trials: dict[int, SimulationResult] = {}

    def confirmed(count: int) -> bool:
        experiment = timed(resized(count), demand, timing)
        result = trials[count] = carry_out([experiment], workers, scheduler, progress)[0]
        if result.origin_load == 0 and result.origin_load_interval[1] > target:
            raise InputError(
                f"{result.requests:,} requests are too few to confirm a target of {target:g};"
                " lengthen the duration, add runs or raise the target"
            )
        return result.origin_load_interval[1] <= target

    start = min(max(getattr(cluster, vary), least), most)
    predicted = _fewest(
        lambda count: estimate(resized(count), demand).inefficiency <= target, start, least, most
    )
    if predicted and (base.policy.eviction == "none" or predicted < start):
        start = predicted  # Adaptation can do with far fewer than its starting placement needs.
    found = _fewest(confirmed, start, least, most)
    if found is None:
        raise InputError(
            f"even {most:,} {vary} leave an origin load of {trials[most].origin_load:.3g};"
            f" try another policy or a higher target (tried {', '.join(map(str, sorted(trials)))}"
            f" at {rate:,.4g} requests per mean service time)"
        )
    notes, tried = [*notes_on(base), *trials[found].notes], dict(sorted(trials.items()))
    return Sizing(resized(found), vary, target, rate, predicted, tried, notes)


def _fewest(passes: Callable[[int], bool], start: int, least: int, most: int) -> int | None:
    """Step away from `start` by growing strides until the answer changes, and then bisect."""
    failing, passing = least - 1, most + 1
    count, stride = start, max(start // 50, 1)
    while passing - failing > 1:
        if passes(count):
            passing = count
        else:
            failing = count
        if passing > most:
            count = min(failing + stride, most)
        elif failing < least:
            count = max(passing - stride, passing // 2, least)
        else:
            count = (failing + passing) // 2
        stride *= 3
    return passing if passing <= most else None
