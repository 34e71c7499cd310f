"""A region's state as a whole, and the changes to it that one save writes."""

from dataclasses import dataclass, field

from cdn_core.scenario.policy import Policy
from coordinator.state.counters import Counters


@dataclass
class Snapshot:
    """All but the inventories, which are read only for a server that returns without its own."""

    policy: Policy | None = None
    configured_policy: Policy | None = None
    counters: Counters = field(default_factory=Counters)
    lrl: dict[str, int] = field(default_factory=dict)
    losses: dict[str, int] = field(default_factory=dict)
    classes: dict[str, str] = field(default_factory=dict)
    contents: dict[str, str] = field(default_factory=dict)
    catalog_version: str | None = None
    checkpoint: str = ""
    checkpoint_rows: dict[str, str] = field(default_factory=dict)


@dataclass
class Changes:
    policies: dict[str, Policy] = field(default_factory=dict)
    counters: Counters | None = None
    lrl: dict[str, int] = field(default_factory=dict)
    losses: dict[str, int] = field(default_factory=dict)
    retired: list[str] = field(default_factory=list)
    """Contents that have left the catalog."""
    classes: dict[str, str] = field(default_factory=dict)
    forgotten: list[str] = field(default_factory=list)
    """Servers that have been away for too long."""
    cleared: list[str] = field(default_factory=list)
    """Servers whose replicas are removed before `replicas` is applied."""
    replicas: dict[str, dict[str, bool]] = field(default_factory=dict)
    """By server and content: whether it is stored now."""
    clears_contents: bool = False
    dropped_contents: list[str] = field(default_factory=list)
    contents: dict[str, str] = field(default_factory=dict)
    """Applied after those two."""
    clears_checkpoint: bool = False
    dropped_rows: list[str] = field(default_factory=list)
    checkpoint: str = ""
    checkpoint_rows: dict[str, str] = field(default_factory=dict)
