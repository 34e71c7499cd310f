"""The `plan` subcommand, which turns an access log into a costed plan."""

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import edgecdn
from cdn_core.errors import InputError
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
        str | None,
        typer.Option(
            metavar="PRICE",
            help="What the origin charges for each GB, or tiers like 0:1TB,0.085:10TB,0.06.",
        ),
    ] = None,
    price_per_mbit: Annotated[
        float | None,
        typer.Option(
            help="What the origin charges a month for each Mbit/s of the 95th percentile."
        ),
    ] = None,
    price_per_request: Annotated[
        float | None, typer.Option(help="What the origin charges for one request, like 0.0000004.")
    ] = None,
    currency: Annotated[
        str | None, typer.Option(metavar="CODE", help="The currency of all prices, like EUR.")
    ] = None,
    viewer_rate: Annotated[
        str | None,
        typer.Option(
            metavar="RATE", help="What each viewer must get, like 50Mbit/s. Default: as in the log."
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
    if viewer_rate and not viewer_rate.strip()[-1:].isalpha():
        raise InputError(f"--viewer-rate needs a unit, like 50Mbit/s, not {viewer_rate!r:.40}")
    terms: dict[str, Any] = {"target": target, "growth": growth, "reserve": reserve}
    terms |= {
        "price_per_request": price_per_request,
        "currency": currency,
        "viewer_rate": viewer_rate,
    }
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
        tables.notes(result.notes)
    else:
        _print(result)
    if scenario_file:
        err.print(printable(f"Saved {saved}, which `edgecdn simulate` and `edgecdn up` run"))
    elif is_untouched(saved):
        tables.notes([f"There is no fleet to save. {saved} is from an earlier plan."])
    if output:
        err.print(printable(f"Saved {output}"))


def _print(result: "PlanResult") -> None:
    from edgecdn.planner.output import wording

    def paragraph(text: str, mark: str = "", style: str | None = None) -> None:
        wrapper = textwrap.TextWrapper(min(out.width, 100), mark, " " * len(mark))
        out.print(wrapper.fill(printable(text)), style=style)

    out.print(f"{wording.headline(result)}.", style="bold")
    paragraph(wording.explanation(result))
    for warning in wording.warnings(result):
        paragraph(warning, "! ", "yellow")
    out.print()
    print_table(("", "without edges", wording.with_edges(result)), wording.comparison(result))
    out.print()
    print_table(*wording.fleet_table(result), left=(0, 1) if result.zones else (0,))
    if unused := wording.unused_classes(result):
        paragraph(unused)
    if result.zones:
        out.print()
        print_table(*wording.zone_table(result))
    if trials := wording.trials(result):
        out.print()
        paragraph(" ".join(trials))
    tables.notes(wording.other_notes(result))
