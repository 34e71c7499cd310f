"""Applies the servers' monthly traffic quotas to the usage that a replay has found.

The servers of a class are taken to send equal shares of its traffic. Beyond its quota, a class with
a `price_per_gb` charges for each byte. Any other class stops for the rest of the month, and the
origin is taken to send all that the class would have.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cdn_core.protocol.edge_link import CAP_RESERVE
from cdn_core.scenario.cluster import Cluster, ServerClass
from cdn_core.workload.demand import Floats
from edgecdn.planner.billing import percentile_95
from edgecdn.planner.tariff import Usage

_PARTS_OF_A_MONTH = 40
"""The log's rates are repeated this often to find the percentile of a month in which servers stop.
"""


class ClassTraffic(NamedTuple):
    """The bytes that each class of servers sends in a month, if no quota stops it."""

    hits: Floats
    """What it sends to viewers from its stores."""
    uploads: Floats
    """All that it sends, with what it relays and what it copies to its peers."""


def with_quotas(
    after: Usage,
    before: Usage,
    rates: tuple[Floats, Floats],
    classes: Sequence[ServerClass],
    traffic: ClassTraffic,
) -> Usage:
    """Return `after` under the quotas. `rates` are the origin's with edges, and without them."""
    cost, lost = 0.0, np.zeros(_PARTS_OF_A_MONTH)
    for each, hits, uploads in zip(classes, *traffic, strict=True):
        if (excess := _excess(each, uploads)) <= 0:
            continue
        cost += float(excess) / 1e9 * (each.price_per_gb or 0.0)
        if each.monthly_cap is not None and hits > 0:
            stopped = _PARTS_OF_A_MONTH * excess / uploads - np.arange(_PARTS_OF_A_MONTH)
            lost += stopped.clip(0, 1) * hits / traffic.hits.sum()
    if not lost.any():
        return after._replace(traffic_cost=cost)
    share, (with_edges, without) = float(lost.mean()), rates
    extra = share * (before.monthly_bytes - after.monthly_bytes)
    return Usage(
        after.monthly_bytes + extra,
        percentile_95((with_edges + np.outer(lost, without - with_edges)).ravel()),
        after.monthly_requests + share * (before.monthly_requests - after.monthly_requests),
        after.monthly_cross_zone_bytes,
        cost,
        extra,
    )


def stopped_shares(cluster: Cluster, traffic: ClassTraffic) -> tuple[Floats, float]:
    """Return the share of the hits that spent quotas leave to the origin, for each zone's servers
    and for all together.
    """
    lost = [
        hits * max(_excess(each, uploads), 0) / max(uploads, 1) * (each.monthly_cap is not None)
        for each, hits, uploads in zip(cluster.fleet or (), *traffic, strict=True)
    ]
    stopped, sent = (
        np.bincount(cluster.class_zones, each, len(cluster.zone_names))
        for each in (np.array(lost), traffic.hits)
    )
    return stopped / np.maximum(sent, 1), float(stopped.sum() / max(sent.sum(), 1))


def _excess(each: ServerClass, uploads: float) -> float:
    """Return by how many bytes a class's uploads exceed what its quota lets it send."""
    usable = (each.quota or 0) * (1 - CAP_RESERVE * (each.monthly_cap is not None))
    return uploads - each.count * usable
