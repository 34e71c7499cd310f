"""What a policy has learnt is stored under a digest of its layout, which must not drift."""

from typing import get_args

import numpy as np
import pytest

from cdn_core.engine.checkpoint import Checkpoint
from cdn_core.engine.memory import memory_in
from cdn_core.engine.policy_modules import PolicyModule
from cdn_core.policies.recommended import demand_forecast
from cdn_core.policies.registry import modules_of
from cdn_core.scenario.policy import Eviction, Matching, Policy
from tests.engine.building import engine_with

# The digest, the bytes that belong to no content, and the bytes of a row, as 5bc7632 saved them.
# A change here drops what every running cluster has learnt.
PRESET = "4d024e0a34853d61", 2936, 72
RISK_MATCHING = "7c945630773022a1", 2904, 72
CUSTOM_RULE = "a552d081218e67e0", 2848, 72
NOTHING = "", 0, 0


def layout_of(modules):
    checkpoint = Checkpoint(modules)
    return checkpoint.format, len(checkpoint.rest()), checkpoint.rows(np.arange(0)).shape[1]


def uncompiled_modules(policy):
    """The policy's memories without its code, which would take seconds to compile for `custom`."""
    memories = {}

    def create(kind):
        for other in kind.shares():
            create(other)
        if kind not in memories:
            memories[kind] = kind(memories)

    for definitions in modules_of(policy):
        create(memory_in(definitions))
    for memory in memories.values():
        memory.fit(engine_with([[0]], eviction="none").state)
    return [PolicyModule(memory, {}, None, None, None) for memory in memories.values()]


@pytest.mark.parametrize("eviction", get_args(Eviction))
def test_every_built_in_policy_keeps_the_layout_that_was_released(eviction):
    for matching in get_args(Matching):
        if eviction == "value":
            released = PRESET
        elif matching == "risk":
            released = RISK_MATCHING
        else:
            released = CUSTOM_RULE if eviction == "custom" else NOTHING
        policy = Policy(eviction=eviction, matching=matching, rule="unread.py:rule")
        assert layout_of(uncompiled_modules(policy)) == released, matching


def test_the_running_preset_has_the_layout_that_was_released():
    assert layout_of(engine_with([[0]], preset="recommended").modules) == PRESET


def test_a_field_that_is_renamed_without_its_saved_name_changes_the_digest(monkeypatch):
    monkeypatch.delitem(demand_forecast.DemandForecast.SAVED_NAMES, "bucket_window")
    assert layout_of(engine_with([[0]], preset="recommended").modules)[0] != PRESET[0]
