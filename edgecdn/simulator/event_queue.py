"""The queue of the times at which services end.

A request's end is known before the request is routed, so the ends of a whole batch are radix-sorted
at once, together with the services still under way. That is faster than a heap or a timing wheel,
whose branches the processor mispredicts. An entry gets its server when the request is routed, and
an entry without a server is skipped.
"""

import math
from typing import Any

import numpy as np

from cdn_core.compiled.jit import compiled, inlined
from cdn_core.engine.state import NOBODY
from edgecdn.simulator.world import DIGIT_BITS, World

_DIGITS = 1 << DIGIT_BITS
_ENTRY_BITS = 32
"""A sort key has an entry's number in this many low bits. Above them is the entry's time within the
batch, rounded to two digits.
"""


@compiled
def schedule(world: World, times: Any, services: Any, start: float, until: float) -> None:
    """Add the ends of these requests to the services under way.

    Afterwards the services that end before `until` come first, in order. The others follow
    unsorted.
    """
    clock, ordered, unsorted = world.clock, world.services, world.unsorted
    kept = 0
    for i in range(clock.ended, clock.entries):
        unsorted[kept] = ordered[i]
        kept += ordered[i].server != NOBODY
    for i in range(len(times)):
        service = unsorted[kept + i]
        service.end, service.server = times[i] + services[i], NOBODY
    clock.first_new, clock.entries, clock.ended = kept, kept + len(times), 0

    _sort(world, start, until)
    for place in range(clock.entries):
        number = np.uint32(world.keys[place] & 0xFFFFFFFF)
        ordered[place] = unsorted[number]
        world.places[number] = place
    ordered[clock.entries].end = math.inf


@inlined
def assign(world: World, request: int, s: int, c: int) -> None:
    """Record that server `s` serves this request of the batch. `c` is inverted for a
    pull-through.
    """
    service = world.services[world.places[world.clock.first_new + request]]
    service.server, service.content = s, c


@inlined
def content_in(service: Any) -> Any:
    """Return the content of a service, whether or not it is pulled through."""
    return max(service.content, ~service.content)


@inlined
def _sort(world: World, start: float, until: float) -> None:
    keys, unsorted, count = world.keys, world.unsorted, world.clock.entries
    due, later, scale = 0, count, (_DIGITS**2 - 1) / max(until - start, 1e-12)
    for i in range(count):
        is_due = unsorted[i].end < until
        step = np.int64((min(unsorted[i].end, until) - start) * scale)
        keys[due] = keys[later - 1] = (step << _ENTRY_BITS) | i
        due += is_due
        later -= not is_due
    _sort_by_digit(keys, world.spare_keys, due, _ENTRY_BITS, world.digit_counts)
    _sort_by_digit(world.spare_keys, keys, due, _ENTRY_BITS + DIGIT_BITS, world.digit_counts)
    for i in range(1, due):
        if keys[i] >> _ENTRY_BITS == keys[i - 1] >> _ENTRY_BITS:
            _settle_tie(keys, unsorted, i)


@inlined
def _sort_by_digit(source: Any, target: Any, count: int, shift: int, places: Any) -> None:
    """Make one pass of a counting sort, from `source` into `target`."""
    for digit in range(_DIGITS):
        places[digit] = 0
    for i in range(count):
        places[(source[i] >> shift) & (_DIGITS - 1)] += 1
    total = 0
    for digit in range(_DIGITS):
        places[digit], total = total, total + places[digit]
    for i in range(count):
        digit = (source[i] >> shift) & (_DIGITS - 1)
        target[places[digit]] = source[i]
        places[digit] += 1


@inlined
def _settle_tie(keys: Any, unsorted: Any, i: int) -> None:
    """Move key `i` back by its exact time, among the keys whose rounded times equal its own."""
    for place in range(i, 0, -1):
        if unsorted[keys[place] & 0xFFFFFFFF].end >= unsorted[keys[place - 1] & 0xFFFFFFFF].end:
            return
        keys[place], keys[place - 1] = keys[place - 1], keys[place]
