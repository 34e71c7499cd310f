"""After any sequence of events, the engine's counters match a recount from a plain model."""

import re
from collections import Counter
from pathlib import Path
from typing import get_args
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from cdn_core.engine import NOBODY, ORIGIN, THROUGH, Engine, Inventories, entry_points
from cdn_core.engine.state import EVERYWHERE, OPEN, ROOMY
from cdn_core.policies import adopt, virtual
from cdn_core.policies.precompilation import built_in_policies, load_code
from cdn_core.policies.structures.victim_heap import VictimHeap
from cdn_core.scenario.cluster import Cluster
from cdn_core.scenario.policy import Eviction, Matching, Policy, Zoning
from tests.engine.building import engine_with, serve

ASKED, CONTENTS = 7, 40
"""The rest of the catalog is never asked for, but lets a server be large."""
SIZES = {False: [1] * CONTENTS, True: [10, 25, 40, 15, 90, 30, 20] + [1] * (CONTENTS - ASKED)}
contents = st.integers(0, ASKED - 1)
ZONES = Cluster(zones=[{"name": "a"}, {"name": "b"}, {"name": "own", "exclusive": True}])
EXCLUSIVE = 3
zones = st.integers(0, EXCLUSIVE)
policies = st.builds(
    Policy,
    eviction=st.sampled_from([rule for rule in get_args(Eviction) if rule != "custom"]),
    matching=st.sampled_from(get_args(Matching)),
    zoning=st.sampled_from(get_args(Zoning)),
    virtual_losses=st.booleans(),
    virtual_test=st.sampled_from(["request", "end"]),
    copy_source=st.sampled_from(["origin", "peer", "through"]),
    damping=st.sampled_from([0, 0.5]),
    copy_budget=st.just(1),
    random_slot=st.booleans(),
    coordinator_free=st.booleans(),
    eviction_counters=st.booleans(),
    restricted_victim=st.booleans(),
)


def setup_module():
    load_code(*built_in_policies())


def test_loading_the_code_calls_every_entry_point(monkeypatch):
    """One that is left out is compiled at its first use, which stalls a leader for seconds."""
    source = Path(entry_points.__file__).read_text()
    spies = {
        name: Mock(wraps=getattr(entry_points, name)) for name in re.findall(r"\ndef (\w+)", source)
    }
    for name, spy in spies.items():
        monkeypatch.setattr(entry_points, name, spy)
    load_code(*built_in_policies())
    assert [name for name, spy in spies.items() if not spy.called] == []


def listed_holders(engine, content):
    state, span = engine.state, engine.state.spans[content]
    holders = state.holders[span.first : span.end]
    replicas = state.replicas[holders["replica"]]
    assert replicas["link"].tolist() == list(range(span.first, span.end))
    assert (replicas["content"] == content).all()
    assert (replicas["server"] == holders["server"]).all()
    return sorted(holders["server"].tolist())


def marked_holders(engine, content):
    state, span = engine.state, engine.state.spans[content]
    bits = np.unpackbits(state.open_bits.view(np.uint8), bitorder="little")[span.first : span.end]
    return sorted(state.holders["server"][span.first : span.end][bits == 1].tolist())


class Recount(RuleBasedStateMachine):
    @initialize(
        is_sized=st.booleans(), has_zones=st.booleans(), policy=policies, seed=st.integers(0, 99)
    )
    def start(self, is_sized, has_zones, policy, seed):
        self.sizes, self.unit = SIZES[is_sized], 28 if is_sized else 1
        rng, cluster = np.random.default_rng(seed), ZONES if has_zones else None
        self.engine = Engine(self.sizes, rng, is_sized=is_sized, cluster=cluster)
        self.has_zones, self.zone_of = has_zones, {}
        self.change_policy(policy)
        self.stored, self.serving, self.shapes, self.moving, self.now = {}, {}, {}, set(), 0.0
        self.losses, self.pins = Counter(), set()

    @rule(
        rows=st.lists(st.lists(contents, unique=True), min_size=1, max_size=4),
        units=st.integers(1, 4),
        streams=st.sampled_from([1, 1, 2, 3]),
        zone=zones,
    )
    def join(self, rows, units, streams, zone):
        storage, zone = units * self.unit, zone * self.has_zones
        rows = [
            [c for i, c in enumerate(row) if self.size(row[: i + 1]) <= storage] for row in rows
        ]
        servers = self.engine.join(storage, streams, Inventories.of(rows), zones=zone)
        for server, row in zip(servers, rows, strict=True):
            assert server not in self.stored
            self.stored[server], self.serving[server] = set(row), []
            self.shapes[server], self.zone_of[server] = (storage, streams), zone
        self.begin(self.engine.collect())

    @precondition(lambda self: self.stored)
    @rule(data=st.data())
    def leave(self, data):
        server = data.draw(st.sampled_from(sorted(self.stored)))
        self.engine.leave(server, self.serving.pop(server))
        del self.stored[server]
        self.moving = {move for move in self.moving if move[0] != server}
        self.pins = {pin for pin in self.pins if pin[0] != server}

    @rule(wanted=st.lists(contents, min_size=1, max_size=8), zone=zones, data=st.data())
    def request(self, wanted, zone, data):
        zone *= self.has_zones
        busy = [s for s, streams in self.serving.items() if streams and self.may_send(s, zone)]
        lead = data.draw(st.just(NOBODY) | st.sampled_from([NOBODY, *busy]))
        for content in wanted:
            self.now += 0.1
            destination = self.zone_of.get(lead, zone)
            nearest = self.nearest(self.available(content), destination)
            assert nearest == {*self.engine.zones.nearest(self.available(content), destination)}
            server, moves = self.engine.request(content, self.now, zone=zone, lead=lead)
            through = [move for move in moves if move.is_through]
            assert all(self.may_send(move.server, destination) for move in through)
            if content in self.stored.get(lead, ()):
                assert (server, through) == (lead, [])
            elif server == NOBODY:
                assert not nearest
                assert [move.source for move in through] in ([], [THROUGH])
                self.losses[content] += 1
            elif through:
                assert [(move.server, move.source >= 0) for move in through] == [(server, True)]
                assert through[0].source in nearest
            else:
                assert server in nearest
                self.serving[server].append(content)
            self.begin(moves, lead)

    @rule(content=contents, zone=zones)
    def take_lead(self, content, zone):
        zone *= self.has_zones
        lead = self.engine.take_lead(content, zone)
        assert lead in {NOBODY, *self.nearest(filter(self.is_open, self.stored), zone)}
        if lead != NOBODY:
            self.serving[lead].append(content)

    @precondition(lambda self: self.stored)
    @rule(data=st.data(), content=contents)
    def place(self, data, content):
        server = data.draw(st.sampled_from(sorted(self.stored)))
        peers = self.nearest(self.available(content), self.zone_of[server])
        source = data.draw(st.sampled_from([ORIGIN, *sorted(peers)]))
        staying = {c for s, c in self.moving | self.pins if s == server}
        is_new = content not in self.stored[server] | staying
        moves = self.engine.place(server, content, source)
        assert len(moves) == (is_new and self.size([*staying, content]) <= self.shapes[server][0])
        self.begin(moves)

    @precondition(lambda self: self.moving or any(self.stored.values()))
    @rule(data=st.data(), is_pinned=st.sampled_from([True, True, False]))
    def pin(self, data, is_pinned):
        held = {(s, c) for s, row in self.stored.items() for c in row}
        replica = data.draw(st.sampled_from(sorted(held | self.moving)))
        self.engine.pin(*replica, is_pinned)
        (self.pins.add if is_pinned else self.pins.discard)(replica)

    @precondition(lambda self: any(self.serving.values()))
    @rule(data=st.data())
    def release(self, data):
        server = data.draw(st.sampled_from([s for s, busy in self.serving.items() if busy]))
        self.begin(self.engine.release(server, self.serving[server].pop(0), self.now))

    @precondition(lambda self: self.moving)
    @rule(data=st.data(), arrived=st.booleans())
    def end_move(self, data, arrived):
        server, content = data.draw(st.sampled_from(sorted(self.moving)))
        self.moving.remove((server, content))
        assert self.engine.end_move(server, content, arrived=arrived)
        assert not self.engine.end_move(server, content, arrived=True)
        if arrived:
            self.stored[server].add(content)
        else:
            self.pins.discard((server, content))
        self.begin(self.engine.collect())

    @precondition(lambda self: self.stored)
    @rule(data=st.data(), content=contents)
    def lose_a_file(self, data, content):
        server = data.draw(st.sampled_from(sorted(self.stored)))
        assert self.engine.drop(server, content) == (content in self.stored[server])
        if content in self.stored[server]:
            self.stored[server].remove(content)
            self.pins.discard((server, content))

    @rule(policy=policies)
    def change_policy(self, policy):
        self.zoning = policy.zoning
        adopt(self.engine, policy)

    def begin(self, moves, lead=NOBODY):
        for server, victims, content, source, is_through in moves:
            assert content not in self.stored[server]
            assert (server, content) not in self.moving
            for victim in victims:
                assert (server, victim) not in self.pins
                self.stored[server].remove(victim)
            if is_through and server != lead:
                self.serving[server].append(content)
            if source >= 0:
                assert source in self.available(content)
                assert self.may_send(source, self.zone_of[server])
                self.serving[source].append(None)
            self.moving.add((server, content))

    def size(self, held):
        return sum(self.sizes[c] for c in held)

    def is_open(self, server):
        return len(self.serving[server]) < self.shapes[server][1]

    def available(self, content):
        return {s for s, held in self.stored.items() if content in held and self.is_open(s)}

    def may_send(self, server, zone):
        has_servers = any(self.zone_of[s] == zone for s in self.stored)
        is_isolated = self.zoning == "isolated" and zone and has_servers
        return self.zone_of[server] == zone or not (
            is_isolated or self.zone_of[server] == EXCLUSIVE
        )

    def nearest(self, servers, zone):
        allowed = {s for s in servers if self.may_send(s, zone)}
        local = {s for s in allowed if self.zone_of[s] == zone}
        return local if local and self.zoning != "blind" else allowed

    @invariant()
    def zones_match(self):
        state = self.engine.state
        assert state.scope.kind == EVERYWHERE
        for zone, record in enumerate(state.zones if state.config.is_zoned else ()):
            members = [s for s in self.stored if self.zone_of[s] == zone]
            roomy = [s for s in members if self.engine.room(s) >= state.config.typical_size]
            assert record.servers == len(members)
            for which, wanted in ((OPEN, filter(self.is_open, members)), (ROOMY, roomy)):
                listed = state.listed[record.first :, which][: state.list_lengths[zone, which]]
                assert sorted(listed) == sorted(wanted)

    @invariant()
    def contents_match(self):
        engine, state, available = self.engine, self.engine.state, self.engine.available()
        in_service = Counter(c for busy in self.serving.values() for c in busy)
        queues = [
            module.memory for module in engine.modules if isinstance(module.memory, VictimHeap)
        ]
        assert state.counters.watched == state.watched.sum()
        for c, record in enumerate(state.contents[:ASKED]):
            holders = {s for s, held in self.stored.items() if c in held}
            targets = {s for s, content in self.moving if content == c}
            marked = {s for s in holders if self.is_open(s) and state.servers[s].is_small}
            marked = marked if state.config.marks_open else set()
            assert listed_holders(engine, c) == sorted(holders)
            assert marked_holders(engine, c) == sorted(marked)
            assert state.available[c] == len(marked)
            assert (record.replicas, record.incoming) == (len(holders), len(targets))
            assert record.streams == sum(self.shapes[s][1] for s in holders | targets)
            assert (available[c], record.in_service) == (len(self.available(c)), in_service[c])
            assert record.losses == self.losses[c]
            assert {*engine.pinning(c)} == {s for s, pinned in self.pins if pinned == c}
            is_useful = any((s, c) not in self.pins for s in self.available(c))
            # With zones, a copy may wait for a holder while one that may not send it is open.
            assert not (state.watched[c] and is_useful) or self.has_zones
            assert all(queue.is_queued[c] or state.watched[c] for queue in queues)
            assert 0 <= virtual.report(engine, c).probability <= 1

    @invariant()
    def servers_match(self):
        engine, state = self.engine, self.engine.state
        is_open = {s for s in self.stored if self.is_open(s)}
        assert (engine.servers, engine.busy) == (len(self.stored), len(self.stored) - len(is_open))
        assert (state.counters.moves_under_way, state.counters.busy_streams) == (
            len(self.moving),
            sum(map(len, self.serving.values())),
        )
        assert not state.config.lists_open or sorted(
            state.open[: state.counters.open_servers]
        ) == sorted(is_open)
        assert engine.storage == sum(self.shapes[s][0] for s in self.stored)
        assert engine.streams == sum(self.shapes[s][1] for s in self.stored)
        assert engine.replicas == sum(map(len, self.stored.values()))
        assert engine.losses == self.losses.total()
        roomy = set()
        for server, held in self.stored.items():
            promised = held | {c for s, c in self.moving if s == server}
            assert sorted(engine.inventory(server)) == sorted(held)
            assert sorted(engine.inventory(server, incoming=True)) == sorted(promised)
            assert engine.room(server) == self.shapes[server][0] - self.size(promised) >= 0
            assert engine.pinned_bytes(server) == self.size(c for s, c in self.pins if s == server)
            assert engine.busy_streams(server) == len(self.serving[server])
            assert engine.busy_streams(server) <= self.shapes[server][1]
            if engine.room(server) >= state.config.typical_size:
                roomy.add(server)
        assert set(state.roomy[: state.counters.roomy_servers].tolist()) == roomy


TestRecount = Recount.TestCase
TestRecount.settings = settings(max_examples=160, stateful_step_count=50, deadline=None)


@pytest.mark.parametrize(("slots", "eviction"), [(2, "random"), (900, "lru"), (900, "s3-fifo")])
def test_the_books_stay_right_while_the_pools_grow(slots, eviction):
    rng = np.random.default_rng(1)
    engine = engine_with(
        [[]] * 6, contents=3000, slots=slots, eviction=eviction, virtual_losses=False
    )
    pools = engine.state.holders, engine.state.replicas
    for step in range(6000):
        content = int(rng.integers(3000))
        taken = [engine.request(content, step)[0] for _ in range(engine.available(content, 1)[0])]
        serve(engine, content, step)
        for server in taken:
            engine.release(server, content, step)
    assert slots == 2 or (
        engine.state.holders is not pools[0] and engine.state.replicas is not pools[1]
    )
    held = [set(engine.inventory(s)) for s in range(6)]
    assert list(map(len, held)) == [slots] * 6
    for c in range(engine.contents):
        assert listed_holders(engine, c) == [s for s in range(6) if c in held[s]]


def test_memory_follows_the_replicas_that_exist():
    engine = engine_with([[]] * 1000, sizes=[1000] * 100_000, slots=10**12, eviction="lru")
    assert len(engine.state.replicas) < 100 * 1000


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda engine: engine.request(2, 0), "no content 2"),
        (lambda engine: engine.request(-1, 0), "no content -1"),
        (lambda engine: engine.release(0, 0, 0), "server 0 is not busy"),
        (lambda engine: engine.request(0, 0, lead=1), "no server 1"),
        (lambda engine: engine.place(0, 0, 1), "server 1 is not an available holder of content 0"),
        (lambda engine: engine.drop(0, 1) and engine.pin(0, 1), "neither stores nor awaits"),
        (lambda engine: engine.leave(5), "no server 5"),
        (lambda engine: engine.leave(0, [0]), "server 0 has 0 busy streams"),
        (lambda engine: engine.join(2, 1, Inventories.of([[1, 1]])), "names a content twice"),
        (lambda engine: engine.join(2, 1, Inventories.of([[0, 2]])), "an unknown content"),
        (lambda engine: engine.join(1, 1, Inventories.of([[0, 1]])), "larger than its server"),
        (lambda engine: engine.join(1, 0, Inventories.of([[0]])), "needs a stream"),
    ],
)
def test_misuse_is_an_error_instead_of_a_stray_write(misuse, message):
    with pytest.raises(ValueError, match=message):
        misuse(engine_with([[0, 1]]))
