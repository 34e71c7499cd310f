"""Turning a `[policy]` table into compiled modules that the engine can call."""

import sys
from collections.abc import Sequence
from functools import partial

from cdn_core.compiled.pointers import code_address
from cdn_core.engine import Engine
from cdn_core.engine.hooks import BUILT_IN_NAMES, QUESTIONS
from cdn_core.engine.memory import Memory, memory_in
from cdn_core.engine.policy_modules import PolicyModule
from cdn_core.engine.state import BLIND, ISOLATED, NEAR_FIRST, NEAREST, ORIGIN, PEER, THROUGH, State
from cdn_core.policies import custom_loader
from cdn_core.policies.registry import Definitions, modules_of
from cdn_core.scenario.policy import Policy

_SOURCES = {"origin": ORIGIN, "peer": PEER, "through": THROUGH}
_ZONINGS = {"near-first": NEAR_FIRST, "nearest": NEAREST, "isolated": ISOLATED, "blind": BLIND}


def adopt(engine: Engine, policy: Policy, modules: Sequence[PolicyModule] | None = None) -> None:
    """Switch the engine to `policy`, which starts with an empty memory. Replicas stay where they
    are.

    `modules` may be what `assemble` returned for this policy, and then nothing is compiled here.
    """
    engine.plug_in(modules or assemble(engine.state, policy))
    engine.state.config.copy_source = _SOURCES[policy.copy_source]
    engine.state.config.zoning = _ZONINGS[policy.zoning]


def assemble(st: State, policy: Policy) -> list[PolicyModule]:
    """Compile the modules of `policy`, or load them from the cache, and give each an empty memory.

    This leaves the engine's state unchanged, so another thread may do it while the engine runs.
    """
    file = custom_loader.load_file(policy.file) if policy.file else {}
    wanted = _with_dependencies(modules_of(policy, file))
    memories: dict[type[Memory], Memory] = {}
    modules = []
    for number, (definitions, is_shared) in enumerate(wanted):
        kind = memory_in(definitions)
        own = memories[kind] = memories.get(kind) or kind(memories)
        later = [name for each, shared in wanted[number + 1 :] if not shared for name in each]
        unasked = QUESTIONS if is_shared else [name for name in QUESTIONS if name in later]
        hooks = {
            name: code_address(definitions[name], st, own, answers=name in QUESTIONS)
            for name in BUILT_IN_NAMES
            if name in definitions and name not in unasked
        }
        start, joined = (definitions.get(name, _nothing) for name in ("start", "joined"))
        forget = partial(definitions["forget"], st, own) if "forget" in definitions else own.clear
        module = PolicyModule(
            own, hooks, partial(start, st, own, policy), partial(joined, st, own), forget
        )
        modules.append(definitions["load"](module, st, policy) if "load" in definitions else module)
    if policy.file:
        modules.append(custom_loader.module_of(policy.file, st))
    return modules


def _with_dependencies(chosen: list[Definitions]) -> list[tuple[Definitions, bool]]:
    """Put before each module the modules whose memory it shares, and flag those as shared.

    A module that is only shared hears of events, but answers no question. A module that occurs
    twice hears each event once.
    """
    ordered: list[tuple[Definitions, bool]] = []

    def add(definitions: Definitions, is_shared: bool) -> None:
        for kind in memory_in(definitions).shares():
            if not any(each["__name__"] == kind.__module__ for each, _ in ordered):
                add(vars(sys.modules[kind.__module__]), True)
        if any(each["__name__"] == definitions["__name__"] for each, _ in ordered):
            heard = set(BUILT_IN_NAMES) - set(QUESTIONS) | {"start", "joined"}
            definitions = {name: each for name, each in definitions.items() if name not in heard}
        ordered.append((definitions, is_shared))

    for definitions in chosen:
        add(definitions, False)
    return ordered


def _nothing(*arguments: object) -> None:
    pass
