"""After any sequence of events, the engine's counters match a recount from a plain model."""

from collections import Counter
from typing import get_args

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from cdn_core.engine import NOBODY, Engine
from cdn_core.scenario.policy import Eviction, Matching, Policy
from tests.engine.building import engine_with, padded

CONTENTS = 7
contents = st.integers(0, CONTENTS - 1)
policies = st.builds(
    Policy,
    eviction=st.sampled_from([rule for rule in get_args(Eviction) if rule != "custom"]),
    matching=st.sampled_from(get_args(Matching)),
    virtual_losses=st.booleans(),
    virtual_test=st.sampled_from(["request", "end"]),
    copy_source=st.sampled_from(["origin", "peer"]),
    damping=st.sampled_from([0, 0.5]),
    random_slot=st.booleans(),
    coordinator_free=st.booleans(),
    eviction_counters=st.booleans(),
    restricted_victim=st.booleans(),
)


def listed_holders(engine, content):
    state = engine.state
    return sorted(state.holders[state.first[content] : state.end[content]] // engine.slots)


class Recount(RuleBasedStateMachine):
    @initialize(slots=st.integers(1, 4), policy=policies, seed=st.integers(0, 99))
    def start(self, slots, policy, seed):
        self.engine = Engine(CONTENTS, slots, policy, np.random.default_rng(seed))
        self.stored, self.serving, self.moving, self.now = {}, {}, set(), 0.0

    @rule(rows=st.lists(st.lists(contents, unique=True, min_size=0), min_size=1, max_size=4))
    def join(self, rows):
        rows = [row[: self.engine.slots] for row in rows]
        for server, row in zip(
            self.engine.join(padded(rows, self.engine.slots)), rows, strict=True
        ):
            assert server not in self.stored
            self.stored[server] = set(row)

    @precondition(lambda self: self.stored)
    @rule(data=st.data())
    def leave(self, data):
        server = data.draw(st.sampled_from(sorted(self.stored)))
        self.engine.leave(server)
        del self.stored[server]
        self.serving.pop(server, None)
        self.moving = {move for move in self.moving if move[0] != server}

    @rule(wanted=st.lists(contents, min_size=1, max_size=5))
    def request(self, wanted):
        for content in wanted:
            self.now += 0.1
            server, moves = self.engine.request(content, self.now)
            if server == NOBODY:
                assert not self.idle_holders(content)
            else:
                assert server in self.idle_holders(content)
                self.serving[server] = content
            self.begin(moves)

    @precondition(lambda self: self.serving)
    @rule(data=st.data())
    def release(self, data):
        server = data.draw(st.sampled_from(sorted(self.serving)))
        del self.serving[server]
        self.begin(self.engine.release(server, self.now))

    @precondition(lambda self: self.moving)
    @rule(data=st.data(), arrived=st.booleans())
    def end_move(self, data, arrived):
        server, content = data.draw(st.sampled_from(sorted(self.moving)))
        self.moving.remove((server, content))
        assert self.engine.end_move(server, content, arrived=arrived)
        assert not self.engine.end_move(server, content, arrived=True)
        if arrived:
            self.stored[server].add(content)

    @precondition(lambda self: self.stored)
    @rule(data=st.data(), content=contents)
    def lose_a_file(self, data, content):
        server = data.draw(st.sampled_from(sorted(self.stored)))
        self.engine.drop(server, content)
        self.stored[server].discard(content)

    @rule(policy=policies)
    def change_policy(self, policy):
        self.engine.set_policy(policy)

    def begin(self, moves):
        for server, victim, content, source in moves:
            assert content not in self.stored[server]
            assert (server, content) not in self.moving
            if victim != NOBODY:
                assert server not in self.serving
                self.stored[server].remove(victim)
            if source != NOBODY:
                assert source in self.idle_holders(content)
                self.serving[source] = None
            self.moving.add((server, content))

    def idle_holders(self, content):
        return {s for s, held in self.stored.items() if content in held and s not in self.serving}

    @invariant()
    def counters_match(self):
        engine, state = self.engine, self.engine.state
        assert (engine.servers, engine.busy) == (len(self.stored), len(self.serving))
        assert state.tally.moving == len(self.moving)
        assert state.tally.wanted == engine.column("wanted").sum()
        in_service, incoming = Counter(self.serving.values()), Counter(c for _, c in self.moving)
        queued = state.queue["content"][: state.tally.queued].tolist()
        assert sorted(queued) == np.flatnonzero(state.is_queued).tolist()
        for c, record in enumerate(state.contents):
            assert listed_holders(engine, c) == sorted(self.idle_holders(c))
            assert record.replicas == sum(c in held for held in self.stored.values())
            assert engine.available[c] == len(self.idle_holders(c))
            assert (record.in_service, record.incoming) == (in_service[c], incoming[c])
            assert c in queued or not engine.available[c] or not state.rules.keeps_queue
            assert 0 <= engine.virtual_loss_probability(c) <= 1
        if state.rules.keeps_idlers:
            idlers = state.idlers[: state.tally.idlers].tolist()
            assert sorted(idlers) == sorted(self.stored.keys() - self.serving.keys())
        roomy = set()
        for server, held in self.stored.items():
            promised = held | {c for s, c in self.moving if s == server}
            assert sorted(engine.inventory(server)) == sorted(held)
            assert sorted(engine.inventory(server, incoming=True)) == sorted(promised)
            assert len(promised) <= engine.slots
            if len(promised) < engine.slots:
                roomy.add(server)
        assert set(state.roomy[: state.tally.roomy].tolist()) == roomy


TestRecount = Recount.TestCase
TestRecount.settings = settings(max_examples=120, stateful_step_count=50)


def test_holder_lists_stay_right_through_many_repackings():
    rng = np.random.default_rng(1)
    engine = engine_with([[0, 1]] * 6, contents=300, eviction="random")
    for step in range(5000):
        server, moves = engine.request(int(rng.integers(300)), step)
        for move in moves:
            engine.end_move(move.server, move.content, arrived=True)
        for busy in np.flatnonzero(engine.state.idle == 0):
            assert busy == server or any(busy == move.source for move in moves)
            engine.set_policy(engine.policy)
            engine.release(int(busy), step)
    for c in range(engine.contents):
        assert listed_holders(engine, c) == [s for s in range(6) if c in engine.inventory(s)]


@pytest.mark.parametrize(
    "misuse",
    [
        lambda engine: engine.request(2, 0),
        lambda engine: engine.request(-1, 0),
        lambda engine: engine.release(0, 0),
        lambda engine: engine.leave(5),
        lambda engine: engine.seed_slot(0, 1),
        lambda engine: engine.join(np.array([[1, 1]])),
        lambda engine: engine.join(np.array([[0, 2]])),
    ],
)
def test_misuse_is_an_error_instead_of_a_stray_write(misuse):
    with pytest.raises(ValueError, match=r"server|content"):
        misuse(engine_with([[0, 1]]))
