"""The budget for peer copies: a token bucket, and a price that spends it on the best copies.

Each request adds `copy_budget` of its size to the bucket, which starts empty. No copy is made
without the tokens, so the budget holds over any span, but for what the bucket can save up.
"""

import math

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.memory import Memory, kept, shared, single
from cdn_core.engine.state import State
from cdn_core.policies.demand import Demand
from cdn_core.scenario.policy import Policy

DEPTH, LEAST_DEPTH = 96, 4
"""The bucket holds the budget of this many requests a stream, and at least this many copies. A
deeper one rides out a sudden hit or a busy spell, and lets a burst of copies be longer."""
AIM = 0.8
"""The price steers the bucket towards this level, to have a reserve."""
STIFFNESS, DRIFT = 6.0, 0.04
"""The price's logarithm rises by the first for an empty bucket, and by the second each round.
Higher ones find the price sooner, and raise it just when a burst is needed."""
LEAST_PRICE, FIRST_PRICE, HIGHEST_PRICE = 1e-6, 1e-3, 1e3
"""In requests saved."""
_REQUESTS_PER_PRICING = 16


class Budget(Memory):
    demand = shared(Demand)
    terms = single(share=np.float64)
    tally = kept(
        single(
            tokens=np.float64,
            log_base=np.float64,
            price=np.float64,
            until_pricing=np.int64,
        )
    )


def start(st: State, own: Budget, policy: Policy) -> None:
    own.terms.share, own.tally.log_base = policy.copy_budget, math.log(FIRST_PRICE)


def on_request(st: State, own: Budget, c: int) -> None:
    tally = own.tally
    tally.tokens += own.terms.share * st.tally.asked
    tally.until_pricing -= 1
    if tally.until_pricing <= 0:
        tally.until_pricing = _REQUESTS_PER_PRICING
        _set_price(st, own)


@outlined
def _set_price(st: State, own: Budget) -> None:
    tally, demand, streams = own.tally, own.demand.tally, max(st.tally.streams, 1)
    depth = max(DEPTH * streams * own.terms.share, LEAST_DEPTH) * demand.mean_asked
    tally.tokens = min(tally.tokens, depth)
    # While the bucket fills for the first time, its level says little about the price.
    earned = own.terms.share * demand.mean_asked * demand.clock
    lack = (AIM * min(depth, earned) - tally.tokens) / depth
    moved = tally.log_base + DRIFT * lack * min(_REQUESTS_PER_PRICING / streams, 1)
    tally.log_base = min(max(moved, math.log(LEAST_PRICE)), math.log(HIGHEST_PRICE))
    tally.price = math.exp(tally.log_base + STIFFNESS * (AIM - tally.tokens / depth))


@inlined
def can_pay(st: State, own: Budget, c: int) -> bool:
    return bool(own.tally.tokens >= st.contents[c].size)


@inlined
def pay(st: State, own: Budget, c: int) -> None:
    own.tally.tokens -= st.contents[c].size
