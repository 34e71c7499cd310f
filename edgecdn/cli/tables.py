"""Prints the results of the studies as tables at the terminal."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from cdn_core.scenario.units import spell_size
from cdn_core.terminal.console import err, out, print_facts, print_table, printable, share
from cdn_core.zone_table import print_zones

if TYPE_CHECKING:
    from edgecdn.paper.reproducing import Reproduction
    from edgecdn.studies.comparing import Comparison
    from edgecdn.studies.predicting import Prediction
    from edgecdn.studies.results import Contents, SimulationResult
    from edgecdn.studies.sizing import Sizing


def prediction(result: "Prediction") -> None:
    print_facts(
        ("inefficiency", f"{share(result.inefficiency)}, by the {result.model} model"),
        ("floor", share(result.floor)),
        ("theta", f"{result.theta:.3g}"),
    )
    _contents(result.contents)


def distribution(content: int, law: Sequence[float]) -> None:
    out.print()
    shown = [(z, chance) for z, chance in enumerate(law) if z == 0 or chance >= 1e-4]
    print_table(
        ("Z", f"probability for content {content}"), [(str(z), f"{p:.3g}") for z, p in shown]
    )


def simulation(result: "SimulationResult") -> None:
    runs = "1 run" if result.runs == 1 else f"{result.runs} runs"
    span = f"{runs} of {result.duration:,.6g} after a warm-up of {result.warmup:,.6g}"
    is_steady = not (result.scenario.traffic.is_replay or result.scenario.traffic.changes)
    asked, origin, peers = map(spell_size, (result.bytes, result.origin_bytes, result.peer_bytes))
    print_facts(
        ("policy", result.policy),
        ("requests", f"{result.requests:,} in {span}"),
        ("inefficiency", _with_interval(result.inefficiency, result.interval)),
        ("origin load", _with_interval(result.origin_load, result.origin_load_interval)),
        ("copies", f"{result.origin_copies:,} from the origin, {result.peer_copies:,} from peers"),
        ("floor", share(result.floor) + ("" if is_steady else ", if the traffic were steady")),
        ("bytes", f"{asked}: {origin} from the origin, {peers} copied between peers"),
        ("byte offload", f"{_offload(result.byte_offload)} (95%: {_offloads(result)})"),
        ("bound", _offload(result.byte_offload_bound)),
        *_zone_facts(result),
        ("took", f"{result.wall_seconds:.1f} s"),
    )
    _classes(result)
    print_zones(result.zones)
    _contents(result.contents)


def comparison(result: "Comparison") -> None:
    by_bytes, rows = all(row.result.scenario.cluster.fleet for row in result.rows), []
    by_cost = any(row.result.zones for row in result.rows)
    for policy, settings, each in result.rows:
        copied = each.peer_copies / max(each.requests, 1)
        cells = {"policy": each.policy if policy == "scenario" else policy}
        cells |= {key: str(value) for key, value in settings.items()}
        if by_cost:
            cells |= _costs(each)
        elif by_bytes:
            cells |= _figures(each, by_bytes)
            cells["peer bytes"] = share(each.peer_bytes / max(each.bytes, 1))
        else:
            cells |= _figures(each, by_bytes)
            cells |= {"losses": share(each.inefficiency), "peer copies": share(copied)}
        rows.append(cells)
    # A bound that is the same in every row is printed once, below the table.
    bounds = {row["bound"] for row in rows if "bound" in row}
    headings = [name for name in rows[0] if name != "bound" or len(bounds) > 1]
    print_table(headings, [[row[name] for name in headings] for row in rows])
    if len(bounds) == 1:
        out.print(f"\nThe bound on the byte offload is {bounds.pop()}.")


def sizing(result: "Sizing") -> None:
    scenario, by_bytes = result.scenario, result.offload is not None
    traffic = f"{result.rate:,.5g} requests per mean service time"
    if scenario.cluster.fleet:
        traffic = spell_size(8 * result.rate * scenario.traffic.stream_rate, "bit/s")
    print_facts(("traffic", f"{traffic}, at every size"), ("policy", result.result.policy))
    out.print()
    goal = f"under {share(result.target or 0)}"
    if result.offload:
        goal = f"over {_offload(result.offload)}"
    print_table(
        (result.vary, "load", *_figures(result.result, by_bytes), goal),
        [
            (
                f"{count:,}",
                f"{result.rate / each.scenario.streams:.3g}",
                *_figures(each, by_bytes).values(),
                "yes" if result.passes(count) else "no",
            )
            for count, each in result.trials.items()
        ],
    )
    if scenario.cluster.fleet:
        _classes(result.result)
        print_zones(result.result.zones)
        out.print(f"\nUse {result.count:,} of {result.vary}, at a load of {result.load:.3g}.")
        return
    model = f"{result.predicted:,} {result.vary}" if result.predicted else "no answer"
    answer = f"{result.servers:,} servers with {result.slots:,} slots each"
    out.print(f"\nUse {answer}, at a load of {result.load:.3g}.")
    out.print(f"For the starting placement alone, the model gives {model}.")


def reproduction(result: "Reproduction") -> None:
    from edgecdn.paper.reproducing import cell

    headings = "", "paper", "simulated", "its model", "mean field"
    print_table(headings, [[*map(cell, line[:5])] for line in result.table])
    out.print()
    headings = "scheme", "inefficiency", "origin load", "cold replicas", "time to adapt"
    print_table(headings, [[*map(cell, scheme)] for scheme in result.schemes])
    out.print(f"\nThe figures and the explanations are in {result.folder / 'report.md'}")


def notes(lines: Iterable[str]) -> None:
    for line in lines:
        err.print(f"note: {printable(line)}", style="yellow")


def _contents(contents: "Contents") -> None:
    """Print the contents of rank 1, 10, 100 and so on, and the least popular one."""
    count = len(contents.rates)
    places = sorted({0, count - 1, *(10**power - 1 for power in range(len(str(count))))})
    columns = contents.rates, contents.replicas, contents.mean_available, contents.loss_rates
    out.print()
    print_table(
        ("rank", "rate", "replicas", "available", "loss rate"),
        [(f"{i + 1:,}", *(f"{column[i]:,.4g}" for column in columns)) for i in places],
    )


def _classes(result: "SimulationResult") -> None:
    if not (fleet := result.scenario.cluster.fleet):
        return
    out.print()
    print_table(
        ("class", "servers", "utilisation", "bytes"),
        [
            (use.name, f"{each.count:,}", f"{use.utilisation:.1%}", spell_size(use.bytes))
            for each, use in zip(fleet, result.classes, strict=True)
        ],
    )


def _zone_facts(result: "SimulationResult") -> list[tuple[str, str]]:
    crossing = f"{spell_size(result.cross_zone_bytes)} crossed between zones"
    facts = [
        ("local share", f"{result.local_share:.1%}, and {crossing}"),
        ("cost", _with_interval(result.cost, result.cost_interval)),
    ]
    return facts if result.zones else []


def _costs(result: "SimulationResult") -> dict[str, str]:
    """Return the columns of a result with zones, each as a share of the bytes asked for."""
    return {
        "cost": f"{result.cost:.2%}",
        "95% interval": " to ".join(f"{end:.2%}" for end in result.cost_interval),
        "origin": f"{1 - result.byte_offload:.1%}",
        "between zones": f"{result.cross_zone_bytes / max(result.bytes, 1):.1%}",
        "local": f"{result.local_share:.1%}",
    }


def _figures(result: "SimulationResult", by_bytes: bool) -> dict[str, str]:
    """Return a result's columns. The figure that ranks it comes first, followed by its interval."""
    load = {"origin load": share(result.origin_load)}
    offload = {"byte offload": _offload(result.byte_offload)}
    bound = {"bound": _offload(result.byte_offload_bound)}
    if by_bytes:
        return offload | {"95% interval": _offloads(result)} | bound | load
    return load | {"95% interval": _interval(result.origin_load_interval)} | offload | bound


def _offload(value: float) -> str:
    """Write an offload with enough decimals to show two digits of the origin's share."""
    if value > 1 - 1e-8:
        return "100%"
    return f"{value:.{max(1 - math.floor(math.log10(100 * (1 - value))), 2)}%}"


def _offloads(result: "SimulationResult") -> str:
    return " to ".join(map(_offload, result.byte_offload_interval))


def _interval(interval: tuple[float, float]) -> str:
    return f"{share(interval[0])} to {share(interval[1])}"


def _with_interval(value: float, interval: tuple[float, float]) -> str:
    return f"{share(value)} (95%: {_interval(interval)})"
