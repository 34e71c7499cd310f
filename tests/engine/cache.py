"""An engine that is driven as the coordinator drives it in front of an origin."""

import heapq
import itertools

import numpy as np

from cdn_core.engine import NOBODY, THROUGH, Engine, Inventories
from cdn_core.policies import adopt
from cdn_core.scenario.policy import Policy

MB = 10**6


class Cache:
    def __init__(self, seed, **policy):
        self.engine = Engine(np.ones(5000), np.random.default_rng(seed), is_sized=True)
        self.engine.configure(typical_size=MB, copy_time=0)
        adopt(self.engine, Policy(preset="recommended", **policy))
        self.origin_bytes, self._sizes, self._now, self._ends = 0, [], 0.0, []
        self._order = itertools.count()

    def join(self, count, storage, streams, upload=0):
        return self.engine.join(storage, streams, Inventories.of([[]] * count), upload)

    def add(self, size=MB):
        """Learn of a new content, and return its number."""
        self.engine.define(len(self._sizes), size)
        self._sizes.append(size)
        return len(self._sizes) - 1

    def get(self, content, asked=None, *, after=0.01, lasts=0.005):
        """Return the server that the viewer is sent to, or NOBODY for the data center."""
        self.wait(after)
        server, moves = self.engine.request(content, self._now, asked)
        if server == NOBODY:
            server = next((move.server for move in moves if move.source == THROUGH), NOBODY)
            size = self._sizes[content]
            self.origin_bytes += (asked or size) if server == NOBODY else size
        if server != NOBODY:
            self._hold(server, content, lasts)
        self._carry_out(moves)
        return server

    def wait(self, seconds):
        self._now += seconds
        while self._ends and self._ends[0][0] <= self._now:
            *_, server, content = heapq.heappop(self._ends)
            self._carry_out(self.engine.release(server, content, self._now))

    def _hold(self, server, content, seconds):
        heapq.heappush(self._ends, (self._now + seconds, next(self._order), server, content))

    def _carry_out(self, moves):
        for move in moves:
            if move.source >= 0:
                self._hold(move.source, None, 0.005)
            self.engine.end_move(move.server, move.content, arrived=True)
            self._carry_out(self.engine.collect())
