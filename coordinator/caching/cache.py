"""An origin's editions coming and going: learning one, withdrawing one, and purging."""

import logging

from cdn_core import clock
from cdn_core.protocol.editions import Edition, News, Purge
from cdn_core.protocol.messages import Vouch
from coordinator.caching.open_entries import OpenEntries, OpenEntry
from coordinator.routing.books import Books
from coordinator.routing.moves import Mover

log = logging.getLogger(__name__)


class Cache:
    """It does no I/O. Nothing that it has withdrawn is ever routed again: a new edition has a new
    version, and an edge that returns with another is told to drop it."""

    def __init__(self, books: Books, entries: OpenEntries, mover: Mover) -> None:
        self.entries = entries
        self.last_withdrawn_use = clock.monotonic()
        """No ticket for a withdrawn edition was issued later, here or by an earlier leader."""
        self._books, self._mover = books, mover

    def learn(self, name: str, edition: Edition, checked_at: float) -> OpenEntry:
        entries = self.entries
        if (entry := entries.get(name)) is None:
            if entries.is_full:
                self.remove(entries.least_wanted())
        elif entry.checked_at > checked_at and not entry.is_outdated:
            return entry
        elif entry.version == edition.version and not entry.is_outdated:
            edition.digest = entry.edition.digest
            entries.revise(entry, edition, checked_at)
            return entry
        else:
            self._withdraw(entry)
        largest = self._books.engine.largest_storage
        if self._books.roster.is_sized and 0 < largest < edition.size:
            log.warning("too large for any edge", extra={"path": name.partition("?")[0]})
        return entries.add(name, edition, checked_at)

    def remove(self, entry: OpenEntry) -> None:
        if self.entries.is_current(entry):
            self._withdraw(entry)
            self.entries.remove(entry)

    def covered_by(self, purge: Purge) -> list[OpenEntry]:
        names = filter(purge.covers, self.entries.by_id)
        return [entry for name in names if (entry := self.entries.get(name))]

    def hear(self, news: News) -> None:
        self._books.counters.origin_bytes += news.origin_bytes
        for report in news.reports:
            entry = self.entries.get(report.id)
            if entry is None or entry.version != report.version or entry.is_outdated:
                continue
            if report.digest is None or entry.edition.digest not in ("", report.digest):
                entry.is_outdated = True
                self._withdraw(entry)
            elif not entry.edition.digest:
                self._vouch(entry, report.digest)

    def _vouch(self, entry: OpenEntry, digest: str) -> None:
        digested = entry.edition.model_copy(update={"digest": digest})
        self.entries.revise(entry, digested, entry.checked_at)
        for number in self._books.engine.awaiting(entry.number):
            server = self._books.roster.servers[number]
            server.node.outbox.post(Vouch(server=server.index, content=entry.content))

    def _withdraw(self, entry: OpenEntry) -> None:
        self.last_withdrawn_use = max(self.last_withdrawn_use, entry.routed_at)
        self._mover.withdraw(entry)
        self.entries.note(entry)
