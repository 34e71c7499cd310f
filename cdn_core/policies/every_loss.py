"""Admission: every loss earns its content one more replica, as in the paper.

With `policy.damping`, that share of the losses is picked at random and earns none.
"""

import numpy as np

from cdn_core.engine.accessors import chance
from cdn_core.engine.memory import Memory, single
from cdn_core.engine.state import State
from cdn_core.scenario.policy import Policy


class EveryLoss(Memory):
    settings = single(damping=np.float64)


def start(st: State, own: EveryLoss, policy: Policy) -> None:
    own.settings.damping = policy.damping


def admit(st: State, own: EveryLoss, c: int) -> bool:
    return bool(own.settings.damping == 0 or chance(st) >= own.settings.damping)
