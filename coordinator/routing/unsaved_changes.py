"""The changes that Redis lacks. A save's cost depends on these, and not on the state's size."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from cdn_core import clock
from cdn_core.engine import Engine
from coordinator.catalog.catalog import Catalog, Entry
from coordinator.routing.fleet import RemoteServer
from coordinator.routing.policy_checkpoint import PolicyCheckpoint
from coordinator.state.changes import Changes, Snapshot
from coordinator.state.pages import read_once
from coordinator.state.pins import Pins

_ITEMS_PER_SAVE = 5000
"""A full rewrite is spread over saves of so many items. Larger saves would delay viewers."""
_ITEMS_PER_SERVER = 5
"""The command that clears a server's replicas counts as this many items."""
_ITEMS_PER_VERSION = 5
_CHECKPOINT_SECONDS, _FEW_ROWS = 1.0, 500
"""While requests keep changing the same few rows of the checkpoint, they are saved this seldom."""
_REMEMBER_SECONDS = 600
"""How long an absent server's class and inventory are kept, to be put back if it returns."""


@dataclass
class _Rewrite:
    """A server's inventory that is being written anew. Each save names only its own share of it."""

    server: str
    unwritten: NDArray[np.int32]
    changed: set[int] = field(default_factory=set)
    """The contents that have come or gone since, and that are saved as changes instead."""


class UnsavedChanges:
    def __init__(self, engine: Engine, catalog: Catalog) -> None:
        self.touched: set[int] = set()
        """The contents that may have been asked for, or had a virtual loss, since the last save."""
        self.classes: dict[str, str] = {}
        """Each server's class by its name, including the servers that have left lately."""
        self.checkpoint = PolicyCheckpoint(engine, catalog)
        self.pins = Pins()
        self._engine, self._catalog = engine, catalog
        self._absent_since: dict[str, float] = {}
        self._recorded: set[RemoteServer] = set()
        self._to_rewrite: dict[RemoteServer, None] = {}
        self._rewrite: _Rewrite | None = None
        self._replicas: dict[str, dict[str, bool]] = {}
        self._new_classes: dict[str, str] = {}
        self._unwritten: NDArray[np.int32] = np.zeros(0, np.int32)
        self._retired: list[str] = []
        self._has_saved = False
        """Until the first save, Redis still has the catalog that was loaded from it."""
        self._saved_up_to, self._checkpoint_due = 0, 0.0
        self._checkpoint_rows: set[int] = set()

    def restore(self, saved: Snapshot) -> None:
        """Take up the servers' classes and the pins, and give the engine back the saved losses."""
        engine, number_of = self._engine, self._catalog.number_of
        self.classes.update(saved.classes)
        self.pins.restore(saved.pins)
        self._absent_since = dict.fromkeys(self.classes, clock.monotonic())
        lost_at, losses = engine.column("lost_at"), engine.column("losses")
        for name, stamp in read_once(saved.lrl):
            if (number := number_of(name)) is None:
                self._retired.append(name)
            else:
                lost_at[number] = stamp
        for name, count in read_once(saved.losses):
            if (number := number_of(name)) is not None:
                losses[number] = count
        self._saved_up_to = engine.last_loss = max(int(lost_at.max()), 0)

    def arrive(self, server: RemoteServer) -> None:
        self._absent_since.pop(server.name, None)
        self.classes[server.name] = self._new_classes[server.name] = server.seat.server_class

    def depart(self, server: RemoteServer) -> None:
        self._absent_since[server.name] = clock.monotonic()
        self._recorded.discard(server)
        self._to_rewrite.pop(server, None)

    def record(self, server: RemoteServer) -> None:
        """Save this server's present inventory from now on, in place of the one it had before."""
        self._recorded.add(server)
        self._to_rewrite[server] = None

    def note(self, server: RemoteServer, entry: Entry, *, is_stored: bool) -> None:
        self._replicas.setdefault(server.name, {})[entry.content.id] = is_stored
        if self._rewrite and self._rewrite.server == server.name:
            self._rewrite.changed.add(entry.number)
        self._catalog.note_replicas([entry])

    def start_over(self) -> None:
        """Write everything again, because Redis may have lost any of it."""
        self._unwritten = self._catalog.numbers()
        self.checkpoint.start_over(clear=self._has_saved)
        if self._has_saved:
            self._catalog.start_over()
        self.pins.start_over()
        self._to_rewrite = dict.fromkeys(self._recorded)
        self._new_classes = dict(self.classes)

    def take_changes(self) -> Changes:
        changes = Changes(classes=self._new_classes, forgotten=self._forget_absentees())
        self._new_classes = {}
        changes.retired = self._retired[-_ITEMS_PER_SAVE:]
        del self._retired[-_ITEMS_PER_SAVE:]
        self._checkpoint_rows |= self.touched
        is_due = clock.monotonic() > self._checkpoint_due or len(self._checkpoint_rows) > _FEW_ROWS
        if is_due or not (self.touched and self._has_saved):
            self.checkpoint.add_changes(changes, self._checkpoint_rows)
            self._checkpoint_rows = set()
            self._checkpoint_due = clock.monotonic() + _CHECKPOINT_SECONDS
        self._take_losses(changes)
        self._take_replicas(changes)
        self.pins.add_changes(changes.pins)
        self._catalog.add_changes(changes, _ITEMS_PER_SAVE // _ITEMS_PER_VERSION)
        self._has_saved = True
        return changes

    def everything(self) -> Snapshot:
        """Return the whole state for the next catalog's region. Another thread may call this."""
        numbers, column = self._catalog.numbers(), self._engine.column
        names = [self._catalog.id_of(number) for number in numbers.tolist()]
        saved = Snapshot(
            lrl=dict(zip(names, column("lost_at")[numbers].tolist(), strict=True)),
            losses=dict(zip(names, column("losses")[numbers].tolist(), strict=True)),
            classes=self.classes.copy(),
            pins=self.pins.everything(),
        )
        self.checkpoint.copy_into(saved)
        return saved

    def _take_losses(self, changes: Changes) -> None:
        lost_at, losses = self._engine.column("lost_at"), self._engine.column("losses")
        touched = np.fromiter(self.touched, np.int64, len(self.touched))
        owed, self._unwritten = np.split(self._unwritten, [_ITEMS_PER_SAVE])
        contents = np.concatenate([touched[lost_at[touched] > self._saved_up_to], owed])
        self.touched.clear()
        self._saved_up_to = self._engine.last_loss
        contents = contents[[self._catalog.is_in_use(c) for c in contents.tolist()]]
        names = [self._catalog.id_of(c) for c in contents.tolist()]
        changes.lrl = dict(zip(names, lost_at[contents].tolist(), strict=True))
        changes.losses = dict(zip(names, losses[contents].tolist(), strict=True))

    def _take_replicas(self, changes: Changes) -> None:
        left = _ITEMS_PER_SAVE
        while left > 0 and self._replicas:
            name, pending = self._replicas.popitem()
            taken = [pending.popitem() for _ in range(min(left, len(pending)))]
            changes.replicas[name] = dict(taken)
            left -= len(taken)
            if pending:
                self._replicas[name] = pending
        while left > 0 and (rewrite := self._rewrite or self._begin_rewrite(changes)):
            left -= _ITEMS_PER_SERVER
            share, rewrite.unwritten = np.split(rewrite.unwritten, [max(left, 0)])
            held = (c for c in share.tolist() if c not in rewrite.changed)
            names = dict.fromkeys(map(self._catalog.id_of, held), True)
            changes.replicas.setdefault(rewrite.server, {}).update(names)
            left -= len(share)
            self._rewrite = rewrite if len(rewrite.unwritten) else None

    def _begin_rewrite(self, changes: Changes) -> _Rewrite | None:
        if not self._to_rewrite:
            return None
        server, _ = self._to_rewrite.popitem()
        changes.cleared.append(server.name)
        changes.replicas.pop(server.name, None)
        return _Rewrite(server.name, np.array(self._engine.inventory(server.id), np.int32))

    def _forget_absentees(self) -> list[str]:
        forgotten, horizon = list[str](), clock.monotonic() - _REMEMBER_SECONDS
        for name, since in self._absent_since.items():
            if since > horizon or len(forgotten) * _ITEMS_PER_SERVER >= _ITEMS_PER_SAVE:
                break
            forgotten.append(name)
        for name in forgotten:
            del self._absent_since[name], self.classes[name]
            self._new_classes.pop(name, None)
            self._replicas.pop(name, None)
        if self._rewrite and self._rewrite.server in forgotten:
            self._rewrite = None
        return forgotten
