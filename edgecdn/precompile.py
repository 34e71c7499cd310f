"""`python -m edgecdn.precompile` fills the cache of compiled code, for an image or a test run."""

from concurrent.futures import ProcessPoolExecutor

from cdn_core.engine import Engine
from cdn_core.scenario.file import load_scenario
from edgecdn.studies.predicting import predict
from edgecdn.studies.simulating import simulate


def _for_the_cluster() -> None:
    Engine.load_code()
    predict(load_scenario("demo", {"policy.placement": "optimal"}))


def _for_the_simulator() -> None:
    simulate("demo", warmup=0, duration=1)


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        for done in [pool.submit(_for_the_cluster), pool.submit(_for_the_simulator)]:
            done.result()
