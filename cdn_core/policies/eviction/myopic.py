"""The myopic rule, which keeps the most recently requested contents available.

A content is copied as soon as a request leaves it with no available holder. The victim is a replica
whose content has another available holder, or else a replica of the least recently requested
content.
"""

from typing import Any

import numpy as np

from cdn_core.compiled.jit import inlined
from cdn_core.engine.holders import available_of, is_available
from cdn_core.engine.memory import Memory, per_content, single
from cdn_core.engine.moves import replicate
from cdn_core.engine.slots import content_of
from cdn_core.engine.state import ORIGIN, PEER, State
from cdn_core.policies.lowest_score import lowest_on, server_with_lowest
from cdn_core.scenario.policy import Policy

_SPARE_FIRST = 2.0**50
"""This exceeds any request's sequence number, so subtracting it puts spare replicas first."""


class Myopic(Memory):
    asked_at = per_content(np.int64)
    clock = single(requests=np.int64)


def start(st: State, own: Myopic, policy: Policy) -> None:
    own.asked_at[:] = st.contents["lost_at"] - st.counters.last_loss


def on_request(st: State, own: Myopic, c: int) -> None:
    own.clock.requests += 1
    own.asked_at[c] = own.clock.requests


def on_hit(st: State, own: Myopic, r: int) -> None:
    if not is_available(st, content_of(st, r)):
        # There is no miss to pass through, so the copy has to come from somewhere else.
        replicate(st, content_of(st, r), ORIGIN if st.config.copy_source == ORIGIN else PEER)


@inlined
def _score(st: State, own: Myopic, r: int) -> Any:
    c = content_of(st, r)
    return own.asked_at[c] - _SPARE_FIRST * (available_of(st, c, 2) > 1)


def target(st: State, own: Myopic, c: int) -> Any:
    return server_with_lowest(st, own, c, _score)


def victim(st: State, own: Myopic, s: int) -> Any:
    return lowest_on(st, own, s, _score)[0]
