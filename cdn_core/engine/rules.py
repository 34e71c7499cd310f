"""A policy as numbers that compiled code can test."""

from typing import Any, get_args

import numpy as np

from cdn_core.scenario.policy import Eviction, Matching, Policy

STATIC, RANDOM, LRL, LFL, LRU, LFU, MYOPIC, VALUE, CUSTOM = range(len(get_args(Eviction)))
UNIFORM, SCARCITY, RISK, HASHING = range(len(get_args(Matching)))

RULES = np.dtype(
    [
        ("eviction", np.int64),
        ("matching", np.int64),
        ("damping", np.float64),
        ("lfl_time_constant", np.float64),
        ("copy_budget", np.float64),
        ("custom_rule", np.int64),  # The address of its compiled code.
        ("virtual_at_request", np.bool_),
        ("virtual_at_end", np.bool_),
        ("peer_copies", np.bool_),
        ("random_slot", np.bool_),
        ("eviction_counters", np.bool_),
        ("restricted_victim", np.bool_),
        # What the engine has to keep up for this policy.
        ("keeps_queue", np.bool_),
        ("keeps_idlers", np.bool_),
        ("keeps_estimates", np.bool_),
        ("follows_hits", np.bool_),
    ],
    align=True,
)


def encode(policy: Policy, rules: Any) -> None:
    eviction = rules.eviction = get_args(Eviction).index(policy.eviction)
    rules.matching = get_args(Matching).index(policy.matching)
    rules.damping = policy.damping
    rules.lfl_time_constant = policy.lfl_time_constant
    rules.copy_budget = policy.copy_budget
    is_papers = eviction in (RANDOM, LRL, LFL)
    virtual = policy.virtual_losses and (is_papers or eviction == CUSTOM)
    rules.virtual_at_request = virtual and policy.virtual_test == "request"
    rules.virtual_at_end = virtual and policy.virtual_test == "end"
    rules.peer_copies = policy.copy_source == "peer"
    rules.random_slot = policy.random_slot
    rules.eviction_counters = policy.eviction_counters and eviction == RANDOM
    rules.restricted_victim = policy.restricted_victim and eviction == LRL
    rules.keeps_queue = is_papers or virtual
    rules.keeps_idlers = eviction != STATIC and (not is_papers or policy.coordinator_free)
    rules.keeps_estimates = eviction in (VALUE, CUSTOM) or rules.matching == RISK
    rules.follows_hits = eviction in (LRU, LFU, MYOPIC, VALUE)
