"""When a lead opens the next slice of a response."""

import asyncio

from cdn_core.http_caching.conditions import Head
from cdn_core.serving.delivery import Leg
from cdn_core.serving.slice_chain import SliceChain
from cdn_core.storage.source import Source

SLICE = 100


class SlowToBegin(Source):
    async def read(self, offset, most):
        await asyncio.sleep(0 if offset % SLICE else 0.02)
        return bytes(most)


class Routes:
    is_paced = False

    def __init__(self):
        self.opened = []

    async def open(self, head, offset, error):
        self.opened.append(offset)
        return Leg(SlowToBegin(), offset + SLICE)

    def following(self):
        return self


async def test_a_viewer_is_read_ahead_of_only_once_it_has_passed_its_first_slice():
    routes = Routes()
    chain = SliceChain(routes, Head(200, (), 0, 5 * SLICE), 0, Leg(SlowToBegin(), SLICE))
    for start, opened in [(0, []), (SLICE, [SLICE, 2 * SLICE])]:
        for offset in range(start, start + SLICE, 10):
            await chain.read(offset, 10)
        await asyncio.sleep(0)
        assert routes.opened == opened
    chain.close()
