"""Puts a plan into words and formats its figures, for both the terminal and the report."""

import math
from collections.abc import Sequence

from cdn_core.scenario.units import spell_size
from edgecdn.planner.billing import DAY
from edgecdn.planner.result import FleetEntry, PlanResult

_DATES = 315_532_800, 7_258_118_400
"""Times in this range, from 1980 to 2200, are taken to be Unix times and not mere counters."""


def headline(plan: PlanResult) -> str:
    servers = counted(sum(each.count for each in plan.fleet), "edge server")
    if plan.runner_up:
        return "Edges do not pay at these prices"
    if plan.saving > 0:
        return f"{servers} would save {money(plan.saving)} a month"
    return f"Edges do not pay: meeting the target adds {money(-plan.saving)} a month"


def explanation(plan: PlanResult) -> str:
    before, after = plan.monthly_cost.before, plan.monthly_cost.after
    if rival := plan.runner_up:
        saved = rival.saving + rival.server_cost
        text = (
            f"The origin alone costs {money(before)} a month. The closest fleet is"
            f" {mix(rival.fleet)}, at {money(rival.server_cost)}. It would take"
            f" {percent(rival.byte_offload)} of the bytes off the origin, and cut that bill by"
            f" {money(saved)}."
        )
        if saved > 0:
            factor = rival.server_cost / saved
            text += f" It would pay if the origin's prices were {figure(factor)} times as high."
        return text
    target = plan.assumptions.target
    goal = f" that meets the target of {percent(target)}" if target else ""
    change = f", or by {percent(abs(plan.saving) / before)}" if before else ""
    return (
        f"The cheapest fleet found{goal} is {mix(plan.fleet)}. It takes"
        f" {percent(plan.byte_offload)} of the bytes off the origin. With the servers paid for, the"
        f" monthly cost {'falls' if plan.saving > 0 else 'rises'} from {money(before)} to"
        f" {money(after)}{change}."
    )


def comparison(plan: PlanResult) -> list[tuple[str, str, str]]:
    """Return rows with a name, the figure without edges, and the figure with the best fleet."""
    plan = plan.runner_up or plan
    cost, sent, p95 = plan.monthly_cost, plan.monthly_bytes, plan.p95_bits_per_second
    return [
        ("origin's traffic a month", spell_size(sent.before), spell_size(sent.after)),
        ("its 95th percentile", rate(p95.before), rate(p95.after)),
        ("origin's bill", money(cost.before), money(cost.after - plan.server_cost)),
        ("edge servers", money(0), money(plan.server_cost)),
        ("monthly cost", money(cost.before), money(cost.after)),
    ]


def with_edges(plan: PlanResult) -> str:
    return "with the closest fleet" if plan.runner_up else "with this plan"


def mix(fleet: Sequence[FleetEntry]) -> str:
    return " + ".join(f"{each.count:,} × {each.name}" for each in fleet if each.count)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def money(amount: float) -> str:
    """Format an amount without a currency sign, since the prices may be in any currency."""
    if abs(amount) >= 1000 or abs(amount) < 1e-9:
        return f"{round(amount):,}"
    return f"{amount:.2f}" if abs(amount) >= 0.1 else figure(amount)


def figure(value: float) -> str:
    """Format a number to three significant digits or to a whole number, never with an exponent."""
    decimals = max(2 - math.floor(math.log10(abs(value) or 1)), 0)
    text = f"{value:,.{decimals}f}"
    return text.rstrip("0").removesuffix(".") if decimals else text


def percent(share: float) -> str:
    return f"{share:.{2 if 0.99 < share < 1 else 1}%}".replace(".0%", "%")


def rate(bits_per_second: float) -> str:
    return spell_size(bits_per_second, "bit/s")


def duration(seconds: float) -> str:
    for unit, length in (("days", DAY), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{figure(seconds / length)} {unit}"
    return f"{figure(seconds)} s"


def is_dated(start: float) -> bool:
    return _DATES[0] <= start < _DATES[1]
