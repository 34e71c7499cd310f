"""The subcommands that answer a question with the model or the simulator."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import edgecdn
from cdn_core.errors import InputError
from cdn_core.scenario.units import parse_share
from cdn_core.terminal.console import AsJson, Overrides, to_json
from cdn_core.terminal.progress import progress_bar
from edgecdn.cli import tables
from edgecdn.cli.options import Figure, ScenarioName, check_figure, scenario_from
from edgecdn.cli.saving import check_writable, save

Warmup = Annotated[float | None, typer.Option(help="Mean service times to leave out at the start.")]
Duration = Annotated[
    float | None,
    typer.Option(help="Mean service times to measure in each run. Default: by the request rate."),
]
Runs = Annotated[
    int | None, typer.Option(help="Independent runs, spread over the cores. Default: 4 to 24.")
]
Seed = Annotated[int | None, typer.Option(help="Short for --set seed=N.")]
Workers = Annotated[int | None, typer.Option(help="Cores to use. Default: all that memory allows.")]
Scheduler = Annotated[str | None, typer.Option(help="Run on this Dask scheduler's workers.")]
Output = Annotated[
    Path | None, typer.Option("--output", "-o", help="Also save the result, as .json or .csv.")
]


def predict(
    scenario: ScenarioName = "demo",
    overrides: Overrides = None,
    model: Annotated[
        Literal["averaged", "mean-field", "closed-form"],
        typer.Option(
            case_sensitive=False, help="The model. Only averaged allows for swings in the load."
        ),
    ] = "averaged",
    distribution: Annotated[
        list[int] | None,
        typer.Option(
            metavar="CONTENT",
            help="Also give the distribution of this content's idle holders. 0 is the top one.",
        ),
    ] = None,
    output: Output = None,
    as_json: AsJson = False,
) -> None:
    """Compute the losses of a static placement, in milliseconds."""
    check_writable(output, ".json", ".csv")
    result = edgecdn.predict(scenario_from(scenario, overrides), model=model)
    laws = {content: result.distribution(content).tolist() for content in distribution or ()}
    if as_json:
        print(to_json(result.to_dict() | ({"distributions": laws} if laws else {})))
    else:
        tables.prediction(result)
        for content, law in laws.items():
            tables.distribution(content, law)
    tables.notes(result.notes)
    save(result, output, "contents")


def simulate(
    scenario: ScenarioName = "demo",
    overrides: Overrides = None,
    warmup: Warmup = None,
    duration: Duration = None,
    runs: Runs = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    output: Output = None,
    table: Annotated[
        Literal["summary", "contents", "series", "classes"],
        typer.Option(help="The table that a .csv output holds."),
    ] = "summary",
    as_json: AsJson = False,
) -> None:
    """Play a scenario on the coordinator's own engine, and measure it with intervals."""
    check_writable(output, ".json", ".csv")
    options = _run_options(warmup, duration, runs, workers, scheduler)
    with _progress("simulating") as show:
        result = edgecdn.simulate(
            scenario_from(scenario, overrides, seed), progress=show, **options
        )
    _show(result, as_json, tables.simulation)
    tables.notes(result.notes)
    save(result, output, table)


def compare(
    scenario: ScenarioName = "demo",
    overrides: Overrides = None,
    policies: Annotated[
        list[str] | None,
        typer.Option(
            "--policy",
            "-p",
            help="A name like lrl-virtual, or key=value pairs with commas. Can be repeated.",
        ),
    ] = None,
    sweeps: Annotated[
        list[str] | None,
        typer.Option("--sweep", metavar="KEY=A,B,C", help="Try these values. Can be repeated."),
    ] = None,
    warmup: Warmup = None,
    duration: Duration = None,
    runs: Runs = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    figure: Figure = None,
    output: Output = None,
    as_json: AsJson = False,
) -> None:
    """Rank policies, or sweep any scenario key, on the same requests."""
    from cdn_core.scenario.file import parse_sweeps

    check_writable(output, ".json", ".csv")
    check_figure(figure)
    loaded, sweep = scenario_from(scenario, overrides, seed), parse_sweeps(sweeps or ())
    options = _run_options(warmup, duration, runs, workers, scheduler)
    with _progress("comparing") as show:
        result = edgecdn.compare(loaded, policies=policies, sweep=sweep, progress=show, **options)
    _show(result, as_json, tables.comparison)
    tables.notes(result.notes)
    save(result, output, "rows")
    if figure:
        from edgecdn.figures.comparison import draw_comparison

        draw_comparison(result, figure)


def size(
    scenario: ScenarioName = "demo",
    overrides: Overrides = None,
    target: Annotated[
        str | None,
        typer.Option(metavar="SHARE", help="The most origin load to accept: by default 1%."),
    ] = None,
    offload: Annotated[
        str | None,
        typer.Option(metavar="SHARE", help="The least byte offload to accept, like 90%, instead."),
    ] = None,
    vary: Annotated[
        str,
        typer.Option(
            metavar="[servers|slots|CLASS]",
            help="What to find the fewest of: servers, slots or a class of a fleet.",
        ),
    ] = "servers",
    warmup: Warmup = None,
    duration: Duration = None,
    runs: Runs = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    output: Output = None,
    as_json: AsJson = False,
) -> None:
    """Find the fewest servers or slots that meet a target for the origin load or byte offload."""
    check_writable(output, ".json", ".csv")
    goal: dict[str, Any] = {
        "target": _share("--target", "1%" if target is None and offload is None else target),
        "offload": _share("--offload", offload),
    }
    loaded = scenario_from(scenario, overrides, seed)
    options = _run_options(warmup, duration, runs, workers, scheduler)
    with _progress("trying a size") as show:
        result = edgecdn.size(loaded, vary=vary, progress=show, **goal, **options)
    _show(result, as_json, tables.sizing)
    tables.notes(result.notes)
    save(result, output, "trials")


def reproduce(
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for the report and the figures.")
    ] = Path("reproduction"),
    quick: Annotated[bool, typer.Option("--quick", help="Shorter runs, noisier figures.")] = False,
    workers: Workers = None,
    as_json: AsJson = False,
) -> None:
    """Redo the paper's Table I and its five figures, with its numbers beside ours."""
    with _progress("reproducing") as show:
        result = edgecdn.reproduce(output, quick=quick, workers=workers, progress=show)
    _show(result, as_json, tables.reproduction)


@contextlib.contextmanager
def _progress(title: str) -> Iterator[Callable[[float], None]]:
    with progress_bar(title) as show:
        yield lambda done: show(done, "" if done else "(the first run compiles the engine)")


def _show(result: Any, as_json: bool, as_table: Callable[[Any], None]) -> None:
    if as_json:
        print(to_json(result.to_dict()))
    else:
        as_table(result)


def _share(flag: str, text: str | None) -> float | None:
    try:
        return None if text is None else parse_share(text)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None


def _run_options(*values: Any) -> dict[str, Any]:
    return dict(zip(("warmup", "duration", "runs", "workers", "scheduler"), values, strict=True))
