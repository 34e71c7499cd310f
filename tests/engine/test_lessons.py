"""What the preset has learnt passes to another engine, whose contents have other numbers."""

import numpy as np
import pytest

from cdn_core.engine import Inventories
from cdn_core.policies import adopt
from cdn_core.policies.recommended import demand_forecast
from cdn_core.protocol.contents import Content
from cdn_core.protocol.data_center_link import Manifest
from cdn_core.scenario.file import load_scenario
from cdn_core.scenario.policy import Policy
from cdn_core.workload.demand import Demand
from coordinator.catalog.listed import ListedCatalog
from coordinator.routing.policy_checkpoint import PolicyCheckpoint
from coordinator.state.changes import Changes, Snapshot
from tests.engine.building import engine_with, forecasts, serve

NAMES = [f"film {number}" for number in range(40)]
PRESET = {"preset": "recommended"}


class Leader:
    def __init__(self, names, saved, servers=10):
        self.names, self.saved = names, saved
        rows = [[4 * s + i for i in range(4)] for s in range(servers)]
        self.engine = engine_with(rows, len(names), **PRESET)
        contents = [Content(id=name, size=1, digest="", type="") for name in names]
        manifest = Manifest(version="", contents=contents)
        entries = ListedCatalog(load_scenario("demo"), Demand(np.ones(1), np.ones(1)), manifest)
        self.lessons = PolicyCheckpoint(self.engine, entries)
        self.lessons.restore(Snapshot(**vars(saved)))

    def ask_for(self, names):
        """It saves after every ten, to `saved`."""
        for start in range(0, len(names), 10):
            numbers = [self.names.index(name) for name in names[start : start + 10]]
            for number in numbers:
                serve(self.engine, number)
            self.save(numbers)

    def save(self, touched=()):
        saved = self.saved
        self.lessons.add_changes(changes := Changes(), touched)
        if changes.clears_checkpoint:
            saved.checkpoint, saved.checkpoint_rows = "", {}
        saved.checkpoint = changes.checkpoint or saved.checkpoint
        rows = saved.checkpoint_rows | changes.checkpoint_rows
        saved.checkpoint_rows = {n: r for n, r in rows.items() if n not in changes.dropped_rows}

    def shares(self):
        return dict(zip(self.names, forecasts(self.engine), strict=True))


def traffic(count, seed=1):
    weights = 1 / np.arange(1, 31)  # The last ten are never asked for.
    return np.random.default_rng(seed).choice(NAMES[:30], count, p=weights / weights.sum()).tolist()


@pytest.fixture
def old():
    (leader := Leader(NAMES, Snapshot())).ask_for(traffic(3000))
    return leader


def test_a_new_leader_forecasts_as_the_old_did_and_goes_on_as_it_would(old):
    new = Leader(NAMES[::-1], Snapshot(**vars(old.saved)))
    assert new.shares() == old.shares()
    assert max(new.shares(), key=new.shares().get) == NAMES[0]
    for leader in (old, new):
        leader.ask_for(traffic(500, seed=2))
    assert new.shares() == pytest.approx(old.shares(), rel=1e-3)


def test_requests_that_come_before_the_servers_are_back_wipe_out_nothing(old):
    new = Leader(NAMES, Snapshot(**vars(old.saved)), servers=1)
    for leader in (old, new):
        leader.ask_for(traffic(200, seed=2))
    new.engine.join(4, 1, Inventories.of([[]] * 9))
    for leader in (old, new):
        leader.ask_for(traffic(50, seed=3))
    assert new.shares() == pytest.approx(old.shares(), rel=0.01)


def test_a_changed_catalog_keeps_what_is_known_of_the_contents_that_stay(old):
    old.lessons.copy_into(saved := Snapshot())
    new = Leader(["new", *NAMES[1:]], saved)
    assert all(new.shares()[name] == old.shares()[name] for name in NAMES[1:])
    assert new.shares()["new"] == min(new.shares().values())
    new.save()
    assert NAMES[0] not in saved.checkpoint_rows


@pytest.mark.parametrize("flaw", ["another version", "damage", "a switch of policy"])
def test_what_does_not_fit_is_dropped(old, flaw, monkeypatch):
    if flaw == "another version":
        monkeypatch.setattr(demand_forecast.DemandForecast, "VERSION", 0)
    if flaw == "damage":
        old.saved.checkpoint_rows[NAMES[3]] = "AAAA"
    new = Leader(NAMES, old.saved)
    if flaw == "a switch of policy":
        adopt(new.engine, Policy(**PRESET))
    new.save()
    assert set(new.shares().values()) == {0}
    assert (new.saved.checkpoint, new.saved.checkpoint_rows) == ("", {})
