"""The `size` study, which finds the fewest servers or slots that meet a target.

The target is for the origin load or for the byte offload. The analytic model suggests where to
start, and the bound rules out sizes that are too small. The search then simulates sizes in growing
strides until one passes and one fails, and bisects between them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cdn_core.errors import InputError
from cdn_core.model.erlang import erlang_b
from cdn_core.scenario.file import load_scenario
from cdn_core.scenario.schema import Scenario
from cdn_core.scenario.section import Real, Share, Whole
from cdn_core.scenario.unused_keys import notes_on
from cdn_core.workload.demand import Demand, load_demand
from edgecdn.studies.arguments import ScenarioLike, checked
from edgecdn.studies.execution.bound_cache import BoundCache
from edgecdn.studies.execution.experiment import Experiment, make_experiment
from edgecdn.studies.execution.run_lengths import DEFAULT_REQUESTS, RunLengths, choose_run_lengths
from edgecdn.studies.execution.workers import Progress
from edgecdn.studies.predicting import estimate
from edgecdn.studies.results import BYTE_FIGURES, SimulationResult, header
from edgecdn.studies.simulating import run_experiments
from edgecdn.studies.size_ranges import SizeRange, size_range

_LOSSES_AT_THE_TARGET = 3000
"""By default, the runs are long enough to see this many losses at a size that just meets the
target. More give narrower intervals, and take longer in proportion.
"""
_FEWEST_LOSSES = 30
"""A target at which fewer losses are expected is refused, because chance would decide the answer.
"""
_MOST_REQUESTS = 40 * DEFAULT_REQUESTS
"""The limit on the default requests for each size, however small the target is."""
_FIGURES = ("origin_load", "origin_load_interval", "inefficiency")


@dataclass(frozen=True)
class Sizing:
    """What `size` returns."""

    scenario: Scenario
    """The scenario that was asked about, resized to the answer."""
    vary: str
    target: float | None
    offload: float | None
    count: int
    """The answer: the fewest servers or slots that meet the target."""
    rate: float
    """The requests in one mean service time, which is the same at every size."""
    predicted: int | None
    """The model's answer for the starting placement, if it has one. It has none for a fleet."""
    trials: dict[int, SimulationResult]
    """The simulation of each size that was tried."""
    notes: list[str]

    @property
    def servers(self) -> int:
        return self.scenario.cluster.servers

    @property
    def slots(self) -> int | None:
        return None if self.scenario.cluster.fleet else self.scenario.cluster.slots

    @property
    def result(self) -> SimulationResult:
        """The simulation that confirms the answer."""
        return self.trials[self.count]

    @property
    def load(self) -> float:
        return self.rate / self.scenario.streams

    def __getattr__(self, name: str) -> Any:
        """Take the figures in bytes from the simulation that confirms the answer."""
        if name not in (*BYTE_FIGURES, "classes", "zones", "zone_flows"):
            raise AttributeError(f"a sizing has no attribute {name!r}")
        return getattr(self.result, name)

    def passes(self, count: int) -> bool:
        return _meets(self.trials[count], self.target, self.offload)

    def to_dict(self) -> dict[str, Any]:
        def figures(result: SimulationResult) -> dict[str, Any]:
            load = {"load": self.rate / result.scenario.streams}
            return {name: getattr(result, name) for name in _FIGURES} | load | result.byte_figures()

        names = "vary", "target", "offload", "count", "rate", "servers", "slots", "predicted"
        varied = "count" if self.scenario.cluster.fleet else self.vary
        trials = [{varied: count, **figures(result)} for count, result in self.trials.items()]
        answer = {name: getattr(self, name) for name in names} | figures(self.result)
        rest = {"policy": self.result.policy, "notes": self.notes, "trials": trials}
        return header("sizing", self.scenario) | answer | rest


@checked
def size(
    scenario: ScenarioLike = "demo",
    *,
    target: Share | None = None,
    offload: Share | None = None,
    vary: str = "servers",
    warmup: Real | None = None,
    duration: Real | None = None,
    runs: Whole | None = None,
    workers: Whole | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Sizing:
    """Find the fewest of `vary` that meet a target, while the traffic stays as it is.

    Give either `target`, the highest origin load to accept, or `offload`, the lowest byte offload.
    A size passes only if its whole confidence interval does. The other arguments are those of
    `simulate`.
    """
    base, allowed = load_scenario(scenario), _allowed(target, offload)
    if base.policy.placement == "given":
        raise InputError('a "given" placement fits one size only; set policy.placement to another')
    demand = load_demand(base)
    rate, varied = demand.request_rate(base), size_range(base, demand, vary)
    _, now, least, most, resized = varied
    is_fleet = base.cluster.fleet is not None
    unit = f"of {varied.name}" if is_fleet else vary
    if unit == "slots" and target and (floor := erlang_b(base.streams, rate)) > target:
        raise InputError(
            f"{base.streams} servers lose {floor:.3g} of this traffic even if each stores"
            " everything, which is over the target; vary the servers instead"
        )
    lengths = _run_lengths(base, demand, allowed, warmup, duration, runs)
    trials: dict[int, SimulationResult] = {}

    def confirmed(count: int) -> bool:
        experiment = make_experiment(resized(count), demand, lengths)
        result = trials[count] = run_experiments([experiment], workers, scheduler, progress)[0]
        if result.origin_load == 0 and not _meets(result, target, offload):
            raise InputError(
                f"{result.requests:,} requests are too few to confirm a target of {allowed:g};"
                " lengthen the duration, add runs or raise the target"
            )
        return _meets(result, target, offload)

    start, predicted = min(max(now, least), most), None
    if not is_fleet and (target or demand.sent.min() == demand.sent.max()):
        predicted = _fewest(
            lambda n: estimate(resized(n), demand).inefficiency <= allowed, start, least, most
        )
    if predicted and (base.policy.eviction == "none" or predicted < start):
        start = predicted  # Adaptation can do with far fewer than its starting placement needs.
    if offload:
        least = _fewest_by_the_bound(varied, unit, demand, lengths, offload)
    found = _fewest(confirmed, max(start, least), least, most, 50 if predicted else 8)
    if found is None:
        last = trials[most]
        reached = (
            f"a byte offload of {last.byte_offload:.2%}"
            if offload
            else f"an origin load of {last.origin_load:.3g}"
        )
        advice = "another class" if base.cluster.zones else "another policy"
        raise InputError(
            f"even {most:,} {unit} leave {reached}; try {advice} or an easier target (tried"
            f" {', '.join(map(str, sorted(trials)))} at {rate:,.4g} requests per mean service time)"
        )
    notes, tried = [*notes_on(base), *trials[found].notes], dict(sorted(trials.items()))
    if found == least and found - 1 >= varied.least:
        notes.append(f"With fewer than {found:,} {unit}, even the bound is under the target.")
    if base.cluster.zones:
        notes.append(
            "The target counts only the origin's traffic. `edgecdn plan` also weighs the bytes"
            " between zones, and chooses each server's zone."
        )
    answer = varied.name, target, offload, found, rate, predicted
    return Sizing(resized(found), *answer, tried, notes)


def _allowed(target: float | None, offload: float | None) -> float:
    """Return the share of the requests, or of the bytes, that may be left to the origin."""
    if target is not None and offload is None:
        if not 0 < target < 1:
            raise InputError(f"target is a share of the requests, like 0.01 or 1%, not {target:g}")
        return target
    if offload is not None and target is None:
        if not 0 < offload < 1:
            raise InputError(f"offload is a share of the bytes, like 0.9 or 90%, not {offload:g}")
        return 1 - offload
    raise InputError("give either a target for the origin load, or an offload in bytes")


def _meets(result: SimulationResult, target: float | None, offload: float | None) -> bool:
    if offload is not None:
        return result.byte_offload_interval[0] >= offload
    return target is not None and result.origin_load_interval[1] <= target


def _run_lengths(
    base: Scenario,
    demand: Demand,
    allowed: float,
    warmup: float | None,
    duration: float | None,
    runs: int | None,
) -> RunLengths:
    budget = min(max(_LOSSES_AT_THE_TARGET / allowed, DEFAULT_REQUESTS / 2), _MOST_REQUESTS)
    each_run = max(budget / runs, DEFAULT_REQUESTS / 2) if runs else budget
    lengths = choose_run_lengths(base, demand, warmup, duration, runs, each_run)
    requests = demand.request_rate(base) * lengths.duration * lengths.runs
    if requests * allowed < _FEWEST_LOSSES:
        raise InputError(
            f"a target of {allowed:g} for the origin is too small to measure in {requests:,.0f}"
            f" requests; raise it to {_FEWEST_LOSSES / requests * 1.05:.2g}, or lengthen the"
            f" duration or add runs until there are {_FEWEST_LOSSES / allowed:.2g}"
        )
    return lengths


def _fewest_by_the_bound(
    varied: SizeRange, unit: str, demand: Demand, lengths: RunLengths, offload: float
) -> int:
    """Return the smallest size whose bound reaches `offload`. Smaller ones need no simulation."""
    bounds, (_, now, least, most, resized) = BoundCache(), varied

    def bound(count: int) -> float:
        return bounds.of(Experiment(resized(count), demand, None, *lengths))

    if bound(most) < offload:
        raise InputError(
            f"even with {most:,} {unit}, no policy can offload more than {bound(most):.2%} of the"
            " bytes; vary something else, or lower the offload"
        )
    found = _fewest(lambda count: bound(count) >= offload, min(max(now, least), most), least, most)
    return most if found is None else found


def _fewest(
    passes: Callable[[int], bool], start: int, least: int, most: int, fineness: int = 50
) -> int | None:
    """Return the smallest count from `least` to `most` that passes, or None if none does.

    The first stride away from `start` is `start / fineness`. Strides triple until the answer
    changes, and bisection does the rest.
    """
    failing, passing = least - 1, most + 1
    count, stride = start, max(start // fineness, 1)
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
