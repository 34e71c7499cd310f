import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

import edgecdn
from edgecdn.cli import app
from tests.planner.logs import write_log

SERVERS = """
[[cluster.fleet]]
name = "box"
storage = "600 MB"
upload = "10 Mbit/s"
price = 10
"""
SAVED = "--price-per-gb 0.2 --scenario servers.toml"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_log(Path("log.csv"), requests=600, contents=100)
    Path("servers.toml").write_text(SERVERS)


def run(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False)


def answer(line):
    return json.loads(run(f"{line} --json").stdout)


def test_simulate_gives_the_plans_offload_from_any_directory(monkeypatch):
    Path("log.csv").write_text(Path("log.csv").read_text().replace("time,url,bytes", "a,b,c"))
    columns = "--time-column a --id-column b --size-column c"
    plan = answer(f"plan log.csv {SAVED} {columns} --growth 40% --reserve 0.1 --target 60%")
    assert (plan["format"], plan["kind"], plan["fleet"][0]["name"]) == (1, "plan", "box")
    assert plan["monthly_cost"]["after"] < plan["monthly_cost"]["before"]
    assert plan["p95_bits_per_second"]["after"] < plan["p95_bits_per_second"]["before"]
    monkeypatch.chdir("/")
    simulated = answer(f"simulate {plan['scenario_file']}")
    assert simulated["byte_offload"] == pytest.approx(plan["byte_offload"], abs=1e-9)
    assert simulated["bytes"] == plan["bytes"] * simulated["runs"]
    assert simulated["scenario"] == plan["scenario"]


def test_only_an_unedited_plan_is_overwritten():
    def saved(options):
        return Path(answer(f"plan log.csv {options}")["scenario_file"]).name

    assert saved(SAVED) == saved(SAVED) == "plan.toml"
    assert saved("--price-per-gb 0.2 --scenario plan.toml") == "plan-2.toml"
    Path("plan.toml").write_text(Path("plan.toml").read_text().replace("10.0", "11.0"))
    assert saved(SAVED) == "plan-2.toml"
    assert saved(f"{SAVED} -o servers.html") == "servers-2.toml"
    assert Path("servers.toml").read_text() == SERVERS


def test_typical_classes_are_assumptions_that_can_be_replaced():
    done = run("plan log.csv --price-per-gb 0.0001 --set cluster.fleet.home.price=7")
    assert done.stdout.startswith("Edges do not pay")
    assert "1 × home, at 7.00" in done.stdout
    assert "assumed price" in done.stdout
    assert not Path("plan.toml").exists()


def test_what_a_plan_leaves_out_of_a_scenario_is_named():
    others = '[traffic]\nload = 0.8\ndrift = {}\n[policy]\nplacement = "optimal"\neviction = "lru"'
    Path("servers.toml").write_text(f"{SERVERS}count = 1\n[catalog]\nsize = 5\n{others}")
    plan = edgecdn.plan(["log.csv"], price_per_gb=0.5, scenario="servers.toml")
    notes = " ".join(plan.notes)
    for key in ("traffic.load", "traffic.drift", "policy.placement", "catalog.size", "not limits"):
        assert key in notes
    assert plan.fleet[0].count > 1
    assert (plan.scenario.policy.eviction, plan.scenario.policy.placement) == ("lru", "empty")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("", "--price-per-gb"),
        ("--price-per-gb -1", "price_per_gb"),
        ("--price-per-mbit nan", "price_per_mbit"),
        ("--price-per-gb 1 --target 80", "like 0.8 or 80%"),
        ("--price-per-gb 1 --reserve 100%", "reserve"),
        ("--price-per-gb 1 --growth lots", "growth"),
        ("--price-per-gb 1 --scenario mixed", "'home' has no price"),
        ("--price-per-gb 1 --scenario demo", "cluster.fleet"),
        ("--price-per-gb 1 --set policy.eviction=none", "static policy"),
        ("--price-per-gb 1 -o plan.toml", "should end in .html"),
        ("--price-per-gb 1 --workers 0", "workers"),
        ("--price-per-request -1", "price_per_request"),
        ("--price-per-gb 1 --currency <b>", "a code like EUR"),
        ("--price-per-gb 1 --viewer-rate 50", "needs a unit"),
        ("--price-per-gb 1 --viewer-rate 50Mb", "bits or bytes"),
        ("--price-per-gb 1 --viewer-rate 50Gbit/s", "no class of servers can send"),
        ("--price-per-gb 1 --viewer-rate 80bit/s", "'rack' has over 20,000,000 streams"),
        ("--price-per-gb 1 --set cluster.fleet.home.quota=0", "could send nothing"),
    ],
)
def test_bad_input_names_its_cause(options, cause):
    with pytest.raises(edgecdn.InputError, match=cause):
        run(f"plan log.csv {options}")


@pytest.mark.parametrize(("first", "cause"), [("2025", "the same time"), ("2005", "at most 1,000")])
def test_a_log_whose_span_is_nil_or_absurd_is_refused(first, cause):
    rows = f"{first}-01-13 10:20:31,/a,5\n2025-01-13 10:20:31,/b,5\n"
    Path("log.csv").write_text("time,url,bytes\n" + rows)
    with pytest.raises(edgecdn.InputError, match=cause):
        run("plan log.csv --price-per-gb 1")
