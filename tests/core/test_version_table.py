"""The table of an origin's contents, which keeps most of its entries packed."""

import hashlib
import random

import numpy as np
import pytest

from cdn_core import clock
from cdn_core.engine import Engine
from cdn_core.protocol.data_center_link import Purge, StoredResponse
from cdn_core.protocol.packed_headers import pack
from coordinator.catalog import entry_cache
from coordinator.catalog.sizes import Sizes
from coordinator.catalog.version_table import VersionTable
from coordinator.state.changes import Changes
from coordinator.state.pages import Pages

HOT = 8


@pytest.fixture(autouse=True)
def few_hot_entries(monkeypatch):
    monkeypatch.setattr(entry_cache, "hot_entries", lambda capacity: HOT)


def response_for(key, **changes):
    digest = hashlib.sha256(key.encode()).hexdigest()
    head = pack([("content-type", "text/css"), ("etag", f'"{digest[:12]}"')])
    usual = {"version": digest[:24], "size": 99, "digest": digest, "head": head}
    return StoredResponse(**usual | {"age": 0.5, "lifetime": 60} | changes)


class Table(VersionTable):
    """A table with the little that a catalog does around it. A replica is only a claim here."""

    def __init__(self, capacity, saved=None):
        self.engine = Engine(np.ones(capacity), np.random.default_rng(0), is_sized=True)
        super().__init__(self.engine, capacity, "v", Sizes(self.engine, True), saved or {})

    def ask(self, key, *, is_stored=False):
        if (entry := self.by_id.get(key)) is None:
            if self.is_full:
                self.drop(self.least_wanted())
            entry = self.add(key, response_for(key), 1.0)
        if is_stored:
            self.engine.column("claims")[entry.number] = 1
            self.note_replicas(entry)
        return self.use(entry, 0)

    def drop(self, entry):
        self.engine.column("claims")[entry.number] = 0
        self.remove(entry)

    def cool(self):
        for number in range(5 * HOT):
            self.ask(f"filler/{number}")

    def changes(self, most=1000):
        self.add_changes(changes := Changes(), most)
        return changes.contents


def test_an_entry_is_the_same_object_for_as_long_as_anything_refers_to_it():
    table = Table(100)
    entry = table.ask("kept")
    table.cool()
    assert table.by_id["kept"] is table.at(entry.number) is entry
    assert len(table._entries.objects) <= HOT + 1


@pytest.mark.parametrize(
    "odd", [{}, {"version": "7G1", "digest": "", "grace": 2.5}, {"version": "AB", "digest": "é"}]
)
def test_what_was_assigned_to_an_entry_outlasts_its_object(odd):
    table, key, response = Table(100), "é ü?x=1", response_for("other", **odd)
    entry = table.add(key, response_for(key, **odd), 1.0)
    assigned = {"is_outdated": True, "age": 7, "routed_at": 3.25, "checked_at": 9.5}
    assigned |= {"response": response, "packed_headers": pack([("a", "b")])}
    for name, value in assigned.items():
        setattr(entry, name, value)
    spelled, number = entry.spelled, entry.number
    del entry
    table.cool()
    assert key not in table._entries.objects
    assert table.routable_number(key, response.version) is None
    entry = table.by_id[key]
    assert {name: getattr(entry, name) for name in assigned} == assigned
    assert (entry.spelled, entry.number, entry.content.type) == (spelled, number, "text/css")


def test_the_table_agrees_with_a_dictionary_through_any_changes():
    table, known, chance = Table(50), {}, random.Random(1)
    keys = [
        f"{a}/{b}{query}" for a in "abé" for b in range(8) for query in ("", "?x", "?x#gzip", "?y?")
    ]
    for step in range(2000):
        key, action = chance.choice(keys), chance.random()
        if action < 0.6 and (key in known or not table.is_full):
            known[key] = response_for(f"{key} {step}")
            table.add(key, known[key], 1.0)
        elif action < 0.8 and key in known:
            table.remove(table.by_id[key])
            del known[key]
        else:
            purge = Purge(ids=[f"/{key}", "%C3%A9/3"], prefixes=[key[: step % 5]] * (step % 2))
            covered = [entry.content.id for entry in table.covered_by(purge)]
            assert sorted(covered) == sorted(filter(purge.covers, known))
        assert (key in table.by_id, len(table.by_id)) == (key in known, len(known))
    assert {key: entry.response for key, entry in table.by_id.items()} == known
    assert all(table.routable_number(k, r.version) is not None for k, r in known.items())


@pytest.mark.parametrize("count", [3, 40])
def test_a_purge_outdates_at_once_and_spares_what_comes_while_it_is_carried_out(count):
    table = Table(100)
    for key in ["other", *(f"a/{number}" for number in range(count))]:
        held = table.ask(key)
    covered = table.covered_by(Purge(prefixes=["a/"]))
    covered.outdate()
    assert held.is_outdated
    assert [key for key, entry in table.by_id.items() if not entry.is_outdated] == ["other"]
    table.add("a/0", response_for("a new version"), 2.0)
    table.remove(table.by_id["a/1"])
    table.ask("in the place of a/1")
    assert len(covered) == count
    assert [entry.content.id for entry in covered] == [f"a/{n}" for n in range(2, count)]


@pytest.mark.parametrize("is_crawl_stored", [False, True])
def test_a_crawl_displaces_neither_stored_nor_repeated_contents(is_crawl_stored):
    table = Table(200)
    wanted = [f"stored/{n}" for n in range(180)] + [f"repeated/{n}" for n in range(15)]
    for key in wanted * 2:
        table.ask(key, is_stored=key.startswith("stored"))
    for number in range(1000):
        table.ask(f"crawl/{number}", is_stored=is_crawl_stored)
    assert set(wanted) <= set(table.by_id)


def test_a_crawl_takes_a_hundredth_of_a_table_in_which_everything_is_stored():
    table = Table(200)
    for number in range(200):
        table.ask(f"stored/{number}", is_stored=True)
    for number in range(1000):
        table.ask(f"crawl/{number}")
    assert sum(key.startswith("stored") for key in table.by_id) == 198


def test_a_content_that_returns_during_a_crawl_is_then_kept():
    table = Table(200)
    for number in range(1000):
        table.ask(f"stored/{number}" if number < 198 else f"crawl/{number}", is_stored=number < 198)
        if number in (300, 310):
            assert "returning" not in table.by_id
            table.ask("returning")
    assert "returning" in table.by_id


def test_a_content_that_was_repeated_long_ago_gives_way(monkeypatch):
    table = Table(200)
    table.ask("old")
    table.ask("old")
    later = clock.monotonic() + 7200
    monkeypatch.setattr(clock, "monotonic", lambda: later)
    for number in range(200):
        table.ask(f"new/{number}")
    assert "old" not in table.by_id


def test_redis_gets_the_stored_entries_and_another_table_takes_them_up():
    table = Table(100)
    for number in range(30):
        table.ask(f"file/{number}", is_stored=number < 20)
    saved = table.changes().written
    assert saved.keys() == {f"file/{number}" for number in range(20)}
    table.drop(table.by_id["file/0"])
    table.start_over()
    first, second = table.changes(12), table.changes(12)
    assert (first.clears, first.dropped) == (True, ["file/0"])
    del saved["file/0"]
    assert first.written | second.written == saved
    pages, foreign = Pages(), saved["file/1"].replace('"v"', '"w"')
    for page in (saved, saved, {"damaged": "{", "foreign": foreign}):
        pages.add(page)
    again = Table(100, pages)
    assert {key: each.response for key, each in again.by_id.items()} == {
        key: response_for(key) for key in saved
    }
    assert sorted(again.changes().dropped) == ["damaged", "foreign"]
    assert set(again.engine.column("size")[:19]) == {99}
