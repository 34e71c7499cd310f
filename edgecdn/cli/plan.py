"""The `plan` subcommand, which turns an access log into a costed plan."""

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import edgecdn
from cdn_core.errors import InputError
from cdn_core.scenario.units import spell_size
from cdn_core.terminal.console import AsJson, Overrides, err, out, print_table, printable, to_json
from cdn_core.terminal.progress import progress_bar
from edgecdn.cli import tables
from edgecdn.cli.logs import LogFiles, with_log_options
from edgecdn.cli.saving import check_writable
from edgecdn.cli.studies import Workers

if TYPE_CHECKING:
    from edgecdn.planner.result import PlanResult


def _share(meaning: str) -> Any:
    return typer.Option(metavar="SHARE", help=meaning)


@with_log_options
def plan(
    files: LogFiles,
    price_per_gb: Annotated[
        float | None, typer.Option(help="What the origin charges for 10⁹ bytes.")
    ] = None,
    price_per_mbit: Annotated[
        float | None,
        typer.Option(
            help="What the origin charges a month for each Mbit/s of the 95th percentile."
        ),
    ] = None,
    scenario: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help="A file with your classes of servers. Default: typical ones."
        ),
    ] = None,
    overrides: Overrides = None,
    target: Annotated[str | None, _share("The least byte offload to accept, like 80%.")] = None,
    growth: Annotated[str | None, _share("Plan for this much more traffic, like 50%.")] = None,
    reserve: Annotated[str, _share("The share of servers that may be offline, like 10%.")] = "0",
    workers: Workers = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Also write a report, as .html.")
    ] = None,
    as_json: AsJson = False,
    **log_options: Any,
) -> None:
    """Find the cheapest fleet for an access log, and save it as plan.toml or beside the report."""
    from cdn_core.scenario.file import parse_overrides
    from edgecdn.planner.output.scenario_file import free_name, is_among, is_untouched
    from edgecdn.planner.progress import step_at

    inputs = [*files, *([Path(scenario)] if scenario else [])]
    check_writable(output, ".html", ".htm")
    if output and is_among(output, inputs):
        raise InputError(f"{output} is one of the inputs; give the report another name")
    saved = free_name(output.with_suffix(".toml") if output else Path("plan.toml"), inputs)
    check_writable(saved)
    terms: dict[str, Any] = {"target": target, "growth": growth, "reserve": reserve}
    with progress_bar("planning") as show:
        result = edgecdn.plan(
            *files,
            price_per_gb=price_per_gb,
            price_per_mbit=price_per_mbit,
            scenario=scenario,
            overrides=parse_overrides(overrides or ()),
            workers=workers,
            progress=lambda done: show(done, f"({step_at(done).name})"),
            **terms,
            **log_options,
        )
    scenario_file = saved.absolute() if result.scenario else None
    if scenario_file:
        result.save_scenario(saved)
    if output:
        result.save_report(output, scenario_file)
    if as_json:
        print(to_json(result.to_dict() | {"scenario_file": scenario_file}))
    else:
        _print(result)
    tables.notes(result.notes)
    if scenario_file:
        err.print(printable(f"Saved {saved}, which `edgecdn simulate` and `edgecdn up` run"))
    elif is_untouched(saved):
        tables.notes([f"There is no fleet to save. {saved} is from an earlier plan."])
    if output:
        err.print(printable(f"Saved {output}"))


def _print(result: "PlanResult") -> None:
    from edgecdn.planner.output import wording

    out.print(f"{wording.headline(result)}.", style="bold")
    out.print(textwrap.fill(wording.explanation(result), min(out.width, 100)))
    out.print()
    print_table(("", "without edges", wording.with_edges(result)), wording.comparison(result))
    out.print()
    price = "assumed price" if result.assumptions.typical_classes else "price"
    print_table(
        ("class", "storage", "upload", price, "servers"),
        [
            (
                each.name,
                spell_size(each.storage),
                wording.rate(each.upload_bits_per_second),
                wording.money(each.price),
                f"{each.count:,}" + (f" ({each.spare:,} spare)" if each.spare else ""),
            )
            for each in result.fleet
        ],
    )
