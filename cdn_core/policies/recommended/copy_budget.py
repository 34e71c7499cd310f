"""The budget for copies from peers: a token bucket, and a price that saves it for the best copies.

Each request adds the share `policy.copy_budget` of its size to the bucket, which starts empty. No
copy is made without the tokens for it. So the budget holds over any span of time, except for what
the bucket can save up, and for the copies that `promotion` makes into free room.

A copy must also save more requests than the price. A proportional-integral controller sets the
logarithm of the price, raising it while the bucket is below its target level.
"""

import math
from typing import ClassVar

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.memory import Memory, kept, shared, single
from cdn_core.engine.state import State
from cdn_core.policies.recommended.demand_forecast import DemandForecast
from cdn_core.scenario.policy import Policy

DEPTH_PER_STREAM = 96
"""The bucket holds the budget of this many requests a stream. A deeper bucket rides out a sudden
hit or a busy spell, and lets a burst of copies be longer."""
LEAST_DEPTH = 4
"""It holds at least this many copies of mean size, so that a tiny fleet can still afford one."""
TARGET_LEVEL = 0.8
"""The price steers the bucket towards this share of its depth. More keeps a larger reserve, and
wastes more tokens when the bucket overflows."""
PROPORTIONAL_GAIN = 6.0
"""The logarithm of the price is this much higher for an empty bucket than for a full one. More
guards the reserve better, and raises the price just when a burst of copies is needed."""
INTEGRAL_GAIN = 0.04
"""Each round, the logarithm also drifts by this much times the bucket's shortfall. More finds the
right price sooner, and overshoots further."""
FIRST_PRICE = 1e-3
"""The price at the start, in requests saved. A higher one holds back the first copies."""
LEAST_PRICE = 1e-6
"""The price drifts no lower than this, so that it can recover soon after a quiet spell."""
HIGHEST_PRICE = 1e3
"""The price drifts no higher than this, so that it can recover soon after a busy spell."""
_REQUESTS_PER_PRICING = 16
"""The price is set once in this many requests. More are faster, and let the price lag."""


class CopyBudget(Memory):
    SAVED_NAMES: ClassVar = {"CopyBudget": "Budget", "account": "tally"}

    demand = shared(DemandForecast)
    settings = single(share=np.float64)
    account = kept(
        single(
            tokens=np.float64,
            log_base=np.float64,  # The part of the price's logarithm that drifts.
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
def forget_price(own: CopyBudget) -> None:
    """Undo any drift of the price above its first value."""
    own.account.log_base = min(own.account.log_base, math.log(FIRST_PRICE))


@inlined
def can_pay(st: State, own: CopyBudget, c: int) -> bool:
    return bool(own.account.tokens >= st.contents[c].size)


@inlined
def pay(st: State, own: CopyBudget, c: int) -> None:
    own.account.tokens -= st.contents[c].size
