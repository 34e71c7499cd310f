"""The names that a user's policy file may import. docs/custom-policy.md describes each of them."""

from cdn_core.engine.accessors import (
    chance,
    cross_zone_cost,
    free_streams,
    now,
    replicas_of,
    server_count,
    size_of,
    storage_of,
    streams_of,
    viewer_zone,
    zone_count,
)
from cdn_core.engine.holders import available_holders
from cdn_core.engine.memory import Memory, per_content, per_replica, per_server, single
from cdn_core.engine.moves import may_take
from cdn_core.engine.replicas import room_on
from cdn_core.engine.scope import zone_of
from cdn_core.engine.slots import content_of, sample, server_of
from cdn_core.engine.state import NOBODY

__all__ = [
    "NOBODY",
    "Memory",
    "available_holders",
    "chance",
    "content_of",
    "cross_zone_cost",
    "free_streams",
    "may_take",
    "now",
    "per_content",
    "per_replica",
    "per_server",
    "replicas_of",
    "room_on",
    "sample",
    "server_count",
    "server_of",
    "single",
    "size_of",
    "storage_of",
    "streams_of",
    "viewer_zone",
    "zone_count",
    "zone_of",
]
