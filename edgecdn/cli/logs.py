"""The options for reading an access log, and the `trace` subcommand, which describes a log."""

import functools
import inspect
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import edgecdn
from cdn_core.terminal.console import AsJson, out, print_facts, print_table, to_json
from edgecdn.cli import tables
from edgecdn.cli.options import Figure, check_figure

if TYPE_CHECKING:
    from cdn_core.traces.trace import Trace

LogFiles = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...", help="Logs, archives or folders of them. - is standard input."
    ),
]

_BAR_WIDTH = 30


def _option(meaning: str) -> Any:
    return typer.Option(help=meaning, rich_help_panel="Where detection is not enough")


def _log_options(
    *,
    context: typer.Context,
    methods: Annotated[str, typer.Option(help="The methods to keep, or all.")] = "GET",
    statuses: Annotated[str, typer.Option(help="The statuses to keep, or all.")] = "2xx,304",
    keep_query: Annotated[
        bool, typer.Option("--keep-query", help="Tell URLs apart by what follows the ? too.")
    ] = False,
    format: Annotated[
        str | None,
        _option("One of clf, cloudfront, jsonl, squid, csv, tsv, time-id-size, oracle-general."),
    ] = None,
    line_format: Annotated[
        str | None, _option("The nginx log_format or Apache LogFormat that wrote the log.")
    ] = None,
    delimiter: Annotated[
        str | None, _option("The character between columns, or tab or space.")
    ] = None,
    time_column: Annotated[
        str | None, _option("The column with the time, by name or number, or two like date+time.")
    ] = None,
    id_column: Annotated[str | None, _option("The column that names the content.")] = None,
    size_column: Annotated[str | None, _option("The column with the bytes sent, or none.")] = None,
    method_column: Annotated[str | None, _option("The column with the HTTP method.")] = None,
    status_column: Annotated[str | None, _option("The column with the HTTP status.")] = None,
    host_column: Annotated[str | None, _option("The column with the site's name, or none.")] = None,
    query_column: Annotated[str | None, _option("The column with the query.")] = None,
    object_size_column: Annotated[
        str | None, _option("The column with the content's whole size.")
    ] = None,
    range_column: Annotated[
        str | None, _option("The column with a Range, a Content-Range or the first byte, or none.")
    ] = None,
    duration_column: Annotated[
        str | None, _option("The column with the time that a whole response took, or none.")
    ] = None,
    cache_status_column: Annotated[
        str | None, _option("The column with words like HIT and BYPASS, or none.")
    ] = None,
    client_column: Annotated[
        str | None, _option("For zones: the column with the viewer's address, or none.")
    ] = None,
    date_order: Annotated[str | None, _option("dmy or mdy, for dates like 03/04/2025.")] = None,
    time_format: Annotated[str | None, _option("A strftime pattern for the times.")] = None,
    time_unit: Annotated[
        str | None, _option("The unit of numeric times: days, s, ms, us or ns.")
    ] = None,
    duration_unit: Annotated[
        str | None, _option("The unit of the durations: s, ms, us or ns.")
    ] = None,
    time_marks: Annotated[
        str | None, _option("start or end: which moment of a response its timestamp is.")
    ] = None,
    max_gigabytes: Annotated[float | None, _option("Raise the limit on a file's size.")] = None,
    max_ratio: Annotated[
        float | None, _option("Raise the limit on a file's compression ratio.")
    ] = None,
) -> None:
    """Declare the options for reading a log. `with_log_options` copies this signature."""


def with_log_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options for reading a log to a command whose last parameter is `**log_options`.

    The command receives only the options that the user typed, so that defaults do not override the
    keys of a scenario.
    """
    *own, _ = inspect.signature(command).parameters.values()
    added = inspect.signature(_log_options).parameters

    @functools.wraps(command)
    def wrapper(context: typer.Context, **values: Any) -> None:
        sources = {name: context.get_parameter_source(name) for name in added}
        defaulted = {
            name for name, source in sources.items() if source and source.name == "DEFAULT"
        }
        command(**{name: value for name, value in values.items() if name not in defaulted})

    wrapper.__signature__ = inspect.Signature([*own, *added.values()])  # type: ignore[attr-defined]
    wrapper.__annotations__ = command.__annotations__ | _log_options.__annotations__
    return wrapper


@with_log_options
def trace(
    files: LogFiles, figure: Figure = None, as_json: AsJson = False, **log_options: Any
) -> None:
    """Describe an access log: its size, its rate and its popularities."""
    from edgecdn.studies.trace_statistics import describe

    check_figure(figure)
    log = edgecdn.read_trace(*files, **log_options)
    facts = describe(log)
    if as_json:
        print(to_json(facts))
    else:
        _print(log, facts)
    tables.notes(log.notes)
    if figure:
        from edgecdn.figures.popularity import draw_popularity

        draw_popularity(log, figure)


def _responses(facts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if timed := facts["timed_requests"]:
        median = f"{facts['median_duration']:,.4g} s at the median"
        yield "durations", f"{median}, logged for {timed:,} requests"
    if count := facts["uncacheable_requests"]:
        yield "uncacheable", f"{count:,} requests, with {facts['uncacheable_bytes']:,} bytes"


def _print(log: "Trace", facts: dict[str, Any]) -> None:
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in log.skipped.items())
    print_facts(
        ("format", log.layout),
        ("requests", f"{log.requests:,} in {log.seconds:,.0f} s"),
        (
            "rate",
            f"{facts['mean_rate']:,.4g}/s on average, {facts['peak_rate']:,.6g}/s at the peak",
        ),
        ("contents", f"{facts['contents']:,}, of which {facts['asked_once']:.1%} asked for once"),
        ("bytes", f"{facts['bytes']:,} sent, of contents with {facts['catalog_bytes']:,} in all"),
        *_responses(facts),
        ("zipf", f"{facts['zipf']:.2f}"),
        ("skipped", f"{reasons or 'no records'}; {log.other_lines:,} blank or heading lines"),
    )
    counts, rows = log.counts(), []
    steps = (step * 10**power for power in range(10) for step in (1, 3))
    for rank in sorted({len(counts), *(rank for rank in steps if rank <= len(counts))}):
        count = int(counts[rank - 1])
        bar = "#" * round(_BAR_WIDTH * math.log1p(count) / math.log1p(counts[0]))
        covered = f"{counts[:rank].sum() / log.requests:.0%}"
        rows.append((f"{rank:,}", covered, f"{count:,}", bar))
    out.print()
    print_table(("rank", "share up to it", "requests", "on a log scale"), rows, left=(0, 3))
