"""A region's state as a whole, and the changes to it that one save writes."""

from dataclasses import dataclass, field

from cdn_core.scenario.policy import Policy
from coordinator.state.counters import Counters
from coordinator.state.pages import Pages


@dataclass
class Snapshot:
    """The saved state. An inventory is read apart, and only if its server returns without it.

    The tables that have a row for each content can be read only once, with `read_once`.
    """

    policy: Policy | None = None
    configured_policy: Policy | None = None
    counters: Counters = field(default_factory=Counters)
    lrl: dict[str, int] | Pages[int] = field(default_factory=dict)
    losses: dict[str, int] | Pages[int] = field(default_factory=dict)
    classes: dict[str, str] = field(default_factory=dict)
    contents: dict[str, str] | Pages[str] = field(default_factory=dict)
    catalog_version: str | None = None
    checkpoint: str = ""
    checkpoint_rows: dict[str, str] | Pages[str] = field(default_factory=dict)
    slices: dict[str, str] | Pages[str] = field(default_factory=dict)
    pins: dict[str, str] = field(default_factory=dict)


@dataclass
class TableChanges:
    """The changes to one hash, which are applied in this order."""

    clears: bool = False
    dropped: list[str] = field(default_factory=list)
    written: dict[str, str] = field(default_factory=dict)


@dataclass
class Changes:
    policies: dict[str, Policy] = field(default_factory=dict)
    counters: Counters | None = None
    zone_counts: dict[str, tuple[int, int]] = field(default_factory=dict)
    """Each changed count of `Counters.by_zone`, with what has been taken back from it."""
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
    """Whether each changed replica is stored now, by server and content."""
    contents: TableChanges = field(default_factory=TableChanges)
    slices: TableChanges = field(default_factory=TableChanges)
    pins: TableChanges = field(default_factory=TableChanges)
    clears_checkpoint: bool = False
    dropped_rows: list[str] = field(default_factory=list)
    checkpoint: str = ""
    checkpoint_rows: dict[str, str] = field(default_factory=dict)
