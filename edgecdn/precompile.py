"""Filling the cache of compiled code, so that a container or a test run starts without compiling.

Run it as `python -m edgecdn.precompile`. It compiles the policies and the studies in two processes.
"""

from concurrent.futures import ProcessPoolExecutor

import numpy as np

from cdn_core.model.belady import BeladyCache
from cdn_core.model.placements import place
from cdn_core.policies.precompilation import built_in_policies, load_code
from cdn_core.scenario.file import load_scenario
from cdn_core.workload.demand import load_demand
from edgecdn.simulator.origin_meter import count_all, idle_meter
from edgecdn.studies.predicting import predict
from edgecdn.studies.simulating import simulate


def _for_the_policies() -> None:
    load_code(*built_in_policies())


def _for_the_studies() -> None:
    simulate("demo", warmup=0, duration=1)
    predict(load_scenario("demo", {"policy.placement": "optimal"}))
    fleet = load_scenario("mixed", {"catalog.contents": 10, "policy.placement": "optimal"})
    place(fleet, load_demand(fleet))
    BeladyCache(np.zeros(1, np.uint32), 1).missed(np.ones(1), 1)
    count_all(idle_meter(), np.zeros(0))


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        for done in [pool.submit(_for_the_policies), pool.submit(_for_the_studies)]:
            done.result()
