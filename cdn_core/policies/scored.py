"""Eviction by a user's rule: a function that scores a content. The lowest score goes."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from cdn_core.compiled.bundle import address_of
from cdn_core.compiled.jit import outlined
from cdn_core.compiled.pointers import call, code_address
from cdn_core.engine.holders import available_of
from cdn_core.engine.memory import Memory, shared, single
from cdn_core.engine.parts import PolicyModule
from cdn_core.engine.slots import content_of
from cdn_core.engine.state import State
from cdn_core.errors import InputError
from cdn_core.policies import users
from cdn_core.policies.demand import Demand, forecast
from cdn_core.policies.lowest import lowest_on, server_with_lowest
from cdn_core.scenario.policy import Policy


class Candidate(NamedTuple):
    """A content that could be evicted from an open server."""

    replicas: float
    available: float
    in_service: float
    losses: float
    rate: float
    """Its requests per mean service time, as estimated from those seen."""


class Scored(Memory):
    demand = shared(Demand)
    facts = single(**dict.fromkeys(Candidate._fields, np.float64))
    rule = single(code=np.int64, memory=np.int64, score=np.float64)


def target(st: State, own: Scored, c: int) -> Any:
    return server_with_lowest(st, own, c, _score)


def victim(st: State, own: Scored, s: int) -> Any:
    return lowest_on(st, own, s, _score)[0]


@outlined
def _score(st: State, own: Scored, r: int) -> Any:
    if st.fault.happened:
        return np.inf
    c, facts = content_of(st, r), own.facts
    content = st.contents[c]
    facts.replicas, facts.in_service = content.replicas, content.in_service
    facts.available, facts.losses = available_of(st, c, len(st.servers)), content.losses
    facts.rate = forecast(own.demand, c)[0] * own.demand.tally.load
    call(own.rule.code, st, own.rule.memory, 0)
    return own.rule.score


def load(part: PolicyModule, st: State, policy: Policy) -> PolicyModule:
    """Compile the rule that the policy names."""
    file, _, name = (policy.rule or "").rpartition(":")
    if not file:
        raise InputError(f'policy.rule: expected "file.py:function", not {policy.rule!r}')
    rule, own = users.load_file(file, "policy.rule").get(name), part.memory
    assert isinstance(own, Scored)
    if not callable(rule):
        raise InputError(f"policy.rule: {file} defines no function {name!r}")
    with users.compiling("policy.rule", name):
        own.rule.code = code_address(_guarded(rule), st, own, answers=False, foreign=True)
    own.rule.memory = address_of(own)

    def failure() -> str | None:
        if not st.fault.happened or st.fault.hook != users.RULE:
            return None
        given = Candidate(*own.facts.tolist())
        again = functools.partial(rule, Candidate(*map(np.float64, given)))
        what = users.describe_error(file, again) if st.fault.raised else "returned no number (NaN)"
        return f"policy.rule: {name} {what} for {given}"

    return part._replace(failure=failure)


@functools.cache
def _guarded(rule: Any) -> Any:
    def guarded(st: State, own: Scored, unused: int) -> None:
        facts, own.rule.score = own.facts, np.inf
        given = Candidate(
            facts.replicas, facts.available, facts.in_service, facts.losses, facts.rate
        )
        try:
            own.rule.score = users.or_else(rule(given), math.nan)
        except Exception:
            users.blame(st, users.RULE, 0, 0, True)
        if math.isnan(own.rule.score):
            users.blame(st, users.RULE, 0, 0, False)

    return guarded
