"""A log's requests are keyed, versioned and passed as a cluster would do it."""

import numpy as np
import polars as pl
import pytest

import edgecdn
from cdn_core.http_caching.rules import Rules
from cdn_core.scenario.schema import Catalog
from cdn_core.workload import log_versions
from cdn_core.workload.demand import load_demand
from cdn_core.workload.log_keys import LogKeys

START, DAY, MB = 1_767_225_600, 86_400, 10**6
VAST = {"name": "vast", "count": 1, "storage": "100 TB", "streams": 1000}


@pytest.fixture
def scenario_of(tmp_path):
    def write(rows, header="time,url,bytes", **keys):
        lines = (",".join(map(str, (f"{START + t:.3f}", *rest))) for t, *rest in sorted(rows))
        (log := tmp_path / f"{len([*tmp_path.iterdir()])}.csv").write_text(
            "\n".join([header, *lines])
        )
        usual = {"cluster.fleet": [VAST], "traffic.trace": log, "traffic.replay": "real-time"}
        usual |= {
            "policy.eviction": "lru",
            "policy.copy_source": "through",
            "policy.placement": "empty",
        }
        return edgecdn.load_scenario(
            "demo", usual | {k.replace("__", "."): v for k, v in keys.items()}
        )

    return write


def visits(count=3000, contents=60, seed=1):
    rng, shares = np.random.default_rng(seed), 1 / np.arange(1, contents + 1)
    asked = rng.choice(contents, count, p=shares / shares.sum()).tolist()
    return zip(
        np.sort(rng.uniform(0, 7 * DAY, count)).tolist(), asked, rng.random(count), strict=True
    )


@pytest.mark.parametrize("glob", ["/kept/*", "*e.t*", "/[ko]?[ep]*"])
def test_a_logs_keys_are_those_of_the_cluster(glob):
    rules = [{"path": "/a/*", "query": ["v", "id", "a b"]}, {"path": "/b c/*", "query": "ignore"}]
    catalog, rng = (
        Catalog(rules=[*rules, {"path": glob, "query": ["id"]}]),
        np.random.default_rng(1),
    )
    parts = [
        "v=1",
        "v=2",
        "v",
        "id=7",
        "vv=1",
        "xv=1",
        "s=v=1",
        "%76=3",
        "x=1;v=2",
        "a+b=1",
        "",
        "id=%26",
    ]
    paths = ["/a/1", "//a/2", "/b%20c/3", "/kept/4", "/other", "/%61/5"]
    urls = [
        f"{rng.choice(paths)}?{'&'.join(rng.choice(parts, rng.integers(1, 5)))}"
        for _ in range(2000)
    ]
    cluster = Rules([each.rule for each in catalog.rules])
    for url, key in zip(urls, LogKeys(catalog)(pl.DataFrame({"id": urls})), strict=True):
        path, _, query = url.partition("?")
        assert key.partition("?")[::2] == (path, cluster.matching(path).keyed_query(query)), url


def test_rules_match_below_the_origins_prefix_and_other_queries_are_kept(scenario_of):
    rows = [(i, f"/pub/{'films' if i % 2 else 'pages'}/a?x={i}", 5000) for i in range(20)]
    rules = [{"path": "/films/*", "query": "ignore"}]
    assert load_demand(scenario_of(rows)).contents == 2
    keyed = scenario_of(rows, catalog__origin="https://example.org/pub/", catalog__rules=rules)
    assert load_demand(keyed).contents == 11


def nightly(t, c):
    return 100 * MB + 1000 * c + 7777 * int(t // DAY)


SIZES = {
    "unchanged": (lambda t, c, u: 100 * MB + c, None),
    "viewers who leave": (lambda t, c, u: int((100 * MB + c) * min(3 * u, 1)) + 1, None),
    "viewers who all leave": (lambda t, c, u: int((100 * MB + c) * u) + 1, None),
    "counted headers": (lambda t, c, u: 100 * MB + 10_000 * c + int(4 * u), None),
    "two encodings": (lambda t, c, u: (100 * MB + c) // (1 + (u < 0.7)), None),
    "growing every night": (lambda t, c, u: nightly(t, c), nightly),
    "any size every night": (
        size := lambda t, c, u=0: MB * (100 + hash((c, t // DAY)) % 800) + int(t // DAY),
        size,
    ),
    "nightly, with headers": (lambda t, c, u: nightly(t, c) + int(300 * u), nightly),
    "a little each night, with headers": (
        lambda t, c, u: 100 * MB + 500 * int(t // DAY) + int(5 * u),
        nightly,
    ),
    "nightly, and viewers who get a buffer": (
        lambda t, c, u: nightly(t, c) if u > 0.1 else 65_536 * (1 + int(30 * u)),
        nightly,
    ),
    "nightly, and viewers who leave": (
        lambda t, c, u: int(nightly(t, c) * min(10 * u, 1)) + 1,
        nightly,
    ),
}
"""The bytes that a request is logged with, and its content's true size if that changes."""


@pytest.mark.parametrize("name", SIZES)
@pytest.mark.parametrize("batch", [10**6, 1000])
def test_only_a_lasting_change_of_size_is_a_new_version(scenario_of, monkeypatch, name, batch):
    monkeypatch.setattr(log_versions, "_BATCH_REQUESTS", batch)
    logged, true_size = SIZES[name]
    rows = [(t, f"/{c}.zip", logged(t, c, u)) for t, c, u in visits()]
    versions = {(c, true_size and true_size(t, c)) for t, c, _ in visits()}
    demand = load_demand(scenario_of(rows, traffic__log__versions=True))
    # A version is invisible if all of its viewers left, which one in ten does.
    assert demand.contents == pytest.approx(len(versions), rel=0.05 * ("nightly, and" in name))
    assert load_demand(scenario_of(rows)).contents == 60


def test_a_stated_size_shows_a_version_to_ranges(scenario_of):
    rows = [(t, "/a.iso", 206, 1000, f"bytes 0-999/{5000 + t // 10}") for t in range(30)]
    scenario = scenario_of(rows, "time,url,status,bytes,content_range", traffic__log__versions=True)
    assert sorted(load_demand(scenario).sizes) == [5000, 5001, 5002]


@pytest.mark.parametrize(
    ("rule", "fetches"),
    [
        ({}, 10),
        ({"max_age": 250}, 4),
        ({"max_age": 250, "check_each": True}, 10),
        ({"max_age": "1 d"}, 1),
    ],
)
def test_a_cache_fetches_a_version_once_its_copy_has_expired(scenario_of, rule, fetches):
    rows = [(t, "/a.zip", MB + t // 100) for t in range(0, 1000, 10)]
    scenario = scenario_of(
        rows, traffic__log__versions=True, catalog__rules=[{"path": "*", **rule}]
    )
    result = edgecdn.simulate(scenario, runs=1)
    assert result.origin_bytes == pytest.approx(fetches * MB, rel=0.001)


@pytest.mark.parametrize(
    ("rules", "fetches"),
    [([], 12), ([{"path": "/a", "store": True}], 2), ([{"path": "/b", "store": False}], 31)],
)
def test_what_the_log_or_a_rule_calls_uncacheable_comes_from_the_origin(
    scenario_of, rules, fetches
):
    rows = [
        (100 * i, "/ab"[0] + "ab"[i % 2], 20 * MB, "BYPASS" if i % 4 == 0 else "HIT")
        for i in range(40)
    ]
    keys = {"catalog__rules": rules, "catalog__slice_size": "8 MB"}
    result = edgecdn.simulate(scenario_of(rows, "time,url,bytes,cache_status", **keys), runs=1)
    assert result.origin_bytes == fetches * 20 * MB
    assert any("never stored" in note for note in result.notes) == (fetches > 2)


@pytest.mark.parametrize(
    ("how", "slices_fetched"), [("start", 3), ("sequential", 15), ("apart", 120)]
)
def test_unlocated_ranges_overlap_as_the_scenario_says(scenario_of, how, slices_fetched):
    rows = [(3600 * v + 60 * k, f"/{v % 3}.mp4", 206, 8 * MB) for v in range(12) for k in range(5)]
    keys = {"traffic__log__unlocated": how, "catalog__slice_size": "8 MB"}
    result = edgecdn.simulate(scenario_of(rows, "time,url,status,bytes", **keys), runs=1)
    assert result.origin_bytes == slices_fetched * 8 * MB


def test_the_viewers_of_a_short_log_are_told_apart_by_its_own_gaps(scenario_of):
    rows = [(30 * v + k, "/a.mp4", 206, MB) for v in range(12) for k in range(5)]
    scenario = scenario_of(rows, "time,url,status,bytes", traffic__log__unlocated="sequential")
    assert load_demand(scenario).sizes.tolist() == [5 * MB]


def test_whole_contents_that_browsers_get_as_ranges_are_not_laid_end_to_end(scenario_of):
    rows = [(t, f"/{t % 3}.mp4", 206, 7_654_321 + t % 3) for t in range(60)]
    scenario = scenario_of(rows, "time,url,status,bytes", traffic__log__unlocated="sequential")
    assert sorted(load_demand(scenario).sizes) == [7_654_321, 7_654_322, 7_654_323]
