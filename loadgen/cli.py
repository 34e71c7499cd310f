"""The `loadgen` command."""

import math
from pathlib import Path
from typing import Annotated

import typer

from cdn_core.errors import InputError
from cdn_core.terminal import console
from cdn_core.terminal.console import AsJson, Overrides, TlsAuthority

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)


@app.command()
def loadgen(
    url: Annotated[
        str, typer.Option(envvar="EDGECDN_URL", help="The coordinator.")
    ] = "http://127.0.0.1:8000",
    duration: Annotated[float, typer.Option(help="Seconds to send for.")] = 60,
    rate: Annotated[
        float | None, typer.Option(help="Requests a second, instead of the scenario's load.")
    ] = None,
    seed: Annotated[int | None, typer.Option(help="Fixes the request stream.")] = None,
    overrides: Overrides = None,
    trace: Annotated[
        list[Path] | None,
        typer.Option(metavar="LOG", help="Replay this access log. Can be repeated."),
    ] = None,
    zones: Annotated[
        list[str] | None,
        typer.Option(
            "--zone",
            metavar="NAME",
            help="Send only this zone's part of the traffic. Can be repeated.",
        ),
    ] = None,
    zone_addresses: Annotated[
        list[str] | None,
        typer.Option(
            "--zone-address",
            metavar="NAME=ADDRESS",
            help="Speak for a zone with this address, instead of one from the zone's networks. Can"
            " be repeated.",
        ),
    ] = None,
    record: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save what was sent, as a CSV log.")
    ] = None,
    relay: Annotated[
        bool, typer.Option("--relay", help="Fetch through the coordinator, not from the edges.")
    ] = False,
    retries: Annotated[int, typer.Option(min=0, max=10, help="Further tries after a failure.")] = 0,
    timeout: Annotated[float, typer.Option(help="Seconds of silence that fail a try.")] = 10,
    tls_ca: TlsAuthority = None,
    as_json: AsJson = False,
) -> None:
    """Send a cluster its scenario's traffic, verify every body, and count the losses.

    Exits with 1 if any request failed or the rate could not be held.
    """
    for name, value in (("--duration", duration), ("--rate", rate), ("--timeout", timeout)):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{name} must be a positive number, not {value:g}")
    from cdn_core.scenario.file import parse_overrides
    from cdn_core.web.addresses import checked_url
    from cdn_core.web.trust_store import trust
    from loadgen.run import Options
    from loadgen.terminal import drive, print_summary

    trust(tls_ca)
    changes = parse_overrides(overrides or ()) | ({} if seed is None else {"seed": seed})
    changes |= {"traffic.trace": list(map(str, trace))} if trace else {}
    options = Options(
        duration, rate, relay, retries, timeout, record, zones or (), zone_addresses or ()
    )
    results = drive(checked_url(url, "--url"), changes, options)
    if as_json:
        print(console.to_json(results.summary()))
    else:
        print_summary(results)
    for warning in results.warnings():
        console.err.print(f"warning: {warning}", style="yellow")
    raise typer.Exit(130 if results.interrupted else 1 if results.warnings() else 0)


def main() -> None:
    console.run(app)
