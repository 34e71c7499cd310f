"""A study names what ran, what it assumed, and what it could not use."""

import dataclasses

import numpy as np
import pytest
from matplotlib.figure import Figure
from typer.testing import CliRunner

import edgecdn
from edgecdn.cli import app
from edgecdn.figures.comparison import draw_comparison
from edgecdn.studies.policies import NAMED, name_of, policy_overrides
from tests.clusters import STATIC

SHORT = {"warmup": 100, "duration": 100, "runs": 2}


def compare(overrides=None, **how):
    return edgecdn.compare(edgecdn.load_scenario("demo", overrides), **SHORT | how)


def test_the_copy_budget_tunes_the_preset_in_a_comparison():
    swept = compare(policies="recommended", sweep={"policy.copy_budget": ["0.1%", "5%"]})
    mean, generous = swept.rows
    assert (mean.policy, mean.settings) == ("recommended", {"policy.copy_budget": 0.001})
    assert generous.result.policy == "recommended,copy_budget=0.05"
    assert generous.result.peer_copies > 2 * mean.result.peer_copies
    for same in (
        compare(policies=["recommended,copy_budget=5%"]),
        compare({"policy.copy_budget": 0.05}, policies=["recommended"]),
    ):
        assert same.rows[0].result.losses == generous.result.losses
        assert not [note for note in same.notes if "no effect" in note]


def test_a_row_whose_preset_was_replaced_is_named_for_what_ran():
    swept = compare(policies=["recommended"], sweep={"policy.eviction": ["value", "lru"]})
    bare = "lru,matching=random,copy_source=origin"  # The name alone would pull through.
    assert [row.policy for row in swept.rows] == ["recommended", bare]
    (row,) = compare(policies=["recommended,matching=random"]).to_dict()["rows"]
    assert row["policy"] == row["ran"] == "eviction=value,copy_source=through"


@pytest.mark.parametrize("text", [*NAMED, "lfl,damping=0.5", "static,matching=scarcity"])
def test_the_name_of_a_policy_gives_that_policy(text):
    def policy(text):
        return edgecdn.load_scenario(
            "demo", policy_overrides(text, edgecdn.Scenario().policy)
        ).policy

    assert policy(name_of(policy(text))) == policy(text)


@pytest.mark.parametrize(
    ("overrides", "how", "note"),
    [
        ({}, {"sweep": {"policy.copy_budget": [0.1]}}, "copy_budget has no effect under lru"),
        ({"policy.copy_budget": 0.1}, {}, "copy_budget has no effect"),
        ({"policy.damping": 0.5}, {}, "policy.damping has no effect"),
        ({"traffic.service_cv": 3}, {}, "service_cv has no effect"),
    ],
)
def test_a_key_that_no_row_felt_gets_a_note(overrides, how, note):
    notes = compare(overrides, policies=["lru"], **how).notes
    assert sum(note in each for each in notes) == 1


def test_every_study_passes_on_the_notes_of_its_scenario(tmp_path):
    (empty := tmp_path / "empty.toml").touch()
    for result in (
        edgecdn.predict(empty),
        edgecdn.simulate(empty, **SHORT),
        edgecdn.compare(empty, policies="lru", **SHORT),
        edgecdn.size(empty, target="20%", vary="slots", **SHORT),
    ):
        assert "sets no key" in result.notes[0]


def test_size_prints_the_load_and_the_sizes_that_it_tried():
    line = "size --set policy.eviction=none --target 4% --duration 100 --runs 4"
    printed = CliRunner().invoke(app, line.split()).stdout
    sizing = edgecdn.size(edgecdn.load_scenario("demo", STATIC), target="4%", duration=100, runs=4)
    assert "160 requests per mean service time" in printed
    rows = [row.split()[:2] for row in printed.splitlines()]
    assert all([str(count), f"{160 / count:.3g}"] in rows for count in sizing.trials)
    assert sizing.to_dict()["load"] == 160 / sizing.servers


@pytest.mark.parametrize("how", [{"target": 1e-8}, {"target": 1e-4, "duration": 10}])
def test_a_target_too_small_to_measure_is_refused_before_any_run(how):
    with pytest.raises(edgecdn.InputError, match="too small to measure"):
        edgecdn.size(progress=pytest.fail, **how)


@pytest.mark.parametrize(
    ("function", "argument", "value"),
    [
        *[("simulate", "duration", value) for value in ("long", [1], True)],
        *[("simulate", "runs", value) for value in (2.5, "two", True)],
        ("simulate", "warmup", {}),
        ("simulate", "workers", 1.5),
        ("simulate", "scheduler", 8786),
        ("simulate", "progress", True),
        ("simulate", "scenario", None),
        ("predict", "model", ["averaged"]),
        *[("compare", "policies", value) for value in (5, [5], {"lru": 1})],
        *[
            ("compare", "sweep", value)
            for value in ("seed=1", {"seed": 1}, {"seed": "12"}, {1: [1]})
        ],
        *[("size", "target", value) for value in (None, "small", [0.1])],
        ("reproduce", "folder", None),
        ("reproduce", "quick", []),
    ],
)
def test_a_wrong_type_is_an_input_error_that_names_the_argument(function, argument, value):
    with pytest.raises(edgecdn.InputError, match=argument):
        getattr(edgecdn, function)(**{argument: value})


@pytest.mark.parametrize("path", [5, None, [1], b"log"])
def test_a_log_is_named_by_its_path(path):
    with pytest.raises(edgecdn.InputError, match="paths"):
        edgecdn.read_trace(path)


def test_a_content_is_a_whole_number():
    with pytest.raises(edgecdn.InputError, match="content"):
        edgecdn.predict().distribution(1.5)


def test_numpy_values_and_ranges_are_welcome():
    sweep = {"cluster.slots": np.arange(3, 5), "seed": range(1)}
    rows = compare(sweep=sweep, runs=np.int64(2), duration=np.float32(10)).rows
    assert [row.settings["cluster.slots"] for row in rows] == [3, 4]


@pytest.mark.parametrize("is_sweep", [True, False])
def test_a_zero_has_a_place_in_a_figure_that_spans_decades(is_sweep, tmp_path, monkeypatch):
    comparison = compare(STATIC, sweep={"traffic.load": [0.01, 0.3, 3]}, duration=300)
    loads = [row.result.origin_load for row in comparison.rows]
    assert 0 == loads[0] < 30 * loads[1] < loads[2]
    if not is_sweep:
        rows = [row._replace(settings={}) for row in comparison.rows]
        comparison = dataclasses.replace(comparison, rows=rows)
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, path: figures.append(figure))
    draw_comparison(comparison, tmp_path / "figure.png")
    (axes,) = figures[0].axes
    assert min(axes.get_ylim() if is_sweep else axes.get_xlim()) <= 0
