"""Results as they look at the terminal."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from cdn_core.terminal.console import err, out, print_facts, print_table, printable, share

if TYPE_CHECKING:
    from edgecdn.studies.comparing import Comparison
    from edgecdn.studies.predicting import Prediction
    from edgecdn.studies.reproducing import Reproduction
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
    print_facts(
        ("policy", result.policy),
        ("requests", f"{result.requests:,} in {span}"),
        ("inefficiency", _with_interval(result.inefficiency, result.interval)),
        ("origin load", _with_interval(result.origin_load, result.origin_load_interval)),
        ("copies", f"{result.origin_copies:,} from the origin, {result.peer_copies:,} from peers"),
        ("floor", share(result.floor) + ("" if is_steady else ", if the traffic were steady")),
        ("took", f"{result.wall_seconds:.1f} s"),
    )
    _contents(result.contents)


def comparison(result: "Comparison") -> None:
    headings = "policy", *result.rows[0].settings, "origin load", "95% interval", "losses"
    print_table(
        (*headings, "peer copies"),
        [
            (
                each.policy if policy == "scenario" else policy,
                *map(str, settings.values()),
                share(each.origin_load),
                _interval(each.origin_load_interval),
                share(each.inefficiency),
                share(each.peer_copies / max(each.requests, 1)),
            )
            for policy, settings, each in result.rows
        ],
    )


def sizing(result: "Sizing") -> None:
    print_facts(
        ("traffic", f"{result.rate:,.5g} requests per mean service time, at every size"),
        ("policy", result.result.policy),
    )
    out.print()
    print_table(
        (result.vary, "load", "origin load", "95% interval", f"under {share(result.target)}"),
        [
            (
                f"{count:,}",
                f"{result.rate / each.scenario.cluster.servers:.3g}",
                share(each.origin_load),
                _interval(each.origin_load_interval),
                "yes" if each.origin_load_interval[1] <= result.target else "no",
            )
            for count, each in result.trials.items()
        ],
    )
    model = f"{result.predicted:,} {result.vary}" if result.predicted else "no answer"
    answer = f"{result.servers:,} servers with {result.slots:,} slots each"
    out.print(f"\nUse {answer}, at a load of {result.load:.3g}.")
    out.print(f"For the starting placement alone, the model gives {model}.")


def reproduction(result: "Reproduction") -> None:
    from edgecdn.studies.reproducing import cell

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
    count = len(contents.rates)
    places = sorted({0, count - 1, *(10**power - 1 for power in range(len(str(count))))})
    columns = contents.rates, contents.replicas, contents.mean_available, contents.loss_rates
    out.print()
    print_table(
        ("rank", "rate", "replicas", "available", "loss rate"),
        [(f"{i + 1:,}", *(f"{column[i]:,.4g}" for column in columns)) for i in places],
    )


def _interval(interval: tuple[float, float]) -> str:
    return f"{share(interval[0])} to {share(interval[1])}"


def _with_interval(value: float, interval: tuple[float, float]) -> str:
    return f"{share(value)} (95%: {_interval(interval)})"
