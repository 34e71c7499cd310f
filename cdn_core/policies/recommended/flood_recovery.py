"""Noticing that a flood has ended, and forgetting the congestion that it taught.

The preset counts time in requests, and a flood packs very many requests into a few seconds. Its
full servers would therefore be remembered through hours of ordinary traffic, in which no replica
would seem to save anything.

Ordinary traffic rises and falls over many rounds. A flood has ended if the busy streams fall
abruptly, by far more than chance explains. The load, the congestion and the prices are then
measured afresh. What is known of each content's demand stays.
"""

import math

import numpy as np

from cdn_core.compiled.jit import outlined
from cdn_core.engine.memory import Memory, shared, single
from cdn_core.engine.state import State
from cdn_core.policies.recommended.congestion import forget_congestion
from cdn_core.policies.recommended.copy_budget import forget_price
from cdn_core.policies.recommended.demand_forecast import forget_load
from cdn_core.policies.recommended.value_rule import ValueRule

RECENT_ROUNDS = 4
"""The busy streams are compared with their mean over this many rounds. More notice a flood that
ends slowly, and may mistake nightfall for the end of one."""
CALM_SHARE = 0.25
"""They must fall below this share of the mean. More notices a flood on top of heavy traffic, and
forgets congestion that is still real."""
LEAST_FALL = 4.5
"""Their square root must also fall by this much, which is 9 standard deviations of a Poisson count.
Less notices the floods of fleets with under 20 streams, with false alarms."""


class FloodRecovery(Memory):
    rule = shared(ValueRule)
    recent = single(requests=np.int64, mean_busy=np.float64)


def on_request(st: State, own: FloodRecovery, c: int) -> None:
    recent, busy = own.recent, st.counters.busy_streams
    if recent.requests == 0:
        # A restored checkpoint may have been saved during a flood.
        recent.mean_busy = own.rule.values.demand.traffic.mean_busy
    if (
        busy < CALM_SHARE * recent.mean_busy
        and math.sqrt(recent.mean_busy) - math.sqrt(busy) > LEAST_FALL
    ):
        _start_afresh(st, own.rule)
        recent.requests = 0
    recent.requests = min(recent.requests + 1, RECENT_ROUNDS * max(st.counters.streams, 1))
    recent.mean_busy += (busy - recent.mean_busy) / recent.requests


@outlined
def _start_afresh(st: State, rule: ValueRule) -> None:
    forget_load(st, rule.values.demand)
    forget_congestion(st, rule.values.congestion)
    forget_price(rule.budget)
    for i in range(len(rule.thresholds)):
        rule.thresholds[i] = 0.0
    for s in range(len(st.servers)):
        rule.placement.prices[s] = 0.0
    for c in range(len(st.contents)):
        rule.values.contents[c].stale_at = 0
