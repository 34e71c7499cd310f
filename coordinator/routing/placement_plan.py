"""What the servers of one group should fetch, to come closer to the scenario's placement."""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cdn_core.engine.initial_placement import deal
from cdn_core.model.chain import Counts
from cdn_core.model.rounding import apportion

_MOST_MISFITS = 64
"""A server counts as full once so many contents were too large for it."""


class Newcomer(NamedTuple):
    room: int
    held: Sequence[int]
    had: Sequence[int]
    """The contents that Redis remembers this server to have stored."""


def plan(
    newcomers: Sequence[Newcomer],
    storage: int,
    lacking: Counts,
    sizes: Counts,
    rng: np.random.Generator,
) -> list[list[int]]:
    """Return the contents to fetch for each server: what it had, then what lacks most replicas.

    Servers that are new and mostly empty are dealt their contents as in the simulator.
    """
    lacking = lacking.copy()
    blank = [i for i, each in enumerate(newcomers) if not each.had and 2 * each.room >= storage]
    plans: dict[int, list[int]] = {}
    if len(blank) < len(newcomers):
        queue = [(-int(lacking[c]), c) for c in np.flatnonzero(lacking > 0).tolist()]
        heapq.heapify(queue)
        for i in sorted(set(range(len(newcomers))) - set(blank)):
            plans[i] = _top_up(newcomers[i], queue, lacking, sizes)
    if blank:
        plans |= zip(blank, _dealt(len(blank), storage, lacking, sizes, rng), strict=True)
    return [plans[i] for i in range(len(newcomers))]


def _top_up(
    newcomer: Newcomer, queue: list[tuple[int, int]], lacking: Counts, sizes: Counts
) -> list[int]:
    room, taken, chosen = newcomer.room, set(newcomer.held), []

    def take(content: int) -> bool:
        """Add a content to the plan, or return False if it does not fit."""
        nonlocal room
        if content not in taken and sizes[content] <= room:
            room -= int(sizes[content])
            lacking[content] -= 1
            taken.add(content)
            chosen.append(content)
        return content in taken

    for content in newcomer.had:
        take(content)
    seen, misfits = [], 0
    while queue and room > 0 and misfits < _MOST_MISFITS:
        _, content = heapq.heappop(queue)
        if lacking[content] > 0:
            misfits += not take(content)
            seen.append(content)
    for content in seen:
        heapq.heappush(queue, (-int(lacking[content]), content))
    return chosen


def _dealt(
    servers: int, storage: int, lacking: Counts, sizes: Counts, rng: np.random.Generator
) -> list[list[int]]:
    wanted = np.maximum(lacking, 0.0) * (sizes <= storage)
    possible = np.minimum(wanted, servers)
    if not possible.any():
        return [[] for _ in range(servers)]
    fitting = round(servers * storage * possible.sum() / (possible @ sizes))
    counts = apportion(wanted, min(fitting, int(wanted.sum())), servers)
    return [row.tolist() for row in deal(counts[None], sizes, [(servers, storage)], rng).rows()]
