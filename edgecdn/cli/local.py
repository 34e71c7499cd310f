"""The subcommands that run a whole cluster on this machine."""

import contextlib
import os
import signal
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cdn_core.protocol.cluster_token import find_token, token_path
from cdn_core.terminal.console import AsJson, Overrides, TlsAuthority, err, out, printable, to_json
from edgecdn.cli import tables
from edgecdn.cli.options import (
    AccessLogFile,
    Host,
    IdleSeconds,
    OriginUrl,
    Port,
    Proxies,
    ScenarioName,
    StallSeconds,
    TicketSeconds,
    TlsCertificate,
    TlsKey,
    ViewerHost,
    ViewerPort,
    check_viewer_options,
    scenario_for_a_service,
    scenario_from,
    set_up_tls,
    with_origin,
)

if TYPE_CHECKING:
    from edgecdn.live.cluster import LocalCluster

_ZONES_NAMED = 10


def up(
    scenario: ScenarioName = "demo",
    overrides: Overrides = None,
    origin: OriginUrl = None,
    host: Host = "127.0.0.1",
    port: Port = 8000,
    viewer_port: ViewerPort = None,
    viewer_host: ViewerHost = None,
    redis: Annotated[
        str | None, typer.Option(help="Use this Redis instead of the embedded server.")
    ] = None,
    edge_processes: Annotated[
        int, typer.Option(min=1, max=256, help="Processes that share the servers.")
    ] = 2,
    edge_port: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=65535,
            help="The port of the first edge process. The other edge processes and then the data"
            " center take the ports after it. By default, any free ports are used.",
        ),
    ] = None,
    trusted_proxies: Proxies = None,
    ticket_seconds: TicketSeconds = 2,
    stall_seconds: StallSeconds = 10,
    idle_seconds: IdleSeconds = 300,
    access_log: AccessLogFile = None,
    state: Annotated[
        Path | None,
        typer.Option(help="Keep replicas, state and logs in this folder. Default: until Ctrl-C."),
    ] = None,
    tls_cert: TlsCertificate = None,
    tls_key: TlsKey = None,
    tls_ca: TlsAuthority = None,
    as_json: AsJson = False,
) -> None:
    """Start the coordinator, the edges, the data center and Redis, until Ctrl-C.

    Any of them that stops later is started again.
    """
    from edgecdn.live.caveats import notes_on_running
    from edgecdn.live.cluster import LocalCluster
    from edgecdn.live.notices import Notices
    from edgecdn.live.supervisor import Supervisor

    check_viewer_options(port, viewer_port, viewer_host)
    loaded = scenario_for_a_service(scenario, with_origin(overrides, origin))
    tables.notes(list(notes_on_running(loaded)))
    cluster = LocalCluster(
        loaded,
        find_token(),
        host=host,
        port=port,
        viewer_port=viewer_port,
        viewer_host=viewer_host,
        redis_url=redis,
        edge_processes=edge_processes,
        edge_port=edge_port,
        trusted_proxies=trusted_proxies,
        ticket_seconds=ticket_seconds,
        stall_seconds=stall_seconds,
        idle_seconds=idle_seconds,
        access_log=access_log,
        folder=state,
        certificate=set_up_tls(tls_cert, tls_key, tls_ca),
    )
    with contextlib.suppress(KeyboardInterrupt), _running(cluster):
        _wait_for(cluster)
        notices = Notices(cluster, _tell)
        _announce(cluster, notices.first_origin_problem(), redis, as_json)
        with notices.watching():
            Supervisor(cluster.children, _tell).run()


def demo(
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The coordinator's. Default: a free one.")
    ] = 0,
    seconds: Annotated[float, typer.Option(min=3, max=3600, help="The length of all phases.")] = 90,
    as_json: AsJson = False,
) -> None:
    """Run the demo scenario live, static and then adaptive, and print the losses of each phase.

    Exits with 1 if any request failed. If a busy machine misses the request rate, it only says so.
    """
    from edgecdn.live import demo as script
    from edgecdn.live.cluster import LocalCluster

    scenario = scenario_from("demo", ["policy.eviction=none", "policy.virtual_losses=false"])
    with _running(LocalCluster(scenario, find_token(), port=port)) as cluster:
        with err.status("simulating the same run"):
            rehearsed = script.rehearse(scenario, seconds)
        _wait_for(cluster)
        err.print(f"{scenario.cluster.servers} servers are up. Watch them at {cluster.url}")
        report = script.perform(cluster, seconds, rehearsed)
    if as_json:
        print(to_json(report))
    else:
        script.print_report(report)
    raise typer.Exit(1 if script.has_failed(report) else 0)


@contextlib.contextmanager
def _running(cluster: "LocalCluster") -> Iterator["LocalCluster"]:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    err.print("Starting the cluster. The first start compiles the engine, which takes a while.")
    with cluster:
        yield cluster


def _wait_for(cluster: "LocalCluster") -> None:
    with err.status("starting") as status:
        cluster.wait_until_ready(status.update)


def _announce(
    cluster: "LocalCluster", origin_problem: str | None, redis: str | None, as_json: bool
) -> None:
    from cdn_core.web.addresses import LOOPBACK_OF

    token = "EDGECDN_TOKEN" if os.environ.get("EDGECDN_TOKEN") else str(token_path())
    if as_json:
        facts = {"url": cluster.url, "viewer_url": cluster.viewer_url, "token_in": token}
        state = {"ready": not origin_problem, "origin_problem": origin_problem}
        places = {"redis": redis or cluster.redis_url, "logs": cluster.folder}
        print(to_json(facts | state | places), flush=True)
        return
    servers, origin = (
        cluster.scenario.cluster.servers,
        cluster.scenario.catalog.model_dump()["origin"],
    )
    lines = [f"{servers} servers are ready at {cluster.url}. Ctrl-C stops them."]
    if origin_problem:
        lines = [
            f"{servers} servers are running at {cluster.url}, but they cannot reach the origin.",
            "They keep trying, and Ctrl-C stops them.",
            f"  problem  {printable(origin_problem)}",
        ]
    if cluster.viewer_url:
        lines.append(f"  site     {cluster.viewer_url}/ has the contents, and nothing else")
    if origin:
        base = cluster.viewer_url or f"{cluster.url}/content"
        lines.append(f"  try      curl -L {base}/PATH, for {origin}PATH")
    else:
        lines.append(f"  traffic  loadgen --url {cluster.url} --duration 60")
        if cluster.scenario.cluster.zones and not cluster.trusted_proxies:
            lines[-1] += ", if you start with --trusted-proxies 127.0.0.1"
    if zones := [zone.name for zone in cluster.scenario.cluster.zones]:
        more = f" and {len(zones) - _ZONES_NAMED} more" * (len(zones) > _ZONES_NAMED)
        lines.append(f"  zones    {printable(', '.join(zones[:_ZONES_NAMED]))}{more}")
    lines.append(f"  redis    {'the one you gave' if redis else cluster.redis_url}")
    lines += [f"  token    in {token}", f"  logs     in {cluster.folder}"]
    if cluster.viewer_url and cluster.hosts.viewers.host in LOOPBACK_OF:
        holders = ", ".join(map(str, sorted(cluster.holder_ports)))
        lines.append(
            f"  viewers  at any address of this machine, port {cluster.viewer_port}; a firewall"
            f" must also open {holders}"
        )
    elif cluster.hosts.api.host in LOOPBACK_OF:
        lines.append(
            f"  viewers  at any address of this machine, port {cluster.port}; through a"
            " firewall that opens no other port, use /relay/ID"
        )
    out.print("\n".join(lines), soft_wrap=True)


def _tell(news: str) -> None:
    """A reader that has gone away must not end the cluster."""
    with contextlib.suppress(OSError):
        print(time.strftime("%F %T"), printable(news), file=sys.stderr, flush=True)
