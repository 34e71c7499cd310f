"""Plan, simulate and run an edge-assisted CDN.

The names in `__all__` are the whole public Python interface. They load on first use, so that the
command line starts without NumPy.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cdn_core.errors import InputError
    from cdn_core.scenario.file import load_scenario
    from cdn_core.scenario.schema import Scenario
    from cdn_core.traces.reading import read_trace
    from edgecdn.paper.reproducing import reproduce
    from edgecdn.planner.planning import plan
    from edgecdn.studies.comparing import compare
    from edgecdn.studies.predicting import predict
    from edgecdn.studies.simulating import simulate
    from edgecdn.studies.sizing import size

__all__ = [
    "InputError",
    "Scenario",
    "compare",
    "load_scenario",
    "plan",
    "predict",
    "read_trace",
    "reproduce",
    "simulate",
    "size",
]

_MODULES = {
    "InputError": "cdn_core.errors",
    "Scenario": "cdn_core.scenario.schema",
    "compare": "edgecdn.studies.comparing",
    "load_scenario": "cdn_core.scenario.file",
    "plan": "edgecdn.planner.planning",
    "predict": "edgecdn.studies.predicting",
    "read_trace": "cdn_core.traces.reading",
    "reproduce": "edgecdn.paper.reproducing",
    "simulate": "edgecdn.studies.simulating",
    "size": "edgecdn.studies.sizing",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'edgecdn' has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return __all__
