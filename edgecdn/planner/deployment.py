"""Fits the live cluster's limits to a planned fleet, where their defaults would not."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cdn_core.scenario.schema import MAX_CONTENTS, Catalog, Scenario
from cdn_core.traces.trace import UNLOCATED
from cdn_core.workload.demand import Demand

_HEADROOM = 2
"""The coordinator's tables get this many times the rows that the log needs. More leave room for
the contents of a longer time, and take memory.
"""
_USUAL_SLICES = 1_000_000
"""The default table of slices has room for so many stored ones, with that headroom."""
_LARGE_TABLES = 2_000_000
"""A plan gets a note if the tables have more rows than this together."""
_SHIELD_SHARE = 0.01
"""The gateway may keep at most this share of what the fleet stores. The plan counts on no shield,
and a larger one would do the work of a small fleet.
"""


def ready_to_run(planned: Scenario, demand: Demand) -> Scenario:
    """Return the scenario with limits that fit its fleet, and without options that do nothing."""
    catalog, traffic, log = planned.catalog, planned.traffic, dict[str, Any]()
    limits = {k: v for k, v in _limits(planned, demand) if k not in catalog.model_fields_set}
    if demand.is_replaced is None:
        log["versions"] = False
    if demand.trace is not None and not demand.trace.flagged(UNLOCATED).any():
        log["unlocated"] = "start"
    traffic = traffic.model_copy(update={"log": traffic.log.model_copy(update=log)})
    catalog = catalog.model_copy(update=limits)
    return planned.model_copy(update={"catalog": catalog, "traffic": traffic})


def notes_on_limits(running: Scenario) -> Iterator[str]:
    contents, slices = running.catalog.max_contents, running.catalog.max_slices or 0
    if contents + slices > _LARGE_TABLES:
        yield (
            f"The plan's coordinator keeps track of up to {contents + slices:,} contents and"
            " slices. Allow it up to 1 GB of memory for each million."
        )


def _limits(planned: Scenario, demand: Demand) -> Iterator[tuple[str, int]]:
    usual, slice_size = Catalog(), planned.catalog.slice_bytes
    if _HEADROOM * demand.contents > usual.max_contents:
        yield "max_contents", min(_rounded(_HEADROOM * demand.contents), MAX_CONTENTS)
    if slice_size:
        cut = demand.sizes[(demand.sizes > slice_size) & ~demand.passed]
        slices = np.ceil(cut / slice_size).sum() * min(planned.storage / max(cut.sum(), 1), 1)
        if slices > _USUAL_SLICES:
            yield "max_slices", min(_rounded(_HEADROOM * slices), MAX_CONTENTS)
    if _SHIELD_SHARE * planned.storage < usual.shield_storage:
        yield "shield_storage", _rounded(_SHIELD_SHARE * planned.storage)


def _rounded(count: float) -> int:
    return int(float(f"{count:.2g}"))
