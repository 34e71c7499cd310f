import numpy as np

from cdn_core.engine import NOBODY, Engine
from cdn_core.scenario.policy import Policy


def engine_with(inventories, contents=None, slots=None, seed=0, **policy):
    slots = slots or max(map(len, inventories))
    contents = contents or max(map(max, inventories)) + 1
    engine = Engine(contents, slots, Policy(**policy), np.random.default_rng(seed))
    engine.join(padded(inventories, engine.slots))
    return engine


def padded(inventories, slots):
    return np.array([[*row] + [NOBODY] * (slots - len(row)) for row in inventories], np.int64)


def set_lrl_order(engine, order):
    lost_at = np.empty(len(order), np.int64)
    lost_at[order] = np.arange(len(order))
    engine.restore_losses(lost_at, np.zeros_like(lost_at))
