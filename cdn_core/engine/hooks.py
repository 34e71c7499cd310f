"""The questions that the engine asks a policy, and the events that it tells the policy of.

A policy is a list of modules. A module defines any of these hooks as a function `name(st, own, x)`,
where `own` is the module's memory and `x` is a content (c), a server (s) or a replica (r). The last
module that defines a question answers it, and every module hears of an event.
"""

from typing import Any

from cdn_core.compiled.jit import inlined
from cdn_core.compiled.pointers import call
from cdn_core.engine.state import LISTENERS, State

QUESTIONS = (
    "choose",  # (c) Which available replica serves this request? Without it, a random one does.
    "admit",  # (c) Should this content, which was just lost, get one more replica?
    "target",  # (c) Which server gets the new replica? NOBODY calls the copy off.
    "victim",  # (s) Which replica is evicted next to make room? NOBODY means a random one.
)
EVENTS = (
    "on_request",  # (c) A request has come, and nothing is decided yet.
    "on_hit",  # (r) The replica serves the request, and its server's stream is taken.
    "on_loss",  # (c) The content has had a real or a virtual loss.
    "on_served",  # (r) A service of the replica has ended, and its stream is free.
    "on_stored",  # (r) The replica has arrived, or was there when the policy was adopted.
    "on_dropped",  # (r) The replica is about to be removed.
    "on_available",  # (c) A watched content has an available holder again.
)
NAMES = QUESTIONS + EVENTS
"""The hooks that any policy may define, including a user's."""
BUILT_IN_NAMES = (*NAMES, "replicate_after_loss")
"""A built-in module that begins its own copies defines `replicate_after_loss(st, own, c)` instead
of `admit`. The engine calls it only if no module answers `admit`."""
CHOOSE, ADMIT, TARGET, VICTIM = range(len(QUESTIONS))
ON_REQUEST, ON_HIT, ON_LOSS, ON_SERVED, ON_STORED, ON_DROPPED, ON_AVAILABLE = range(4, len(NAMES))
REPLICATE_AFTER_LOSS = len(NAMES)


@inlined
def is_hooked(st: State, hook: int) -> bool:
    return bool(st.hooks[hook * LISTENERS].code != 0)


@inlined
def ask(st: State, question: int, x: int) -> Any:
    """Return the policy's answer to a question. Some module must define it."""
    hook = st.hooks[question * LISTENERS]
    return call(hook.code, st, hook.memory, x)


@inlined
def tell(st: State, event: int, x: int) -> None:
    """Call every module that defines this event, in order."""
    i = event * LISTENERS
    while st.hooks[i].code != 0:
        call(st.hooks[i].code, st, st.hooks[i].memory, x)
        i += 1
