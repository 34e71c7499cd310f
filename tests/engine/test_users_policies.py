"""Rules and whole policies from a user's file."""

from pathlib import Path

import pytest

import edgecdn
from cdn_core.engine import NOBODY
from cdn_core.workload.demand import load_demand
from edgecdn.simulator.simulation import Simulation
from tests.clusters import run
from tests.engine.building import engine_with, serve

EXAMPLE = Path(__file__).parents[2] / "docs" / "second_chance.py"


def simulate(tmp_path, code, **policy):
    (tmp_path / "mine.py").write_text("import math\nfrom edgecdn.policy import *\n" + code)
    policy = {key: value.format(tmp_path / "mine.py") for key, value in policy.items()}
    overrides = {f"policy.{key}": value for key, value in policy.items()}
    return edgecdn.simulate(edgecdn.load_scenario("demo", overrides), warmup=0, duration=50, runs=1)


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("def other(c): return 0", "no function 'rule'"),
        ("def rule(c): return c.colour", "cannot compile"),
        ("import nothing_here", "failed to load"),
        (
            "def rule(c):\n  if c.losses > 2: raise ValueError('too many')\n  return 1.0",
            r"rule raised ValueError\('too many'\) at line 4 for Candidate\(replicas",
        ),
        ("def rule(c): return math.sqrt(-c.replicas)", r"returned no number \(NaN\) for Candidate"),
    ],
)
def test_a_bad_rule_stops_the_run_and_is_named(tmp_path, code, cause):
    with pytest.raises(edgecdn.InputError, match=cause):
        simulate(tmp_path, code, eviction="custom", rule="{}:rule")


def test_a_custom_rule_reads_the_true_value_of_every_field(tmp_path):
    """Any other values give NaN, which is a fault."""
    (tmp_path / "exact.py").write_text("""
import math
def rule(c):
    counts = c.replicas, c.available, c.in_service, c.losses
    if counts == (7.0, 5.0, 2.0, 3.0) and abs(c.rate - 2.25) < 0.1:
        return 0.0
    if counts == (2.0, 1.0, 1.0, 0.0) and abs(c.rate - 0.75) < 0.1:
        return 1.0
    return math.nan
""")
    rule = {"eviction": "custom", "rule": f"{tmp_path}/exact.py:rule", "virtual_losses": False}
    engine = engine_with([[0]] * 7 + [[1]] * 2, contents=3, **rule)
    engine.limit_moves(0)
    servers = [engine.request(0, 0)[0] for _ in range(10)]
    assert servers[7:] == [NOBODY] * 3
    for server in servers[:5]:
        engine.release(server, 0, 0)
    engine.request(1, 0)
    # Every request now finds three streams busy, so by Little's law the load is 3.
    for step in range(4000):
        serve(engine, int(step % 4 == 0))
    engine.limit_moves(1)
    _, moves = engine.request(2, 0)
    assert engine.failure is None
    assert [(move.victims, move.content) for move in moves] == [((0,), 2)]


def test_a_users_admission_replaces_that_of_the_preset(tmp_path):
    (tmp_path / "mine.py").write_text("def admit(st, own, c): return c == 2")
    engine = engine_with([[], []], 3, 1, preset="recommended", file=str(tmp_path / "mine.py"))
    assert not any(serve(engine, 1, step) for step in range(50))
    assert [move.content for move in serve(engine, 2, 50)] == [2]


@pytest.mark.parametrize("churn", [{}, {"cluster.churn": {"uptime": 20, "downtime": 5}}])
def test_a_static_run_is_the_same_whether_or_not_a_policy_hears_of_releases(
    tmp_path_factory, churn
):
    """With no listener, the simulator ends services by a shortcut."""
    listener = tmp_path_factory.getbasetemp() / "listener.py"
    if not listener.exists():
        listener.write_text("def on_served(st, own, r): pass")

    def outcome(policy):
        scenario = edgecdn.load_scenario("demo", churn | {"policy.eviction": "none"} | policy)
        (simulation := Simulation(scenario, load_demand(scenario))).advance(200)
        engine = simulation.engine
        now = engine.now, engine.busy, engine.streams_in_use, engine.column("in_service").tolist()
        return simulation.totals(), simulation.group_totals().tolist(), now

    assert outcome({}) == outcome({"policy.file": str(listener)})


def test_a_rule_that_raises_gives_one_message_and_status_2(tmp_path):
    (tmp_path / "bad.py").write_text("def rule(c): raise KeyError('no')")
    settings = "--set", "policy.eviction=custom", "--set", f"policy.rule={tmp_path}/bad.py:rule"
    result = run("edgecdn", "simulate", *settings)
    assert (result.returncode, result.stdout, result.stderr.count("KeyError")) == (2, "", 1)
    assert len(result.stderr.splitlines()) < 5


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("def helper(x): return x", "defines none of choose"),
        ("def on_hits(st, own, r): pass", "did you mean on_hit"),
        ("def admit(c): return True", r"admit must be a function of \(st, own, x\)"),
        ("def admit(st, own, c): return 0.5", "cannot compile admit"),
        ("def admit(st, own, c): pass", "admit returned nothing"),
        ("def choose(st, own, c): return NOBODY", "choose returned -1, which is not an available"),
        ("def victim(st, own, s): return 10**9", "victim returned 1000000000"),
        ("def target(st, own, c): return 200", "target returned 200"),
        (
            "class M(Memory):\n  n = per_content(int)\ndef on_hit(st, own, r): own.n[10**7] = 1",
            "on_hit raised IndexError.* at line 5",
        ),
        ("def on_hit(st, own, r): size_of(st, 10**7)", "on_hit raised IndexError"),
    ],
)
def test_a_bad_policy_file_stops_the_run_and_is_named(tmp_path, code, cause):
    with pytest.raises(edgecdn.InputError, match=cause):
        simulate(tmp_path, code, file="{}")


def test_a_users_lru_decides_exactly_as_ours(tmp_path):
    code = """
class Used(Memory):
    at = per_replica(int)
    clock = single(ticks=int)
def on_hit(st, own, r):
    own.clock.ticks += 1
    own.at[r] = own.clock.ticks
def on_stored(st, own, r):
    on_hit(st, own, r)
def victim(st, own, s):
    oldest = NOBODY
    for r in sample(st, s, 8):
        if oldest == NOBODY or own.at[r] < own.at[oldest]:
            oldest = r
    return oldest
"""
    ours = simulate(tmp_path, "", eviction="lru")
    theirs = simulate(tmp_path, code, eviction="sieve", file="{}")
    assert theirs.losses == ours.losses != simulate(tmp_path, "", eviction="sieve").losses


def test_the_example_beats_lru_on_a_fleet_with_a_long_tail():
    settings = {"catalog.contents": 20_000, "cluster.fleet.rack.storage": "1 GB"}
    names = ["lru", f"lru,file={EXAMPLE}"]
    scenario = edgecdn.load_scenario("racks", settings)
    rows = edgecdn.compare(scenario, policies=names, warmup=100, duration=100, runs=1).rows
    lru, example = (next(r.result for r in rows if r.policy == name) for name in names)
    assert example.origin_bytes < 0.95 * lru.origin_bytes


def test_a_hit_that_takes_no_stream_for_a_viewer_is_still_followed_by_its_end(tmp_path):
    """Such hits are a lead's own slice, and one whose stream feeds a new holder."""
    (tmp_path / "mine.py").write_text("""
from edgecdn import policy as cdn
class Notes(cdn.Memory):
    sending = cdn.per_server(int)
def on_hit(st, own, r): own.sending[cdn.server_of(st, r)] += 1
def on_served(st, own, r): own.sending[cdn.server_of(st, r)] -= 1
""")
    policy = {"preset": "recommended", "file": str(tmp_path / "mine.py")}
    engine = engine_with([[0, 1], []], contents=2, slots=2, streams=2, **policy)
    sending = engine.modules[-1].memory.sending
    assert engine.request(0, 0, has_more=True)[0] == 0
    assert engine.request(1, 0, lead=0, offset=1)[0] == 0
    assert sending[0] == 1
    assert engine.request(0, 0)[0] == 1
    assert sending[0] == 1
    engine.release(0, None, 1)
    engine.release(0, 0, 1)
    assert (sending[0], engine.failure) == (0, None)


def test_a_users_admit_gets_a_searched_target_for_its_very_first_copy(tmp_path):
    """Server 0 holds content 0 already, and must not be given it again."""
    (tmp_path / "all.py").write_text("def admit(st, own, c):\n    return True\n")
    engine = engine_with([[0], [1]], eviction="value", file=str(tmp_path / "all.py"))
    engine.request(0, 0)
    assert [move.server for move in engine.request(0, 0)[1]] == [1]
