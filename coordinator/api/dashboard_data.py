"""What the dashboard shows, at a size that does not grow with the catalog or the zones."""

import asyncio
import math
from collections import deque
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdn_core import clock
from cdn_core.model import chain
from cdn_core.model.bound import offload_bound
from cdn_core.model.erlang import erlang_b
from cdn_core.model.losses import System, averaged
from cdn_core.model.placements import place
from cdn_core.scenario.cluster import Group, ServerClass
from cdn_core.scenario.schema import Scenario
from cdn_core.slices import split_slice_id
from cdn_core.terminal.console import to_json
from cdn_core.workload.demand import Demand
from coordinator.api import reports
from coordinator.api.content_reports import content_states
from coordinator.api.dashboard_zones import RecentZones
from coordinator.routing.region import Region
from coordinator.service import Coordinator

MAX_CELLS = 10_000

_FRESH_SECONDS = 1.0
_BUSY_SHARE = 0.02
"""With a large catalog, refreshes are spaced so that they take about this share of the time."""
_RANK_GROUPS = 100
_LRL_ENDS = 8
_SET_ASIDE_SHOWN = 20
_CUT_SHOWN = 10
_OF_CUT = {"replicas", "size", "slice_size", "slices", "stored_slices", "stored_bytes", "held"}
_MARK_SECONDS, _MARKS = 15, 4
_STEADY = 1e3, 1e4
"""The span, in mean services, over which generated traffic is bounded."""
_UNKNOWN = {"predicted": None, "bound": None}


class DashboardData:
    """All open dashboards share this data. The work on long arrays is done off the event loop."""

    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator, self._lock = coordinator, asyncio.Lock()
        self._json, self._stale_at, self._cost = "", 0.0, 0.0
        self._region: Region | None = None
        self._marks: deque[tuple[float, NDArray[np.int32]]] = deque(maxlen=_MARKS)
        self._expected: tuple[object, dict[str, Any]] = None, _UNKNOWN
        self._zones = RecentZones()
        chain.load_code()

    async def json(self) -> str:
        async with self._lock:
            if (began := clock.monotonic()) >= self._stale_at:
                self._json = to_json(await self._gather())
                self._stale_at = began + max(_FRESH_SECONDS, min(self._cost / _BUSY_SHARE, 10))
        return self._json

    async def _gather(self) -> dict[str, Any]:
        coordinator, region = self._coordinator, self._coordinator.leadership.region
        if region is None:
            return {"problems": coordinator.leadership.why_not_ready()}
        if region is not self._region:
            self._region, self._expected = region, (None, _UNKNOWN)
            self._marks = deque([region.losses_at_start], _MARKS)
            self._zones = RecentZones()
        engine, expected, now = region.engine, await self._expectations(region), clock.monotonic()
        catalog, numbers = region.catalog, region.catalog.numbers()
        # These are views, since copies of a million rows would add much to the peak of memory.
        requests, replicas, lost_at = (
            engine.column(name)[: max(len(catalog.by_number), 1)]
            for name in ("requests", "replicas", "lost_at")
        )
        (since, earlier), losses = self._marks[0], region.losses()
        if now > self._marks[-1][0] + _MARK_SECONDS:
            self._marks.append((now, losses))
        recent = np.maximum(losses - earlier, 0)[: len(requests)]
        cut: list[int] = []
        if catalog.known_slices:
            contents = await asyncio.to_thread(_Contents, numbers, catalog.wholes_of(numbers))
            requests, replicas, lost_at, recent = await asyncio.to_thread(
                contents.sum_up, (requests, replicas, lost_at), recent
            )
            numbers, cut = contents.numbers, contents.most_requested_cut(requests)
        ranks = await asyncio.to_thread(
            _by_rank, requests, {"replicas": replicas, "loss_rates": recent}
        )
        ranks["loss_rates"] /= now - since
        order = await asyncio.to_thread(_both_ends, lost_at)
        idle = engine.open_servers()[:MAX_CELLS].astype(np.uint8)
        lrl = [await _rows(region, numbers[[c for c in end if c < len(numbers)]]) for end in order]
        large = await _rows(region, numbers[cut])
        stats = reports.stats(coordinator, region)
        zones = self._zones.note(clock.monotonic(), stats, region.scenario.cluster.cross_zone_cost)
        self._cost = clock.monotonic() - now
        return {
            "problems": coordinator.leadership.why_not_ready(),
            "stats": stats.model_dump(exclude={"zones", "zone_flows"}),
            "zones": zones,
            "policy": region.scenario.policy.model_dump(),
            "contents": len(catalog.by_id),
            "set_aside": [
                (name, fault.why)
                for name, fault in coordinator.enrolment.set_aside()[:_SET_ASIDE_SHOWN]
            ],
            "is_fleet": region.membership.is_sized,
            **expected,
            "history": [(round(at - now, 1), *rest) for at, *rest in coordinator.history.samples],
            "ranks": ranks | {"seconds": now - since},
            "idle": (idle + ord("0")).tobytes().decode(),
            "lrl": lrl,
            "cut": large,
        }

    async def _expectations(self, region: Region) -> dict[str, Any]:
        """Return what the model predicts for the servers that are present."""
        engine, scenario, demand = region.engine, region.scenario, region.catalog.demand
        key = engine.streams, engine.storage, scenario.policy.placement
        if engine.servers and demand is not None and key != self._expected[0]:
            figure = _bound if region.membership.is_sized else _predict
            groups = list(region.membership.groups())
            self._expected = key, await asyncio.to_thread(figure, scenario, demand, groups)
        return _UNKNOWN | self._expected[1]


class _Contents:
    """Groups the engine's numbers by content, so that a cut content has one row for all slices."""

    def __init__(self, numbers: NDArray[np.int32], wholes: NDArray[np.int32]) -> None:
        owners = np.where(wholes < 0, numbers, wholes)
        order = owners.argsort(kind="stable")
        self._firsts = np.flatnonzero(np.diff(owners[order], prepend=-1))
        self._members = numbers[order]
        self._is_cut = np.maximum.reduceat(wholes[order], self._firsts) >= 0
        self.numbers = self._members[self._firsts]
        """The number of each content, or of its first slice."""

    def sum_up(self, greatest: Iterable[NDArray[Any]], total: NDArray[Any]) -> list[NDArray[Any]]:
        """Return each content's greatest value in some columns, and then its total of another."""
        columns = [(np.maximum, each) for each in greatest] + [(np.add, total)]
        return [how.reduceat(each[self._members], self._firsts) for how, each in columns]

    def most_requested_cut(self, requests: NDArray[np.int64]) -> list[int]:
        rows = np.flatnonzero(self._is_cut)
        return [int(row) for row in rows[np.argsort(-requests[rows], kind="stable")[:_CUT_SHOWN]]]


async def _rows(region: Region, numbers: NDArray[np.int32]) -> list[dict[str, Any]]:
    """Describe the contents that have these numbers, or whose slices have."""
    catalog = region.catalog
    ids = [split_slice_id(catalog.id_of(c))[0] for c in numbers.tolist()]
    return [
        state.model_dump(include=_OF_CUT if state.slice_size else {"replicas"})
        | {"id": catalog.public_id(state.id)}
        for state in await content_states(region, ids)
    ]


def _predict(scenario: Scenario, demand: Demand, groups: list[Group]) -> dict[str, Any]:
    """Apply the paper's model, which is for equal servers with slots. Erlang B is the floor."""
    servers = groups[0].servers
    rate = demand.request_rate(scenario, servers)
    system = System(demand.shares * rate, servers, scenario.cluster.slots)
    static = averaged(system, place(scenario, demand, groups)[0])
    return {"predicted": {"inefficiency": static.inefficiency, "floor": erlang_b(servers, rate)}}


def _bound(scenario: Scenario, demand: Demand, groups: list[Group]) -> dict[str, Any]:
    fleet = tuple(
        ServerClass(name=g.name, count=g.servers, storage=g.storage, streams=g.streams)
        for g in groups
    )
    cluster = scenario.cluster.model_copy(update={"fleet": fleet, "churn": None})
    span = (0.0, math.inf) if scenario.traffic.is_replay else _STEADY
    return {"bound": offload_bound(scenario.model_copy(update={"cluster": cluster}), demand, *span)}


def _by_rank(requests: NDArray[np.int64], columns: dict[str, NDArray[Any]]) -> dict[str, Any]:
    """Average each column over groups of popularity ranks that widen geometrically."""
    order = np.argsort(-requests, kind="stable")
    starts = np.unique(np.geomspace(1, len(order), _RANK_GROUPS).astype(np.int64)) - 1
    sizes = np.diff(starts, append=len(order))
    means = {name: np.add.reduceat(v[order], starts) / sizes for name, v in columns.items()}
    return {"rank": starts + (sizes + 1) / 2, **means}


def _both_ends(lost_at: NDArray[np.int64]) -> tuple[list[int], list[int]]:
    """Return the two ends of the LRL list: the contents lost longest ago, and those lost last."""
    order = lost_at.argsort()
    last = order[::-1][:_LRL_ENDS]
    return order[:_LRL_ENDS].tolist(), last[lost_at[last] > 0].tolist()
