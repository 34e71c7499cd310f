"""Which edges a download gives up as slow, in simulated time."""

import asyncio
import random

import pytest

from cdn_core import clock
from cdn_core.tasks import race
from edgecdn.download.holders import HolderError, Holders, Transfer
from tests.schedules.timeline import Process, Timeline

SLICE, FAST, SLOW, STEP_SECONDS = 8_000_000, 1_000_000, 50_000, 0.05


def given_up(rates, seed, is_near_the_end):
    """When each edge is given up. `rates` has each edge's rate as a function of the time."""
    timeline, holders, draw, times = Timeline(), Holders(), random.Random(seed), {}
    holders.is_near_the_end = is_near_the_end

    async def receive(transfer, rate):
        while transfer.received < SLICE:
            await asyncio.sleep(STEP_SECONDS)
            transfer.received = min(SLICE, transfer.received + rate(timeline.now) * STEP_SECONDS)

    async def fetch(edge, rate):
        await asyncio.sleep(draw.uniform(0, 0.8))
        transfer = Transfer(edge, SLICE, is_edge=True, is_paced=False)
        try:
            await race(receive(transfer, rate), holders.watch(transfer))
        except HolderError:
            times[edge] = timeline.now

    process = Process(timeline, "get")
    with clock.replaced(timeline.monotonic, timeline.wall):
        for edge, rate in rates.items():
            process.start(fetch(edge, rate))
        timeline.run_for(2 * SLICE / SLOW)
    return times


def slowing_at(moment):
    return lambda now: FAST if now < moment else SLOW


@pytest.mark.parametrize("is_near_the_end", [False, True])
@pytest.mark.parametrize("moment", [0, 1, 4, 7.5])
def test_no_edge_is_blamed_when_the_viewers_own_link_slows(moment, is_near_the_end):
    for seed in range(5):
        assert given_up(dict.fromkeys("abcd", slowing_at(moment)), seed, is_near_the_end) == {}


@pytest.mark.parametrize("moment", [0, 1, 4])
def test_an_edge_that_slows_alone_is_given_up_soon(moment):
    rates = dict.fromkeys("abc", lambda now: FAST) | {"d": slowing_at(moment)}
    for seed in range(5):
        times = given_up(rates, seed, is_near_the_end=False)
        assert list(times) == ["d"] and moment < times["d"] < moment + 4


def test_a_lone_edge_is_judged_by_the_rate_that_is_expected():
    assert list(given_up({"a": lambda now: SLOW}, 0, is_near_the_end=False)) == ["a"]
    assert given_up({"a": lambda now: FAST / 2}, 0, is_near_the_end=False) == {}
