import csv
import json
import subprocess
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

import edgecdn
from cdn_core.workload.demand import load_demand
from edgecdn.cli import app, main
from tests.clusters import STATIC, run
from tests.traces.samples import NASA, needs_real_logs

SHORT = "--warmup", "50", "--duration", "300"


def answer(*arguments):
    done = CliRunner().invoke(app, [*map(str, arguments), "--json"], catch_exceptions=False)
    return json.loads(done.stdout)


def test_the_public_names_are_these_and_all_load():
    functions = "compare load_scenario plan predict read_trace reproduce simulate size"
    assert edgecdn.__all__ == ["InputError", "Scenario", *functions.split()]
    assert all(callable(getattr(edgecdn, name)) for name in edgecdn.__all__)


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "edgecdn", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "scipy", "numba", "matplotlib", "polars"}


def test_predict_and_simulate_give_their_figures_with_their_origin():
    predicted, simulated = (
        answer("predict", "demo"),
        answer("simulate", "demo", *SHORT, "--runs", 2),
    )
    for result in (predicted, simulated):
        assert (result["format"], result["scenario"]["cluster"]["servers"]) == (1, 200)
        assert result["inefficiency"] > result["floor"] > 0
        assert [
            len(result["contents"][k]) for k in ("replicas", "loss_rates", "mean_available")
        ] == [60] * 3
    origin = simulated["losses"] + simulated["origin_copies"]
    assert simulated["origin_load"] == origin / simulated["requests"]
    again = edgecdn.simulate(
        edgecdn.Scenario(**simulated["scenario"]), warmup=50, duration=300, runs=2
    )
    assert again.losses == simulated["losses"]


def test_a_sweep_is_saved_and_drawn(tmp_path):
    table, figure = tmp_path / "sweep.csv", tmp_path / "sweep.svg"
    answer(
        "compare",
        "--sweep",
        "cluster.slots=3,6",
        "-p",
        "lru",
        *SHORT,
        "-o",
        table,
        "--figure",
        figure,
    )
    few, many = csv.DictReader(table.read_text().splitlines())
    assert (few["cluster.slots"], few["requests"]) == ("3", many["requests"])
    assert float(few["origin_load"]) > float(many["origin_load"])
    assert json.loads(few["scenario"])["seed"] == 1
    assert "cluster.slots" in figure.read_text()


@pytest.mark.parametrize(("vary", "target"), [("servers", 0.01), ("slots", 0.02)])
def test_the_size_found_passes_and_one_less_does_not(vary, target):
    sizing = edgecdn.size(
        edgecdn.load_scenario("demo", STATIC), target=target, vary=vary, duration=500, runs=4
    )
    found = getattr(sizing, vary)
    assert sizing.result.origin_load_interval[1] <= target
    assert sizing.trials[found - 1].origin_load_interval[1] > target
    assert sizing.scenario.traffic.load * sizing.servers == pytest.approx(160)
    assert sizing.predicted == pytest.approx(found, rel=0.15)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("size --vary slots --target 1e-9", "vary the servers"),
        ("size --target 1e-9", "too small to measure"),
        ("compare -p best", "no policy 'best'"),
        ("compare --sweep cluster.slot=1,2", "did you mean 'slots'"),
        ("simulate -o nowhere/result.json", "cannot write"),
    ],
)
def test_bad_input_gets_one_message(arguments, cause, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["edgecdn", *arguments.split(), "--json"])
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)  # Typer replaces it.
    with pytest.raises(SystemExit) as ended:
        main()
    output, errors = capsys.readouterr()
    assert (ended.value.code, output, len(errors.splitlines())) == (2, "", 1)
    assert cause in errors


def test_a_new_process_prints_nothing_but_that_message():
    done = run("edgecdn", "predict", "--set", "traffic.trace=missing.log", "--json")
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)
    assert "missing.log: cannot read" in done.stderr


@pytest.fixture
def two_halves(tmp_path):
    """A log that asks for five contents, and from its middle on for five others."""
    log = tmp_path / "halves.csv"
    lines = (f"{i / 10 + 0.01 * (i % 7)},=c{i % 5 + 5 * (i >= 2000)}\n" for i in range(4000))
    log.write_text("time,id\n" + "".join(lines))
    return STATIC | {"traffic.trace": str(log), "cluster.servers": 50, "cluster.slots": 2}


def test_a_placement_that_learns_from_the_start_of_a_log_cannot_know_its_end(two_halves):
    knowing = edgecdn.simulate(edgecdn.load_scenario("demo", two_halves), runs=1)
    fair = edgecdn.simulate(
        edgecdn.load_scenario("demo", two_halves | {"traffic.learn": 0.5}), runs=1
    )
    assert (knowing.requests, fair.requests) == (4000, pytest.approx(2000, abs=1))
    assert knowing.inefficiency < 0.5
    assert fair.inefficiency > 0.9


def test_a_log_is_replayed_at_the_load_or_its_own_pace_or_drawn_from(two_halves):
    def simulated(**traffic):
        changes = {f"traffic.{key}": value for key, value in traffic.items()}
        scenario = edgecdn.load_scenario("demo", two_halves | changes)
        return edgecdn.simulate(
            scenario, warmup=0, duration=None if scenario.traffic.is_replay else 500, runs=1
        )

    assert simulated().duration == pytest.approx(4000 / 40)
    assert simulated(replay="real-time", service_seconds=2).duration == pytest.approx(200, rel=0.01)
    assert simulated(replay="irm").requests == pytest.approx(20_000, abs=4 * 20_000**0.5)


def test_ids_from_a_log_are_not_formulas_in_csv(two_halves, tmp_path):
    answer(
        "predict", "--set", f"traffic.trace={two_halves['traffic.trace']}", "-o", tmp_path / "p.csv"
    )
    assert next(csv.DictReader((tmp_path / "p.csv").read_text().splitlines()))["ids"] == "'=c0"


def test_a_log_meets_a_directory_by_name_below_a_common_folder(tmp_path):
    (tmp_path / "media/a b").mkdir(parents=True)
    for name in ("a b/1.ts", "2.ts"):
        (tmp_path / "media" / name).write_bytes(b"x")
    urls = ["/vod/a%20b/1.ts", "/vod/a%20b/1.ts", "/vod/2.ts", "/elsewhere/2.ts", "/gone.ts"]
    (tmp_path / "log").write_text("time,url\n" + "".join(f"{t},{u}\n" for t, u in enumerate(urls)))
    paths = {"traffic.trace": tmp_path / "log", "catalog.directory": tmp_path / "media"}
    trace = load_demand(edgecdn.load_scenario("demo", paths)).trace
    assert trace.ids[trace.contents].tolist() == ["a b/1.ts", "a b/1.ts", "2.ts"]
    assert trace.skipped == {"not in the catalog": 2}


@needs_real_logs
def test_one_command_ranks_the_policies_on_the_nasa_log():
    rows = answer("compare", "--set", f"traffic.trace={NASA}", "--runs", 1)["rows"]
    assert (np.diff([row["origin_load"] for row in rows]) >= 0).all()
    assert {"recommended", "lru", "optimal"} < {row["policy"] for row in rows}
    assert len({row["requests"] for row in rows}) == 1
