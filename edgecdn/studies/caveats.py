"""Writes the notes that tell the reader of a result how far to trust its figures.

Each function looks at one aspect of a study, and yields a sentence for each doubt that it finds.
"""

from collections.abc import Iterator

import numpy as np

from cdn_core.model.losses import Estimate, averaged
from cdn_core.scenario.schema import Scenario
from cdn_core.scenario.units import spell_size
from cdn_core.traces.trace import UNCACHEABLE
from cdn_core.workload.demand import Demand
from cdn_core.workload.slicing import SliceDemand, slice_demand

_FEW_LOSSES = 100
"""A result with fewer losses gets a note, because its interval may be too narrow."""
_FEW_REPLICAS = 5
"""With fewer replicas per content, the asymptotic placement is outside its range."""
_TOLERANCE = 1.25
"""A simpler model gets a note if it differs from the default model by more than this factor."""
_LOG_PARTS = 20
"""A log is cut into this many equal times to find its busiest part. More would find shorter peaks.
"""


def of_traffic(scenario: Scenario, demand: Demand) -> Iterator[str]:
    trace, traffic = demand.trace, scenario.traffic
    if trace is None:
        return
    yield from trace.remarks()
    yield from of_caching(scenario, demand)
    if traffic.is_replay and trace.requests >= 100 * _LOG_PARTS:
        busiest = np.histogram(trace.times, _LOG_PARTS)[0].max() * _LOG_PARTS / trace.requests
        if busiest > 1.2:
            yield f"The log's busiest {1 / _LOG_PARTS:.0%} has {busiest:.1f} times its mean load."
    knows_all = traffic.learn in (None, 1) and scenario.policy.placement not in ("uniform", "empty")
    if traffic.is_replay and knows_all:
        yield "The placement knows the whole log in advance. traffic.learn=0.25 makes it fair."


def of_caching(scenario: Scenario, demand: Demand) -> Iterator[str]:
    """Say which of a log's responses are not stored, or would not be on a fleet."""
    assert demand.trace is not None
    if demand.is_passed is not None:
        part = demand.share_of(demand.is_passed)
        yield (
            f"{part:.1%} of the bytes are never stored, because the log or a rule marks them as"
            " uncacheable."
        )
    elif not scenario.cluster.fleet and (
        demand.trace.flagged(UNCACHEABLE).any()
        or any(rule.store is False for rule in scenario.catalog.rules)
    ):
        yield "Unlike a fleet, servers with slots store what the log or a rule calls uncacheable."


def of_model(scenario: Scenario, demand: Demand) -> Iterator[str]:
    """Yield the ways in which a scenario lies outside what the model describes."""
    cluster, traffic, policy = scenario.cluster, scenario.traffic, scenario.policy
    if policy.eviction != "none":
        yield (
            f"The model is of a static placement. This is the {policy.placement} start, before"
            f" {policy.preset or policy.eviction} adapts it; simulate for the rest."
        )
    if policy.matching != "random":
        yield f"The model assumes random matching, and does not describe {policy.matching}."
    if traffic.changes:
        yield f"The model assumes steady traffic, and ignores {' and '.join(traffic.changes)}."
    if traffic.is_replay:
        yield "The model takes the log's popularities, but not its order or its bursts."
    if traffic.service == "size" and demand.sizes.min() < demand.sizes.max():
        yield "The model gives all contents one mean service time, whatever their size."
    if cluster.churn:
        yield "The model has no server churn."
    if cluster.zones:
        yield "The model has no zones."
    if demand.request_rate(scenario, cluster.servers) >= cluster.servers:
        yield "The load is 1 or more, so no placement can avoid heavy losses; see the floor."


def of_formula(model: str, found: Estimate) -> Iterator[str]:
    """Warn if a simpler model is far from the averaged one, of which it is an approximation."""
    if model == "averaged":
        return
    ours, better = found.inefficiency, averaged(found.system, found.replicas).inefficiency
    if not better / _TOLERANCE <= ours <= better * _TOLERANCE:
        needs = "a busy count that swings little"
        if model == "closed-form":
            needs = f"many replicas of each content, several slots and {needs}"
        yield (
            f"The {model} model is outside its range here: it needs {needs}. It gives {ours:.3g}"
            f" where the averaged model gives {better:.3g}."
        )


def of_placement(scenario: Scenario, demand: Demand) -> Iterator[str]:
    cluster, policy = scenario.cluster, scenario.policy
    if policy.placement == "empty" and policy.eviction == "none" and not policy.file:
        yield "A static policy leaves an empty placement empty. Set policy.placement to another."
    if policy.placement != "asymptotic":
        return
    if cluster.fleet:
        yield (
            "The asymptotic placement's formula is for equal servers with one stream, and treats"
            " each class alone. The optimal placement is made for fleets."
        )
    elif scenario.storage / demand.contents < _FEW_REPLICAS or cluster.slots == 1:
        yield (
            "The asymptotic placement's formula is outside its range: it needs several slots, and"
            " many replicas of each content. The optimal placement needs neither."
        )


def of_storage(scenario: Scenario, demand: Demand, warmup: float) -> Iterator[str]:
    if not scenario.cluster.fleet:
        return
    yield from of_fit(scenario, demand)
    if any(each.count and each.monthly_cap for each in scenario.cluster.fleet):
        yield "A simulation does not stop a server at its quota. `plan` and a live cluster do."
    slice_size = scenario.catalog.slice_bytes
    if slice_size >= max(demand.sizes.max(), 1) and not demand.has_drawn_sizes:
        yield (
            f"catalog.slice_size has no effect at {spell_size(slice_size)}: no content is larger"
            " than that."
        )
    if scenario.policy.placement == "empty" and warmup == 0:
        yield "The servers start empty and there is no warm-up, so filling them counts too."


def of_zones(scenario: Scenario, demand: Demand) -> Iterator[str]:
    cluster, trace = scenario.cluster, demand.trace
    if not cluster.zones:
        return
    if not any(cluster.class_zones):
        yield "No class of servers has a zone, so only the viewers in no zone are served locally."
    if scenario.policy.placement != "empty" and len(set(cluster.class_zones)) > 1:
        yield f"The starting placement, {scenario.policy.placement}, takes no account of zones."
    if trace is not None and trace.zones is None:
        yield "The log has no viewers' addresses, so the requests' zones are drawn by their shares."
    elif trace is not None and any(zone.share is not None for zone in cluster.zones):
        yield "The zones' shares have no effect here: the log's addresses give each request's zone."


def of_fit(scenario: Scenario, demand: Demand) -> Iterator[str]:
    """Warn of contents that fit on no server, and of servers on which no content fits."""
    demand = slice_demand(scenario, demand)
    sizes = demand.footprints(scenario)[~demand.passed]
    units = "slices" if isinstance(demand, SliceDemand) else "contents"
    count, part = too_large(scenario, demand)
    if count:
        yield (
            f"{count:,} of the {units} fit on no server, so the origin always sends them. They are"
            f" {part:.2%} of the bytes asked for."
        )
    for group in scenario.groups:
        if group.servers and count < len(sizes) and group.storage < sizes.min():
            yield f"No content fits in the {group.storage:,} bytes of a {group.name!r} server."


def too_large(scenario: Scenario, demand: Demand) -> tuple[int, float]:
    """Return how many contents fit on no server, and their share of the bytes asked for."""
    largest = max(group.storage for group in scenario.groups if group.servers)
    unfit = (demand.footprints(scenario) > largest) & ~demand.passed
    return int(unfit.sum()), demand.share_of(unfit)


def of_counts(runs: int, losses: int, origin_load: float, origin_share: float) -> Iterator[str]:
    if runs == 1:
        yield (
            "One run has one placement and one course of the traffic. Its interval leaves out how"
            " those vary, and can be far too narrow; leave out runs for one that does not."
        )
    if losses == 0:
        yield "No loss was seen. The interval's upper end allows for bursts that a run can miss."
    elif losses < _FEW_LOSSES:
        yield (
            f"Only {losses} losses were seen, and they come in bursts, so a longer run may show"
            " more than the interval allows."
        )
    if origin_load > 1:
        yield "An origin load can pass 100%, because a request can cost both a loss and a copy."
    if origin_share > 1:
        yield "The byte offload is negative: copies cost the origin more than the hits saved it."
