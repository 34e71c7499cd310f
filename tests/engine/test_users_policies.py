"""Rules and whole policies from a user's file."""

from pathlib import Path

import pytest

import edgecdn
from tests.clusters import run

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
