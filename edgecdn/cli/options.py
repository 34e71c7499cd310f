"""The arguments and options that several subcommands share, and the functions that load them."""

import json
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cdn_core.errors import InputError
from edgecdn.cli.saving import check_writable

if TYPE_CHECKING:
    from cdn_core.scenario.schema import Scenario
    from cdn_core.web.certificate import Certificate

ScenarioName = Annotated[
    str,
    typer.Argument(
        metavar="[SCENARIO]",
        envvar="EDGECDN_SCENARIO",
        help="A TOML file, or demo, long-tail, homes, homes-roomy, racks, mixed, isps,"
        " campuses, paper-classes, paper-zipf-0.8 or paper-zipf-1.2.",
    ),
]
Host = Annotated[str, typer.Option(envvar="EDGECDN_HOST", help="The address to listen on.")]
Port = Annotated[
    int,
    typer.Option(
        envvar="EDGECDN_PORT", min=0, max=65535, help="The port to listen on. 0 picks a free one."
    ),
]
ViewerPort = Annotated[
    int | None,
    typer.Option(
        envvar="EDGECDN_VIEWER_PORT",
        min=0,
        max=65535,
        help="Also serve the contents at / on this port, and nothing else. 0 picks a free one.",
    ),
]
ViewerHost = Annotated[
    str | None,
    typer.Option(
        envvar="EDGECDN_VIEWER_HOST",
        help="The address on which --viewer-port listens. Default: that of --host.",
    ),
]
TlsCertificate = Annotated[
    Path | None,
    typer.Option(envvar="EDGECDN_TLS_CERT", help="Speak HTTPS, with the chain in this PEM file."),
]
TlsKey = Annotated[
    Path | None,
    typer.Option(
        envvar="EDGECDN_TLS_KEY",
        help="The certificate's private key, unless it is in the same file.",
    ),
]
OriginUrl = Annotated[
    str | None,
    typer.Option(
        envvar="EDGECDN_ORIGIN",
        help="Cache this web server or s3:// bucket. Short for --set catalog.origin=URL.",
    ),
]
TicketSeconds = Annotated[
    float,
    typer.Option(
        envvar="EDGECDN_TICKET_SECONDS",
        min=0.01,
        max=60,
        help="How long a stream is reserved for a viewer who has been redirected.",
    ),
]
IdleSeconds = Annotated[
    float,
    typer.Option(
        envvar="EDGECDN_IDLE_SECONDS",
        min=1,
        max=86_400,
        help="How long a viewer may pause and keep its connection.",
    ),
]
StallSeconds = Annotated[
    float,
    typer.Option(
        envvar="EDGECDN_STALL_SECONDS",
        min=0.1,
        max=3600,
        help="How long a viewer may pause and keep its stream at an edge.",
    ),
]
AccessLogFile = Annotated[
    Path | None,
    typer.Option(envvar="EDGECDN_ACCESS_LOG", help="Append a line for each request to this file."),
]
Proxies = Annotated[
    str | None,
    typer.Option(
        envvar="EDGECDN_TRUSTED_PROXIES",
        metavar="NETWORKS",
        help="Believe the X-Forwarded-For of these networks or addresses, with commas.",
    ),
]
Figure = Annotated[Path | None, typer.Option(help="Also draw the result, as .png, .svg or .pdf.")]


def scenario_from(name: str, overrides: list[str] | None, seed: int | None = None) -> "Scenario":
    from cdn_core.scenario.file import load_scenario, parse_overrides

    seeded = {} if seed is None else {"seed": seed}
    return load_scenario(name, parse_overrides(overrides or ()) | seeded)


def with_origin(overrides: list[str] | None, origin: str | None) -> list[str]:
    """Turn `--origin URL` into an override. It comes first, so that `--set` can replace it."""
    given = [] if origin is None else [f"catalog.origin={json.dumps(origin, ensure_ascii=False)}"]
    return [*given, *(overrides or ())]


def scenario_for_a_service(name: str, overrides: list[str] | None) -> "Scenario":
    """Load a scenario and log its notes, since a service has no result that could carry them."""
    from cdn_core.scenario.unused_keys import notes_on

    scenario = scenario_from(name, overrides)
    for note in notes_on(scenario):
        logging.getLogger(__name__).warning(note)
    return scenario


def set_up_tls(
    chain: Path | None, key: Path | None, authority: Path | None
) -> "Certificate | None":
    """Trust `authority` in this process, and load the certificate to serve with, if any."""
    from cdn_core.web.certificate import Certificate
    from cdn_core.web.trust_store import trust

    if key and not chain:
        raise InputError("--tls-key needs --tls-cert")
    trust(authority)
    return Certificate(chain, key) if chain else None


def check_viewer_options(
    port: int, viewer_port: int | None, viewer_host: str | None, viewer_advertise: str | None = None
) -> None:
    if viewer_port is None and (viewer_host or viewer_advertise):
        raise InputError(f"--viewer-{'host' if viewer_host else 'advertise'} needs --viewer-port")
    if viewer_port and viewer_port == port:
        raise InputError(f"--viewer-port and --port are both {port}; give each its own")


def check_figure(path: Path | None) -> None:
    check_writable(path, ".png", ".svg", ".pdf")
