"""A policy as numbers that compiled code can test."""

from typing import Any

import numpy as np

from cdn_core.policy import Policy

STATIC, RANDOM, LRL, LFL = range(4)
EVICTIONS = {"none": STATIC, "random": RANDOM, "lrl": LRL, "lfl": LFL}

RULES = np.dtype(
    [
        ("eviction", np.int64),
        ("virtual_losses", np.bool_),
        ("lfl_time_constant", np.float64),
    ],
    align=True,
)


def encode(policy: Policy, rules: Any) -> None:
    rules.eviction = EVICTIONS[policy.eviction]
    rules.virtual_losses = policy.virtual_losses and rules.eviction != STATIC
    rules.lfl_time_constant = policy.lfl_time_constant
