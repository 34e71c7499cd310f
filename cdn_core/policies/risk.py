"""Matching: of a few available holders, the one that puts the fewest requests at risk.

A small server's risk is summed over its contents as they stand. A large one's is learnt from how
often it was a request's only choice, or nearly.
"""

import math
from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined, outlined
from cdn_core.engine.holders import available_holders
from cdn_core.engine.memory import Memory, shared, single
from cdn_core.engine.slots import content_of, row_of
from cdn_core.engine.state import NOBODY, State
from cdn_core.policies.congestion import log_risk
from cdn_core.policies.outlook import Outlook, outlook_of
from cdn_core.policies.scarcity import CANDIDATES, scarcity


class Risk(Memory):
    outlook = shared(Outlook)
    tally = single(next_content=np.int64)


def choose(st: State, own: Risk, c: int) -> Any:
    outlook, holders = own.outlook, available_holders(st, c, CANDIDATES)
    if st.tally.large == 0:
        outlook_of(st, outlook, c)
        # Other contents take turns, so that those which nobody asks for lose their stake.
        own.tally.next_content = (own.tally.next_content + 1) % len(st.contents)
        if st.available[own.tally.next_content] > 0:
            outlook_of(st, outlook, own.tally.next_content)
    else:
        needed = st.tally.asked * scarcity(len(holders))
        for holder in holders:
            outlook.congestion.servers[holder.server].needed += needed
    return safest(st, outlook, holders)


@outlined
def safest(st: State, outlook: Outlook, holders: Any) -> Any:
    """The replica of one of these."""
    if len(holders) == 1:
        return np.int64(holders[0].replica)
    best: Any = NOBODY
    least = np.inf
    for holder in holders:
        s = holder.server
        cost = log_risk(st, outlook.congestion, s) if st.tally.large else _summed(st, outlook, s)
        if cost < least:
            best, least = np.int64(holder.replica), cost
    return best


@inlined
def risk_of(st: State, outlook: Outlook, s: int) -> Any:
    """The losses to expect if a stream of `s` is taken for one service."""
    if st.tally.large > 0:
        return math.exp(log_risk(st, outlook.congestion, s))
    return _summed(st, outlook, s)


@inlined
def _summed(st: State, outlook: Outlook, s: int) -> Any:
    total = 0.0
    for r in row_of(st, s):
        c = content_of(st, r)
        if c >= 0:
            total += outlook.contents[c].stake * scarcity(st.available[c])
    return total * scarcity(st.free[s])
