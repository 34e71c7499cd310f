"""Says where a local cluster does less than its scenario describes."""

from collections.abc import Iterator

from cdn_core.scenario.schema import Scenario
from edgecdn.live.edge_processes import MOST_FOR_A_CLASS


def notes_on_running(scenario: Scenario) -> Iterator[str]:
    if scenario.traffic.trace and not scenario.catalog.origin:
        yield from _of_the_log(scenario)
    for each in scenario.cluster.fleet or ():
        if each.monthly_cap and each.count > MOST_FOR_A_CLASS:
            yield (
                f"The {each.count:,} servers of {each.name} share {MOST_FOR_A_CLASS} processes. The"
                " servers of one process stop together, when they reach the sum of their quotas."
            )


def _of_the_log(scenario: Scenario) -> Iterator[str]:
    # Only a log needs Polars, which is slow to import.
    from cdn_core.traces.trace import UNCACHEABLE
    from cdn_core.workload.log_catalog import trace_of

    trace, rules = trace_of(scenario), scenario.catalog.rules
    yield from trace.remarks()
    is_unstored = trace.flagged(UNCACHEABLE).any() or any(rule.store is False for rule in rules)
    differences = {
        "no content is replaced": scenario.traffic.log.versions,
        "uncacheable responses are stored too": is_unstored,
        "no signature is checked": any(rule.check_each for rule in rules),
    }
    if found := [text for text, holds in differences.items() if holds]:
        yield (
            f"Without an origin, {' and '.join(found)}, so the origin's load may be lower than in a"
            " plan or a simulation. Add --origin URL to run the scenario as it was planned."
        )
