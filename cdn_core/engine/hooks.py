"""The questions that the engine asks a policy, and the events that it tells it of.

A policy is made of parts. A part defines any of these as a function `name(st, own, x)`, where `own`
is its memory. The last part that defines a question answers it, and all parts hear of an event.
"""

from typing import Any

from cdn_core.compiled.jit import inlined
from cdn_core.compiled.pointers import call
from cdn_core.engine.state import LISTENERS, State

QUESTIONS = (
    "choose",  # (c) Which available replica serves this request, or NOBODY? Unasked: any.
    "admit",  # (c) It was lost. Should it get one more replica?
    "target",  # (c) On which server, or NOBODY?
    "victim",  # (s) Which replica goes next, to make room?
)
EVENTS = (
    "on_request",  # (c) Before anything is decided.
    "on_hit",  # (r) It serves the request, and its stream is taken.
    "on_loss",  # (c) A real or a virtual one.
    "on_served",  # (r) A service has ended, and its stream is free.
    "on_stored",  # (r)
    "on_dropped",  # (r) It is about to go.
    "on_available",  # (c) A watched content has an available holder again.
)
NAMES = QUESTIONS + EVENTS
CHOOSE, ADMIT, TARGET, VICTIM = range(len(QUESTIONS))
ON_REQUEST, ON_HIT, ON_LOSS, ON_SERVED, ON_STORED, ON_DROPPED, ON_AVAILABLE = range(4, len(NAMES))


@inlined
def is_hooked(st: State, hook: int) -> bool:
    return bool(st.hooks[hook * LISTENERS].code != 0)


@inlined
def ask(st: State, question: int, x: int) -> Any:
    hook = st.hooks[question * LISTENERS]
    return call(hook.code, st, hook.memory, x)


@inlined
def tell(st: State, event: int, x: int) -> None:
    i = event * LISTENERS
    while st.hooks[i].code != 0:
        call(st.hooks[i].code, st, st.hooks[i].memory, x)
        i += 1
