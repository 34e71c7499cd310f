"""Puts a plan into words and formats its figures, for both the terminal and the report."""

import functools
import math
from collections import Counter
from collections.abc import Sequence

from cdn_core.scenario.units import spell_size
from cdn_core.zone_figures import NO_ZONE_LABEL
from edgecdn.planner.billing import DAY
from edgecdn.planner.result import FleetEntry, PlanResult

_DATES = 315_532_800, 7_258_118_400
"""Times in this range, from 1980 to 2200, are taken to be Unix times and not mere counters."""
_FAILED_BY = 0.03
"""A backtest has failed if its offload is lower than it promised by more than this."""
_MANY_OUTSIDE = 0.1
"""A plan warns if more than this share of its bytes are for viewers in no zone."""
_RATE_SOURCES = {
    "option": "as you asked",
    "scenario": "as your scenario says",
    "log": "as in the log",
    "fastest class": "which is less than in the log, but the most that any class can send",
    "default": "which is an assumption, because the log does not show their rate",
}


def headline(plan: PlanResult) -> str:
    servers, currency = sum(each.count for each in plan.fleet), plan.assumptions.currency
    if plan.runner_up:
        return "Edges do not pay at these prices"
    if plan.saving > 0:
        return (
            f"{counted(servers, 'edge server')} would save {money(plan.saving, currency)} a month"
        )
    return f"Edges do not pay: meeting the target adds {money(-plan.saving, currency)} a month"


def explanation(plan: PlanResult) -> str:
    spelled = functools.partial(money, currency=plan.assumptions.currency)
    before, after = plan.monthly_cost.before, plan.monthly_cost.after
    if rival := plan.runner_up:
        saved = rival.saving + rival.server_cost
        text = (
            f"The origin alone costs {spelled(before)} a month. The closest fleet is"
            f" {mix(rival.fleet)}, at {spelled(rival.server_cost)}. It would take"
            f" {percent(rival.byte_offload)} of the bytes off the origin, and"
            f" {'cut' if saved >= 0 else 'raise'} that bill by {spelled(abs(saved))}"
            f"{', counting the traffic between zones' * bool(rival.cross_zone_bill)}."
        )
        if saved > 0:
            factor = rival.server_cost / saved
            text += f" It would pay if the origin's prices were {figure(factor)} times as high."
        return f"{text} {viewer_rate(plan)}"
    target = plan.assumptions.target
    goal = f" that meets the target of {percent(target)}" if target else ""
    change = f", or by {percent(abs(plan.saving) / before)}" if before else ""
    local = ""
    if asked := sum(zone.bytes for zone in plan.zones if zone.name):
        kept = sum(zone.bytes * zone.local_share for zone in plan.zones if zone.name)
        local = f", and serves {percent(kept / asked)} of the zones' bytes within their own zone"
    return (
        f"The cheapest fleet found{goal} is {mix(plan.fleet)}. It takes"
        f" {percent(plan.byte_offload)} of the bytes off the origin{local}."
        " With the servers paid for, the"
        f" monthly cost {'falls' if plan.saving > 0 else 'rises'} from {spelled(before)} to"
        f" {spelled(after)}{change}. {viewer_rate(plan)}"
    )


def viewer_rate(plan: PlanResult) -> str:
    source = _RATE_SOURCES[plan.assumptions.viewer_rate_from]
    return f"Each viewer gets {rate(plan.viewer_bits_per_second)}, {source}."


def warnings(plan: PlanResult) -> list[str]:
    """Return what belongs beside the headline: a failed backtest, and what is uncertain."""
    failed = [backtest(plan)] if _fails_its_backtest(plan) else []
    return [*failed, *_of_viewers_in_no_zone(plan), *(each.text for each in plan.uncertainties)]


def _of_viewers_in_no_zone(plan: PlanResult) -> list[str]:
    outside = sum(zone.bytes for zone in plan.zones if not zone.name) / plan.bytes
    text = (
        f"{percent(outside)} of the bytes are for viewers in no zone. The plan takes those viewers"
        " to be near each other, and near any server that is in no zone."
    )
    return [text] if outside > _MANY_OUTSIDE else []


def trials(plan: PlanResult) -> list[str]:
    """Return what the loss of a server does, and the backtest unless it is among the warnings."""
    found, currency = [], plan.assumptions.currency
    if down := plan.one_server_down:
        name = f"{down.name} in {down.zone}" if down.zone else down.name
        found.append(
            f"With one server down ({name}), the offload is {percent(down.byte_offload)} and"
            f" the monthly cost {money(down.monthly_cost, currency)}."
        )
    return found if not plan.backtest or _fails_its_backtest(plan) else [*found, backtest(plan)]


def other_notes(plan: PlanResult) -> list[str]:
    shown = warnings(plan)
    return [note for note in plan.notes if note not in shown]


def backtest(plan: PlanResult) -> str:
    test, currency = plan.backtest, plan.assumptions.currency
    assert test is not None
    return (
        f"In a backtest, the earlier half of the log called for {mix(test.fleet)}, and promised an"
        f" offload of {percent(test.planned_byte_offload)} at"
        f" {money(test.planned_monthly_cost.after, currency)} a month. On the later half, that"
        f" fleet reached {'only ' * _fails_its_backtest(plan)}{percent(test.byte_offload)}, at"
        f" {money(test.monthly_cost.after, currency)} a month."
    )


def _fails_its_backtest(plan: PlanResult) -> bool:
    test = plan.backtest
    return test is not None and test.byte_offload < test.planned_byte_offload - _FAILED_BY


def comparison(plan: PlanResult) -> list[tuple[str, str, str]]:
    """Return rows with a name, the figure without edges, and the figure with the best fleet."""
    plan, spelled = (
        plan.runner_up or plan,
        functools.partial(money, currency=plan.assumptions.currency),
    )
    cost, sent, p95 = plan.monthly_cost, plan.monthly_bytes, plan.p95_bits_per_second
    rows = [
        ("origin's traffic a month", spell_size(sent.before), spell_size(sent.after)),
        ("its 95th percentile", rate(p95.before), rate(p95.after)),
    ]
    if plan.assumptions.price_per_request is not None:
        requests = plan.monthly_requests
        rows.append(("its requests a month", f"{requests.before:,.0f}", f"{requests.after:,.0f}"))
    bill = cost.after - plan.server_cost - plan.cross_zone_bill
    rows.append(("origin's bill", spelled(cost.before), spelled(bill)))
    if plan.zones:
        rows += [
            ("traffic between zones", spell_size(0), spell_size(plan.monthly_cross_zone_bytes)),
            ("its cost", spelled(0), spelled(plan.cross_zone_bill)),
        ]
    rows.append(("edge servers", spelled(0), spelled(plan.server_cost - plan.server_traffic_cost)))
    if plan.server_traffic_cost:
        rows.append(("their extra traffic", spelled(0), spelled(plan.server_traffic_cost)))
    return [*rows, ("monthly cost", spelled(cost.before), spelled(cost.after))]


def fleet_table(plan: PlanResult) -> tuple[list[str], list[list[str]]]:
    """Return the headings and the rows for the classes that the best fleet has."""
    terms, used = plan.assumptions, [each for each in (plan.runner_up or plan).fleet if each.count]
    columns = {
        "class": [each.name for each in used],
        "zone": [each.zone or NO_ZONE_LABEL for each in used],
        "storage": [spell_size(each.storage) for each in used],
        "upload": [rate(each.upload_bits_per_second) for each in used],
        "traffic": [_traffic_terms(each, terms.currency) for each in used],
        "assumed price" if terms.typical_classes else "price": [
            money(each.price, terms.currency) for each in used
        ],
        "servers": [f"{c.count:,}" + (f" ({c.spare:,} spare)" if c.spare else "") for c in used],
    }
    if all(each.quota is None and each.price_per_gb is None for each in used):
        del columns["traffic"]
    if not plan.zones:
        del columns["zone"]
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def zone_table(plan: PlanResult) -> tuple[list[str], list[list[str]]]:
    """Return the headings and the rows that say how the best fleet serves each zone's viewers."""
    plan, servers = plan.runner_up or plan, Counter[str]()
    for each in plan.fleet:
        servers[each.zone or ""] += each.count
    rows = [
        [
            *(zone.name or NO_ZONE_LABEL, f"{servers[zone.name]:,}"),
            *(percent(zone.bytes / plan.bytes), percent(zone.local_share)),
            *(percent(sent / max(zone.bytes, 1)) for sent in (zone.bytes_in, zone.origin_bytes)),
        ]
        for zone in plan.zones
    ]
    headings = ["zone", "servers", "share of bytes", "local", "from other zones", "from the origin"]
    return headings, rows


def unused_classes(plan: PlanResult) -> str:
    """Name the classes that the best fleet has none of. The text is empty if it has all."""
    names = [each.name for each in (plan.runner_up or plan).fleet if not each.count]
    return f"Not chosen: {', '.join(names)}." if names else ""


def _traffic_terms(entry: FleetEntry, currency: str | None) -> str:
    if entry.price_per_gb is None:
        return "unlimited" if entry.quota is None else f"at most {spell_size(entry.quota)}"
    beyond = f"{price(entry.price_per_gb, currency)} a GB"
    return f"{spell_size(entry.quota)}, then {beyond}" if entry.quota else beyond


def with_edges(plan: PlanResult) -> str:
    return "with the closest fleet" if plan.runner_up else "with this plan"


def mix(fleet: Sequence[FleetEntry]) -> str:
    """Give the number of servers of each class, in all zones together."""
    counts = Counter[str]()
    for each in fleet:
        counts[each.name] += each.count
    return " + ".join(f"{count:,} × {name}" for name, count in counts.items() if count)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def money(amount: float, currency: str | None = None) -> str:
    if abs(amount) >= 1000 or abs(amount) < 1e-9:
        return _in_currency(f"{round(amount):,}", currency)
    return _in_currency(f"{amount:.2f}" if abs(amount) >= 0.1 else figure(amount), currency)


def price(amount: float, currency: str | None = None) -> str:
    """Format a price with all of its digits."""
    return _in_currency(f"{amount:,.12f}".rstrip("0").removesuffix("."), currency)


def _in_currency(number: str, currency: str | None) -> str:
    """Put a currency's sign before a number, or its code after it."""
    if not currency:
        return number
    return f"{number} {currency}" if currency.isalpha() else currency + number


def figure(value: float) -> str:
    """Format a number to three significant digits or to a whole number, never with an exponent."""
    decimals = max(2 - math.floor(math.log10(abs(value) or 1)), 0)
    text = f"{value:,.{decimals}f}"
    return text.rstrip("0").removesuffix(".") if decimals else text


def percent(share: float) -> str:
    return f"{share:.{2 if 0.99 < share < 0.99995 else 1}%}".replace(".0%", "%").replace(
        "-0%", "0%"
    )


def rate(bits_per_second: float) -> str:
    return spell_size(bits_per_second, "bit/s")


def duration(seconds: float) -> str:
    for unit, length in (("days", DAY), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{figure(seconds / length)} {unit}"
    return f"{figure(seconds)} s"


def is_dated(start: float) -> bool:
    return _DATES[0] <= start < _DATES[1]
