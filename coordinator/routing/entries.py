"""The catalog, with what routing needs of each content worked out in advance."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from cdn_core.protocol.contents import Content
from cdn_core.scenario.schema import Scenario
from cdn_core.web.replies import content_path
from cdn_core.workload.demand import Demand
from coordinator.state.store import Changes


@dataclass(eq=False, slots=True)
class Entry:
    number: int
    content: Content
    size: int
    version: str
    label: str
    """What a viewer's ticket says in place of the version."""
    target: str
    service_ms: float
    """The mean, for all of it."""
    is_outdated: bool = field(default=False, kw_only=True)
    """An origin has another edition by now."""


class Entries:
    """A closed catalog: it has every content from the start, and each is always fresh."""

    is_open = False

    def __init__(self, scenario: Scenario, demand: Demand, contents: Sequence[Content]) -> None:
        self.mean_service_ms = mean_ms = demand.service_seconds(scenario) * 1000
        by_size = scenario.cluster.fleet is not None or scenario.traffic.service == "size"
        per_byte, fixed = (mean_ms / demand.mean_size, 0.0) if by_size else (0.0, mean_ms)
        if not scenario.is_paced:
            per_byte = fixed = 0.0
        self.by_number: list[Entry] = []
        self._by_path: dict[bytes, Entry] = {}
        for i, c in enumerate(contents):
            path, version, service_ms = content_path(c.id), c.version, fixed + per_byte * c.size
            entry = Entry(i, c, c.size, version, version, f"{path}?ticket=", service_ms)
            self.by_number.append(self._by_path.setdefault(path.encode(), entry))
        self.by_id = {entry.content.id: entry for entry in self.by_number}

    def at(self, target: bytes) -> Entry | None:
        """For a path as edgecdn itself spells it, if it can be routed at once."""
        return self._by_path.get(target)

    def id_of(self, number: int) -> str:
        return self.by_number[number].content.id

    def is_current(self, entry: Entry) -> bool:
        """Otherwise its number may be another content's by now."""
        return self.by_id.get(entry.content.id) is entry

    def note(self, entry: Entry) -> None:
        """It has gained or lost a replica, or a copy."""

    def add_changes(self, changes: Changes, most: int) -> None:
        """What Redis has to know of the catalog itself."""

    def start_over(self) -> None:
        """Redis may lack anything."""
