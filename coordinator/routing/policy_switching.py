"""The policy in force: changing it without stalling viewers, and replacing one that fails."""

import asyncio
import functools
import logging
import threading
from concurrent.futures import Future

from cdn_core.engine import Engine, PolicyModule
from cdn_core.errors import InputError
from cdn_core.policies.assembly import adopt, assemble
from cdn_core.policies.precompilation import load_code
from cdn_core.scenario.policy import KEPT_ON_SWITCH, Policy
from cdn_core.scenario.schema import Scenario
from coordinator.state.changes import Snapshot

log = logging.getLogger(__name__)

load_once = functools.lru_cache(maxsize=64)(load_code)


async def load_aside(policy: Policy) -> None:
    """Compile a policy in a daemon thread, since asyncio's threads would delay the exit."""
    loaded = Future[None]()

    def load() -> None:
        try:
            loaded.set_result(load_once(policy))
        except Exception as error:
            loaded.set_exception(error)

    loaded.set_running_or_notify_cancel()
    threading.Thread(target=load, daemon=True).start()
    await asyncio.wrap_future(loaded)


class PolicySwitch:
    def __init__(self, scenario: Scenario, engine: Engine, saved: Snapshot) -> None:
        """This may compile, so it belongs in a thread."""
        self.configured = scenario.policy
        # A policy set over HTTP outlives a restart, but not an edit of the scenario's own.
        is_current = saved.configured_policy == self.configured
        self.chosen = saved.policy if saved.policy and is_current else self.configured
        """The operator's choice. A fallback leaves it, so that a restart tries the mended file."""
        self.failure: str | None = None
        self._engine, self.scenario = engine, scenario
        self.scenario = self._scenario_with(self.chosen)
        adopt(engine, self.chosen, self._assemble(self.chosen))

    async def choose(self, policy: Policy) -> None:
        await self._switch_to(policy)
        self.chosen, self.failure = policy, None

    async def fall_back(self) -> None:
        """If the engine reports a failure, keep the replicas where they are and route plainly."""
        if failure := self._engine.failure:
            log.error("the policy failed, and a static one takes over", extra={"why": failure})
            self.failure, lasting = failure, self.chosen.model_dump(include=set(KEPT_ON_SWITCH))
            await self._switch_to(Policy(**lasting, eviction="none", virtual_losses=False))

    async def _switch_to(self, policy: Policy) -> None:
        # The scenario is checked anew, which takes long if its zones have many networks.
        scenario = await asyncio.to_thread(self._scenario_with, policy)
        adopt(self._engine, policy, await asyncio.to_thread(self._assemble, policy))
        self.scenario = scenario

    def _assemble(self, policy: Policy) -> list[PolicyModule]:
        if policy.file or policy.rule:
            load_code(policy)  # The file may have been edited since it was last loaded.
        else:
            load_once(policy)
        return assemble(self._engine.state, policy)

    def _scenario_with(self, policy: Policy) -> Scenario:
        """A rule or a file is code, so only the scenario file may name one."""
        for key in ("rule", "file"):
            if getattr(policy, key) not in (None, getattr(self.configured, key)):
                raise InputError(f"policy.{key} can only be set in the coordinator's scenario")
        return Scenario.model_validate({**dict(self.scenario), "policy": policy})
