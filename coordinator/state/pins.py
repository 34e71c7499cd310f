"""The pins: the contents that must be stored, each with its numbers of replicas.

A pin names no server and no version, so it stays true while holders and versions come and go.
"""

from collections.abc import Mapping

from pydantic import BaseModel, ConfigDict, ValidationError

from cdn_core.errors import InputError
from coordinator.state.changes import TableChanges

FORMAT = 2
"""Format 1 had no zones, and is read as it is."""
MAX_PINS = 20_000
"""A new leader writes all the pins in one transaction, which this keeps to a few megabytes."""


class Pin(BaseModel):
    model_config = ConfigDict(frozen=True)

    format: int = FORMAT
    spelled: str
    """The path and the query with which the content is looked up."""
    replicas: int = 0
    """The replicas for the whole region. There are none if the content is pinned only in zones."""
    zones: dict[str, int] = {}
    """The replicas within each zone in which the content is pinned, by the zone's name."""
    bytes_per_second: int
    """The rate at which missing replicas are copied."""

    def replicas_in(self, zone: str) -> int:
        """An empty name stands for the whole region, here and in `with_replicas`."""
        return self.zones.get(zone, 0) if zone else self.replicas

    def with_replicas(self, zone: str, replicas: int) -> "Pin | None":
        """This pin with another number of replicas in one zone, or None if that leaves none."""
        counts = {"": self.replicas, **self.zones, zone: replicas}
        changes = {"format": FORMAT, "replicas": counts.pop("")}
        zones = {name: count for name, count in counts.items() if count}
        pin = self.model_copy(update={**changes, "zones": zones})
        return pin if pin.replicas or pin.zones else None


class Pins:
    def __init__(self) -> None:
        self.by_id: dict[str, Pin] = {}
        self._unsaved: set[str] = set()
        self._must_clear = False

    def restore(self, saved: Mapping[str, str]) -> None:
        """Raises InputError for a pin that this version cannot read."""
        for content_id, text in saved.items():
            try:
                pin = Pin.model_validate_json(text)
            except ValidationError:
                pin = None
            if pin is None or pin.format not in (1, FORMAT):
                raise InputError("a pin in Redis is damaged, or needs a later edgecdn")
            self.by_id[content_id] = pin

    def put(self, content_id: str, pin: Pin | None) -> None:
        """Add or replace a pin, or remove it with None."""
        if pin is None:
            self.by_id.pop(content_id, None)
        else:
            self.by_id[content_id] = pin
        self._unsaved.add(content_id)

    def start_over(self) -> None:
        self._must_clear, self._unsaved = True, set(self.by_id)

    def add_changes(self, changes: TableChanges) -> None:
        changes.clears, self._must_clear = self._must_clear, False
        for content_id in self._unsaved:
            if pin := self.by_id.get(content_id):
                changes.written[content_id] = pin.model_dump_json()
            else:
                changes.dropped.append(content_id)
        self._unsaved = set()

    def everything(self) -> dict[str, str]:
        return {name: pin.model_dump_json() for name, pin in self.by_id.copy().items()}
