"""Whole plans for logs that mislead a planner, beside what is known of each log."""

import json
import os
import subprocess

import numpy as np
import pytest

import edgecdn
from edgecdn.planner.output import wording
from edgecdn.planner.search import problem
from tests.clusters import command
from tests.planner.logs import server, server_options

START, DAY, MB, GB = 1_767_225_600, 86_400, 10**6, 10**9
TIMED = "time,url,bytes,request_time"


def visits(count, contents, zipf, days=7):
    rng, shares = np.random.default_rng(3), np.arange(1, contents + 1) ** -zipf
    asked = rng.choice(contents, count, p=shares / shares.sum()).tolist()
    return list(zip(np.sort(rng.uniform(0, days * DAY, count)).tolist(), asked, strict=True))


def write(path, rows, header="time,url,bytes"):
    lines = (",".join(map(str, (f"{START + t:.3f}", *rest))) for t, *rest in sorted(rows))
    path.write_text("\n".join([header, *lines]))
    return path


def uncertainty(plan, cause):
    (found,) = (each for each in plan.uncertainties if each.cause == cause)
    assert found.text in wording.warnings(plan)
    return found


def test_long_downloads_have_the_percentile_of_their_overlap(tmp_path):
    rows = [(t, f"/{c}.iso", 10 * GB, 2000) for t, c in visits(500, 10, 1.0)]
    plan = edgecdn.plan(write(tmp_path / "log.csv", rows, TIMED), price_per_mbit=2)
    under_way = np.zeros(7 * DAY + 2100)
    for time, *_ in rows:
        under_way[round(time) : round(time) + 2000] += 1
    true = np.quantile(40e6 * under_way.reshape(-1, 300).mean(axis=1), 0.95)
    assert plan.p95_bits_per_second.before == pytest.approx(true, rel=0.02)
    assert plan.viewer_bits_per_second == 40e6


def test_a_release_fails_the_backtest_and_larger_slices_hardly_move_the_plan(tmp_path, monkeypatch):
    rush = np.random.default_rng(1).exponential(3600, 500).tolist()
    rows = [(t, f"/{c}.pak", (1 + c % 4) * GB) for t, c in visits(600, 30, 1.0)]
    rows += [(5 * DAY + t, "/new.pak", 3 * GB) for t in rush]
    log = write(tmp_path / "log.csv", [(*row, row[2] / (10 * MB)) for row in rows], TIMED)
    monkeypatch.setattr(problem, "_MOST_WORK", 40_000)
    plan = edgecdn.plan(log, price_per_gb=0.3)

    assert plan.backtest.byte_offload < plan.backtest.planned_byte_offload - 0.1
    assert wording.percent(plan.backtest.byte_offload) in wording.warnings(plan)[0]
    assert "simulated in slices of up to" in " ".join(plan.notes)
    real = edgecdn.simulate(plan.scenario, runs=2)
    assert plan.byte_offload == pytest.approx(real.byte_offload, abs=0.01)


def test_the_plan_from_one_day_says_how_far_it_is_from_that_of_two_weeks(tmp_path):
    lengths = iter(np.random.default_rng(1).integers(1, 20, 2000).tolist())
    rows = [
        (t + 6 * k, f"/{c}/{k}.ts", 30 * MB)
        for t, c in visits(2000, 150, 0.9, days=14)
        for k in range(next(lengths))
    ]
    whole = edgecdn.plan(write(tmp_path / "all.csv", rows), price_per_gb=0.1)
    day = edgecdn.plan(
        write(tmp_path / "day.csv", [r for r in rows if r[0] < DAY]), price_per_gb=0.1
    )
    offloads = uncertainty(day, "cold_start").byte_offload
    assert offloads.low == day.byte_offload < whole.byte_offload - 0.2
    assert whole.byte_offload < offloads.high


def test_replaced_and_uncacheable_contents_are_planned_and_their_effect_is_given(tmp_path):
    rows = [
        (t, f"/n/{c}", 50 * MB + 999 * c + int(t // DAY), "MISS") for t, c in visits(1500, 200, 0.8)
    ]
    fresh = sum({(url, size): size for _, url, size, _ in rows}.values())
    first = sum({url: size for _, url, size, _ in rows}.values())
    private = [(t + 1, "/account/export", 20 * MB, "BYPASS") for t, *_ in rows]
    log = write(tmp_path / "log.csv", rows + private, "time,url,bytes,cache_status")
    plan = edgecdn.plan(log, price_per_gb=1, **server_options(server("vast", "1 TB", 100, 1)))

    def offload(*sent):
        return pytest.approx(1 - sum(sent) / plan.bytes, abs=0.002)

    assert plan.byte_offload == offload(fresh, 1500 * 20 * MB)
    assert uncertainty(plan, "versions").byte_offload.high == offload(first, 1500 * 20 * MB)
    assert uncertainty(plan, "uncacheable").byte_offload.high == offload(fresh, 20 * MB)
    assert edgecdn.simulate(plan.scenario).byte_offload == pytest.approx(plan.byte_offload)


def test_short_ranges_at_random_places_lie_between_the_worst_and_the_best_case(tmp_path):
    starts = (np.random.default_rng(1).integers(98, size=800) * MB).tolist()
    rows = [(t, f"/{c}.mp4", 206, 2 * MB) for t, c in visits(800, 40, 0.8)]
    plan = edgecdn.plan(write(tmp_path / "log.csv", rows, "time,url,status,bytes"), price_per_gb=9)
    located = [
        (*row, f"bytes={at}-{at + 2 * MB - 1}") for row, at in zip(rows, starts, strict=True)
    ]
    log = write(tmp_path / "true.csv", located, "time,url,status,bytes,range")
    true = edgecdn.simulate(edgecdn.load_scenario(plan.scenario, {"traffic.trace": log}))
    cases = uncertainty(plan, "unlocated_ranges").byte_offload
    assert cases.low < true.byte_offload < 0.5 < cases.high
    assert "a smaller catalog.slice_size" in " ".join(plan.notes)


@pytest.mark.parametrize("cause", ["varying_sizes", "kept_queries", "dropped_queries"])
def test_what_sizes_and_queries_leave_open_is_given_with_its_effect(tmp_path, cause):
    rng = np.random.default_rng(1)
    request = {
        "varying_sizes": lambda c: (f"/{c}.json", rng.integers(8 * MB // 10, MB)),
        "kept_queries": lambda c: (f"/{c}.php?q={rng.integers(10**9)}", MB),
        "dropped_queries": lambda c: (f"/{c}.iso?sig={rng.integers(10**9)}", MB),
    }[cause]
    log = write(tmp_path / "log.csv", [(t, *request(c)) for t, c in visits(500, 10, 0.8)])
    offloads = uncertainty(edgecdn.plan(log, price_per_gb=90), cause).byte_offload
    assert (offloads.low, offloads.high) == pytest.approx((0, 0.98), abs=0.01)


def test_a_plan_that_is_given_back_as_the_scenario_plans_the_same(tmp_path):
    log = write(tmp_path / "log.csv", [(t, f"/{c}?sig={t}", GB) for t, c in visits(200, 10, 1.0)])
    (plan := edgecdn.plan(log, price_per_mbit=5)).save_scenario(saved := tmp_path / "plan.toml")
    again = edgecdn.plan(log, price_per_mbit=5, scenario=saved)
    assert (again.monthly_cost, again.fleet) == (plan.monthly_cost, plan.fleet)


def test_no_usual_policy_is_cheaper_than_the_one_that_a_plan_picks(tmp_path):
    """Interest in a content fades quickly, which favours the policies that go by recency."""
    ages = np.random.default_rng(1).exponential(12, 4000).tolist()
    rows = [(20 * i, f"/{int(i / 4 - age)}", 5 * MB) for i, age in enumerate(ages)]
    log, terms = write(tmp_path / "log.csv", rows), {"price_per_gb": 0.3}
    classes = server_options(server("box", "40 MB", 4, 10))["overrides"]
    plan = edgecdn.plan(log, overrides=classes, **terms)
    for keys in (
        {"policy.preset": "recommended"},
        {"policy.eviction": "lru", "policy.matching": "hashing"},
    ):
        rival = edgecdn.plan(log, overrides=classes | keys, **terms)
        assert plan.monthly_cost.after <= 1.01 * rival.monthly_cost.after
    assert edgecdn.simulate(plan.scenario).byte_offload == pytest.approx(plan.byte_offload)


def test_a_plan_replaces_a_default_policy_that_does_badly(tmp_path, monkeypatch):
    log = write(tmp_path / "log.csv", [(t, f"/{c}", 5 * MB) for t, c in visits(1000, 200, 0.8)])
    poor = {"policy.eviction": "lru", "policy.damping": 0.95}
    chosen = edgecdn.plan(log, price_per_gb=1, overrides=poor)
    monkeypatch.setattr("edgecdn.planner.server_options._names_a_policy", lambda *_: False)
    free = edgecdn.plan(log, price_per_gb=1, overrides=poor)
    assert (chosen.scenario.policy.damping, free.scenario.policy.damping) == (0.95, 0)
    assert free.byte_offload > chosen.byte_offload + 0.2


def test_a_plan_is_printed_and_saved_in_an_ascii_locale(tmp_path):
    rows = [(t, f"/é/{c}.mp4?sig={t:.3f}", 5 * MB) for t, c in visits(300, 20, 1.0)]
    (tmp_path / "année.csv").write_bytes(write(tmp_path / "log.csv", rows).read_bytes())
    plain = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    options = "--price-per-gb", 9, "--currency", "€", "-o", "plan.html"
    said = subprocess.check_output(
        command("edgecdn", "plan", "année.csv", *options), cwd=tmp_path, env=plain
    )
    assert "1 x home" in said.decode("ascii")
    subprocess.run(
        command("edgecdn", "plan", "--help"), env=plain, check=True, stdout=subprocess.DEVNULL
    )
    again = subprocess.check_output(
        command("edgecdn", "simulate", "plan.toml", "--json"), cwd=tmp_path
    )
    assert json.loads(again)["scenario"]["catalog"]["rules"][0]["path"] == "/é/*.mp4"
