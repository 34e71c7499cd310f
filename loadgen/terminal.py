"""Runs loadgen at a terminal: it shows progress, stops at Ctrl-C and prints the summary."""

import asyncio
import gc
import signal
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import uvloop

from cdn_core.errors import InputError
from cdn_core.scenario.file import load_scenario
from cdn_core.tasks import race
from cdn_core.terminal.console import err, print_facts, printable, share
from cdn_core.terminal.progress import progress_bar
from cdn_core.web.open_file_limit import raise_file_limit
from cdn_core.zone_table import print_zones
from loadgen.results import Results
from loadgen.run import Options, Run
from loadgen.target import cluster_with_networks, discover

_CLUSTER_KEYS = ("cluster", "catalog", "policy", "traffic.service", "traffic.stream_rate")
"""The scenario keys that a running cluster has settled, which loadgen cannot override."""
_ORIGIN_KEY = "catalog.origin"
"""A cluster hides its origin, so the user gives it if the log's URLs have the origin's prefix."""
_DATABASE_KEY = "cluster.geo_database"
"""A log's addresses are looked up on this machine, where the database may have another path."""


def drive(url: str, changes: Mapping[str, Any], options: Options) -> Results:
    for key in changes:
        if key.lower().startswith(_CLUSTER_KEYS) and key.lower() not in (
            _ORIGIN_KEY,
            _DATABASE_KEY,
        ):
            raise InputError(f"{key} belongs to the cluster; loadgen cannot change it")
    raise_file_limit()
    return uvloop.run(_drive(url, changes, options))


async def _drive(url: str, changes: Mapping[str, Any], options: Options) -> Results:
    target = await discover(url, err.print)
    if not target.edges_reachable and not options.relay:
        err.print("The edges cannot be reached from here, so the coordinator will relay the bytes.")
        options = replace(options, relay=True)
    # The cluster has its catalog and placement already; only the traffic is of interest here.
    settled: dict[str, Any] = {"policy.placement": "uniform"}
    if not target.scenario.catalog.origin:
        settled["catalog.contents"] = len(target.contents)
        if any(key.lower() == _ORIGIN_KEY for key in changes):
            raise InputError(f"{_ORIGIN_KEY} is set, but the cluster has no origin")
    scenario = load_scenario(target.scenario, {**settled, **changes})
    logs = scenario.traffic.trace or ()
    if logs and scenario.cluster.zones and scenario.traffic.log.reads_clients:
        whole = target.scenario.model_copy(update={"cluster": await cluster_with_networks(url)})
        scenario = load_scenario(whole, {**settled, **changes})
    if options.record and options.record.resolve() in (log.resolve() for log in logs):
        raise InputError(f"--record would overwrite the log {options.record}")
    run = Run(target, scenario, options)
    for note in run.demand.trace.remarks() if run.demand.trace else ():
        err.print(f"note: {printable(note)}", style="yellow")
    gc.freeze()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, run.interrupt)
    await race(run.execute(), _show_progress(run.results, options.seconds))
    return run.results


async def _show_progress(results: Results, seconds: float) -> None:
    with progress_bar("sending") as show:
        while True:
            failed = results.errors.total() + results.corrupt
            note = f"{results.sent:,} sent, {share(results.inefficiency)} lost, {failed} failed"
            show(results.seconds / seconds, note)
            await asyncio.sleep(0.5)


def print_summary(results: Results) -> None:
    summary, offload = results.summary(), share(results.byte_offload)
    source = f"{offload} from the edges' stores"
    if results.is_origin_from_stats:  # Those count copies too, so the offload can be negative.
        source = f"with a byte offload of {offload} by the cluster's stats"
    facts = [
        ("sent", f"{results.sent:,} in {results.seconds:.1f} s"),
        ("rate", f"{summary['achieved_rate']:.1f}/s of {results.offered_rate:.1f}/s offered"),
        ("edge", f"{results.edge:,}"),
        ("data center", f"{results.data_center:,} ({share(results.inefficiency)} lost)"),
        ("bytes", f"{results.bytes:,}, {source}"),
        ("errors", f"{summary['errors']:,}"),
        ("corrupt", f"{results.corrupt:,}"),
    ]
    if zones := results.zones:
        facts.append(("local share", f"{share(zones.local_share)} of the bytes"))
        facts.append(("cost", f"{share(zones.cost)} of the cost without edges"))
    if results.verified_bytes < results.bytes:
        verified = share(results.verified_bytes / results.bytes)
        facts.append(("verified", f"{verified} of the bytes; no digest is known for the rest"))
    if results.moved_ranges:
        facts.append(("moved", f"{results.moved_ranges:,} ranges, because their files have shrunk"))
    if results.interrupted:
        facts.append(("unfinished", f"{summary['unfinished']:,}, because of the interruption"))
    if (latency := summary["latency_ms"])["p50"] is not None:
        facts.append(("first byte", f"p50 {latency['p50']:.1f} ms, p99 {latency['p99']:.1f} ms"))
    print_facts(*facts)
    if results.zones:
        print_zones(results.zones.zones)
