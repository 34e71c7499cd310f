"""What Redis knows of an origin's stored contents, for a coordinator that finds no leader.

A purge answers only once Redis has it, so a record that is there has not been purged. With its
version in a ticket, the gateway can send its own copy instead of asking the origin.
"""

import asyncio
import contextlib
from collections.abc import Mapping

from pydantic import ValidationError

from cdn_core.protocol.data_center_link import Lookup
from coordinator.catalog.selection import candidate_keys
from coordinator.state.redis_client import RedisProblem
from coordinator.state.region_store import RegionStore
from coordinator.state.version_record import VersionRecord

_PATIENCE_SECONDS = 0.5
"""A viewer waits so long for a Redis that may be frozen."""


async def saved_version(
    store: RegionStore, lookup: Lookup, request: Mapping[str, str]
) -> tuple[str, VersionRecord] | None:
    """The key and the record of the best encoding that the request accepts."""
    keys = candidate_keys(lookup.key, request)
    with contextlib.suppress(RedisProblem, TimeoutError, ValidationError):
        async with asyncio.timeout(_PATIENCE_SECONDS):
            texts = await store.version_records(keys)
        for key, text in zip(keys, texts, strict=True):
            record = VersionRecord.model_validate_json(text) if text else None
            if record and record.catalog_version == lookup.catalog_version:
                return key, record
    return None
