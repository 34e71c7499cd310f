"""Eviction by a user's rule, which is a function that scores a content.

The replicas on a few open servers are scored, and the one with the lowest score is evicted.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from cdn_core.compiled.bundle import address_of
from cdn_core.compiled.jit import outlined
from cdn_core.compiled.pointers import call, code_address
from cdn_core.engine.holders import available_of
from cdn_core.engine.memory import Memory, shared, single
from cdn_core.engine.policy_modules import PolicyModule
from cdn_core.engine.slots import content_of
from cdn_core.engine.state import State
from cdn_core.errors import InputError
from cdn_core.policies import custom_loader
from cdn_core.policies.lowest_score import lowest_on, server_with_lowest
from cdn_core.policies.recommended.demand_forecast import DemandForecast, forecast
from cdn_core.scenario.policy import Policy


class Candidate(NamedTuple):
    """What a rule is told about a content that could be evicted from an open server."""

    replicas: float
    available: float
    in_service: float
    losses: float
    rate: float
    """The content's requests per mean service time, as estimated from those seen so far."""


class CustomScore(Memory):
    demand = shared(DemandForecast)
    candidate = single(**dict.fromkeys(Candidate._fields, np.float64))
    rule = single(code=np.int64, memory=np.int64, score=np.float64)


def target(st: State, own: CustomScore, c: int) -> Any:
    return server_with_lowest(st, own, c, _score)


def victim(st: State, own: CustomScore, s: int) -> Any:
    return lowest_on(st, own, s, _score)[0]


@outlined
def _score(st: State, own: CustomScore, r: int) -> Any:
    if st.fault.happened:
        return np.inf
    c, candidate = content_of(st, r), own.candidate
    content = st.contents[c]
    candidate.replicas, candidate.in_service = content.replicas, content.in_service
    candidate.available, candidate.losses = available_of(st, c, len(st.servers)), content.losses
    candidate.rate = forecast(own.demand, c)[0] * own.demand.traffic.load
    call(own.rule.code, st, own.rule.memory, 0)
    return own.rule.score


def load(module: PolicyModule, st: State, policy: Policy) -> PolicyModule:
    """Compile the rule that the policy names, and return the module with a way to report its
    faults.
    """
    file, _, name = (policy.rule or "").rpartition(":")
    if not file:
        raise InputError(f'policy.rule: expected "file.py:function", not {policy.rule!r}')
    rule, own = custom_loader.load_file(file, "policy.rule").get(name), module.memory
    assert isinstance(own, CustomScore)
    if not callable(rule):
        raise InputError(f"policy.rule: {file} defines no function {name!r}")
    with custom_loader.compiling("policy.rule", name):
        own.rule.code = code_address(_guarded(rule), st, own, answers=False, foreign=True)
    own.rule.memory = address_of(own)

    def failure() -> str | None:
        if not st.fault.happened or st.fault.hook != custom_loader.RULE:
            return None
        given = Candidate(*own.candidate.tolist())
        again = functools.partial(rule, Candidate(*map(np.float64, given)))
        what = (
            custom_loader.describe_error(file, again)
            if st.fault.raised
            else "returned no number (NaN)"
        )
        return f"policy.rule: {name} {what} for {given}"

    return module._replace(failure=failure)


@functools.cache
def _guarded(rule: Any) -> Any:
    """Wrap a user's rule so that an exception or a score of NaN is recorded as a fault."""

    def guarded(st: State, own: CustomScore, unused: int) -> None:
        candidate, own.rule.score = own.candidate, np.inf
        given = Candidate(
            candidate.replicas,
            candidate.available,
            candidate.in_service,
            candidate.losses,
            candidate.rate,
        )
        try:
            own.rule.score = custom_loader.or_else(rule(given), math.nan)
        except Exception:
            custom_loader.record_fault(st, custom_loader.RULE, 0, 0, True)
        if math.isnan(own.rule.score):
            custom_loader.record_fault(st, custom_loader.RULE, 0, 0, False)

    return guarded
