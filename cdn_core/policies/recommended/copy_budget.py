"""The budget for peer copies: a token bucket, and a price that spends it on the best copies.

Each request adds `copy_budget` of its size to the bucket, which starts empty. No copy is made
without the tokens, so the budget holds over any span, but for what the bucket can save up.
"""

import math
from typing import ClassVar

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.memory import Memory, kept, shared, single
from cdn_core.engine.state import State
from cdn_core.policies.recommended.demand_forecast import DemandForecast
from cdn_core.scenario.policy import Policy

DEPTH_PER_STREAM, LEAST_DEPTH = 96, 4
"""The bucket holds the budget of this many requests a stream, and at least this many copies. A
deeper one rides out a sudden hit or a busy spell, and lets a burst of copies be longer."""
TARGET_LEVEL = 0.8
"""The price steers the bucket towards this level, to have a reserve."""
PROPORTIONAL_GAIN, INTEGRAL_GAIN = 6.0, 0.04
"""The price's logarithm rises by the first for an empty bucket, and by the second each round.
Higher ones find the price sooner, and raise it just when a burst is needed."""
LEAST_PRICE, FIRST_PRICE, HIGHEST_PRICE = 1e-6, 1e-3, 1e3
"""In requests saved."""
_REQUESTS_PER_PRICING = 16


class CopyBudget(Memory):
    SAVED_NAMES: ClassVar = {"CopyBudget": "Budget", "account": "tally"}

    demand = shared(DemandForecast)
    settings = single(share=np.float64)
    account = kept(
        single(
            tokens=np.float64,
            log_base=np.float64,
            price=np.float64,
            until_pricing=np.int64,
        )
    )


def start(st: State, own: CopyBudget, policy: Policy) -> None:
    own.settings.share, own.account.log_base = policy.copy_budget, math.log(FIRST_PRICE)


def on_request(st: State, own: CopyBudget, c: int) -> None:
    account = own.account
    account.tokens += own.settings.share * st.request.asked
    account.until_pricing -= 1
    if account.until_pricing <= 0:
        account.until_pricing = _REQUESTS_PER_PRICING
        _set_price(st, own)


@outlined
def _set_price(st: State, own: CopyBudget) -> None:
    account, demand, streams = own.account, own.demand.traffic, max(st.counters.streams, 1)
    depth = max(DEPTH_PER_STREAM * streams * own.settings.share, LEAST_DEPTH) * demand.mean_asked
    account.tokens = min(account.tokens, depth)
    # While the bucket fills for the first time, its level says little about the price.
    earned = own.settings.share * demand.mean_asked * demand.clock
    lack = (TARGET_LEVEL * min(depth, earned) - account.tokens) / depth
    moved = account.log_base + INTEGRAL_GAIN * lack * min(_REQUESTS_PER_PRICING / streams, 1)
    account.log_base = min(max(moved, math.log(LEAST_PRICE)), math.log(HIGHEST_PRICE))
    account.price = math.exp(
        account.log_base + PROPORTIONAL_GAIN * (TARGET_LEVEL - account.tokens / depth)
    )


@inlined
def can_pay(st: State, own: CopyBudget, c: int) -> bool:
    return bool(own.account.tokens >= st.contents[c].size)


@inlined
def pay(st: State, own: CopyBudget, c: int) -> None:
    own.account.tokens -= st.contents[c].size
