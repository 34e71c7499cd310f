"""The catalog, with what routing needs of each content worked out in advance."""

from collections.abc import Sequence
from typing import NamedTuple

from cdn_core.protocol.contents import Content
from cdn_core.scenario.schema import Scenario
from cdn_core.web.replies import content_path
from cdn_core.workload.demand import Demand


class Entry(NamedTuple):
    number: int
    content: Content
    size: int
    version: str
    target: str
    service_ms: float
    """The mean, for all of it."""


class Entries:
    def __init__(self, scenario: Scenario, demand: Demand, contents: Sequence[Content]) -> None:
        self.mean_service_ms = mean_ms = demand.service_seconds(scenario) * 1000
        by_size = scenario.cluster.fleet is not None or scenario.traffic.service == "size"
        per_byte, fixed = (mean_ms / demand.mean_size, 0.0) if by_size else (0.0, mean_ms)
        if not scenario.is_paced:
            per_byte = fixed = 0.0
        paths = [content_path(content.id) for content in contents]
        self.by_number = [
            Entry(i, c, c.size, c.version, f"{paths[i]}?ticket=", fixed + per_byte * c.size)
            for i, c in enumerate(contents)
        ]
        self.by_id = {entry.content.id: entry for entry in self.by_number}
        self.by_path = {paths[entry.number].encode(): entry for entry in self.by_number}

    def id_of(self, number: int) -> str:
        return self.by_number[number].content.id
