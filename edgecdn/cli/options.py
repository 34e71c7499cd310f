"""Arguments that several subcommands take."""

from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from cdn_core.scenario import Scenario

ScenarioName = Annotated[
    str,
    typer.Argument(
        metavar="[SCENARIO]",
        envvar="EDGECDN_SCENARIO",
        help="A TOML file, or demo, paper-classes, paper-zipf-0.8, paper-zipf-1.2 or long-tail.",
    ),
]
Host = Annotated[str, typer.Option(envvar="EDGECDN_HOST", help="The address to listen on.")]
Port = Annotated[
    int, typer.Option(envvar="EDGECDN_PORT", min=0, max=65535, help="0 picks a free one.")
]


def scenario_from(name: str, overrides: list[str] | None) -> "Scenario":
    from cdn_core.scenario_file import load_scenario, parse_overrides

    return load_scenario(name, parse_overrides(overrides or ()))
