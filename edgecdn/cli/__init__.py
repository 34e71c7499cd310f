"""The `edgecdn` command.

Each subcommand imports the heavy libraries only when it runs, so that `--help` answers at once.
"""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Annotated

import typer

from cdn_core.terminal import console
from edgecdn.cli import control, get, local, logs, plan, preload, services, studies

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, no_args_is_help=True)

_PANELS: dict[str, tuple[Callable[..., None], ...]] = {
    "Plan and simulate": (
        *(plan.plan, studies.predict, studies.simulate, studies.compare, studies.size),
        *(studies.reproduce, logs.trace),
    ),
    "Run a cluster here": (local.demo, local.up),
    "Control a cluster": (
        *(control.purge, preload.preload, preload.unpin, preload.pins),
        *(control.invite, control.revoke, control.invitations),
    ),
    "Download from a cluster": (get.get,),
    "Run one service": (services.coordinator, services.edge_server, services.data_center),
}
# The distribution in deploy/edge has no other service, and none of the numerical libraries.
_DISTRIBUTION = "edgecdn" if find_spec("coordinator") else "edgecdn-edge"
if _DISTRIBUTION == "edgecdn-edge":
    _PANELS = {
        "This is the small install, for an edge or a download": (services.edge_server, get.get)
    }
for _panel, _commands in _PANELS.items():
    for _command in _commands:
        app.command(rich_help_panel=_panel)(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(version(_DISTRIBUTION))
        raise typer.Exit


@app.callback()
def _edgecdn(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Plan, simulate and run an edge-assisted CDN."""


def main() -> None:
    console.run(app)
