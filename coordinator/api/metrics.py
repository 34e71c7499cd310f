"""The coordinator's Prometheus metrics."""

from collections import Counter
from collections.abc import Iterator
from typing import get_args

from prometheus_client.core import Metric, SummaryMetricFamily

from cdn_core.http_caching.storability import NotStored
from cdn_core.policies import virtual
from cdn_core.web.metrics import counter, counters, gauge, gauges
from coordinator.api.zone_metrics import zone_counters, zone_gauges
from coordinator.catalog.catalog import Outcome
from coordinator.invited.invited_edge import Standing
from coordinator.invited.probe import FAULTS
from coordinator.service import Coordinator


def metrics_of(coordinator: Coordinator) -> Iterator[Metric]:
    region = coordinator.leadership.region
    yield gauge("leading", "1 while this coordinator routes for its region.", region is not None)
    yield gauge("redis_up", "1 while Redis takes writes.", not coordinator.leadership.redis_problem)
    yield gauge(
        "data_center_up", "1 while the data center answers.", not coordinator.data_center.problem
    )
    counts = coordinator.leadership.own_counters()
    copies = {
        "origin": counts.origin_copies,
        "peer": counts.peer_copies,
        "placement": counts.placement_copies,
    }
    yield counter("requests", "Requests routed.", counts.requests)
    yield counters("losses", "Requests sent to the data center.", "reason", counts.losses_by_reason)
    yield counter("later_slices", "Slices routed after a response's first.", counts.later_slices)
    yield counter("later_slice_losses", "Those slices that were losses.", counts.later_slice_losses)
    yield counter("virtual_losses", "Near misses treated as losses.", counts.virtual_losses)
    yield counters("copies", "Copies ordered.", "kind", copies)
    yield counter("bytes", "Bytes that viewers asked for.", counts.bytes + counts.unsent_bytes)
    yield counter(
        "unsent_bytes", "Bytes that viewers asked for and were never sent.", counts.unsent_bytes
    )
    yield counter(
        "origin_bytes",
        "Bytes asked of the data center, seeds aside.",
        counts.origin_bytes + counts.unsent_origin_bytes,
    )
    yield counter(
        "unsent_origin_bytes",
        "Bytes asked of the data center and never sent.",
        counts.unsent_origin_bytes,
    )
    yield counter("peer_bytes", "Bytes copied between edges.", counts.peer_bytes)
    yield counter("data_center_bytes", "Bytes that the data center sent.", counts.data_center_bytes)
    for name, meaning, totals in (
        ("not_stored", "Requests that no edge can serve.", counts.not_stored_by_reason),
        ("not_stored_bytes", "The bytes of those requests.", counts.not_stored_bytes_by_reason),
    ):
        yield counters(name, meaning, "reason", {w.value: totals.get(w, 0) for w in NotStored})
    yield counters("class_bytes", "Bytes sent for hits.", "class", counts.bytes_by_class)
    yield from zone_counters(counts, coordinator.locator.has_zones)
    yield counter("failed_copies", "Copies that did not arrive.", counts.failed_copies)
    yield counter("unclaimed_tickets", "Reservations that ran out.", counts.unclaimed_tickets)
    yield counter("abandoned", "Services that the client left or stalled.", counts.abandoned)
    for name, meaning, total in (
        ("hold_seconds", "Time from reservation to release.", counts.hold_seconds),
        ("service_seconds", "Service time drawn.", counts.service_seconds),
    ):
        yield SummaryMetricFamily(f"edgecdn_{name}", meaning, counts.completed, total)
    enrolment = coordinator.enrolment
    checks = enrolment.health_checks
    outcomes = {k: checks.outcomes[k] for k in ("passed", "no_verdict", *FAULTS)}
    yield counters("probes", "Probes of edges.", "outcome", outcomes)
    yield counter("probe_bytes", "The most that edges sent for probes.", checks.spent_bytes)
    lookups = {outcome.value: coordinator.viewers.lookups[outcome] for outcome in Outcome}
    yield counters("lookups", "Requests looked up.", "outcome", lookups)
    yield from coordinator.follower.metrics()
    if region is None:
        return
    found = Counter(map(enrolment.standing_of, enrolment.invitations.by_name))
    standings = {name: found[name] for name in get_args(Standing)}
    yield gauges("invited_edges", "Edges with an invitation.", "standing", standings)
    engine = region.engine
    yield gauge("servers", "Servers that have joined.", engine.servers)
    yield gauge("busy_servers", "Servers with no free stream.", engine.busy)
    classes = region.membership.classes.values()
    yield gauges(
        "streams", "Streams that have joined.", "class", {c.name: c.streams for c in classes}
    )
    busy = {each.name: each.busy_streams for each in classes}
    yield gauges("busy_streams", "Streams that are reserved.", "class", busy)
    yield gauge(
        "byte_offload", "The byte offload since the region began.", region.counters.byte_offload
    )
    yield from zone_gauges(region)
    yield gauge(
        "policy_failed", "1 while a fallback is in force.", bool(region.policy_switch.failure)
    )
    yield gauge("contents", "Contents in the catalog.", len(region.catalog.by_id))
    yield gauge("slices", "Known slices of the cut contents.", region.catalog.known_slices)
    yield gauge(
        "replicas", "Replicas on the edges, of whole contents and of slices.", engine.replicas
    )
    yield gauge("theta", "The model's theta, from the busy count.", virtual.report(engine, 0).theta)
