"""`python -m edgecdn.precompile` fills the cache of compiled code, for an image or a test run."""

from cdn_core.engine import Engine
from cdn_core.scenario import Scenario
from cdn_core.workload.demand import load_demand
from cdn_core.workload.stream import RequestStream

if __name__ == "__main__":
    Engine.load_code()
    next(RequestStream(Scenario(), load_demand(Scenario()), servers=1))
