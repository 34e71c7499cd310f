import pytest

from cdn_core.errors import InputError
from cdn_core.http_caching.rules import NO_RULE, Rule, Rules
from cdn_core.scenario.file import load_scenario, to_toml
from tests.http_caching.tables import OURS, table

FILMS, SCRIPTS = Rule("/films/*", query=()), Rule("*.js", query=("v", "lang"))


@table(
    "target key rule",
    (OURS, "films/a/b.mp4?sig=1", "films/a/b.mp4", FILMS),
    (OURS, "films/a.js?v=1", "films/a.js", FILMS),
    (OURS, "/films//a?sig=1", "/films//a", FILMS),
    (OURS, "./%66ilms/a?sig=1", "films/a?#@=%2566ilms/a", FILMS),
    (OURS, "a.js?v=2&utm=x&lang=en&v=1", "a.js?lang=en&v=2&v=1", SCRIPTS),
    (OURS, "a.js?%76=2&vv=3", "a.js?%76=2", SCRIPTS),
    (OURS, "a.js?x=1;v=2", "a.js?x=1;v=2", SCRIPTS),
    (OURS, "a.js?utm=x", "a.js", SCRIPTS),
    (OURS, "a.json?utm=x", "a.json?utm=x", NO_RULE),
    (OURS, "a?films/.js", "a?films/.js", NO_RULE),
)
def test_the_first_rule_that_matches_the_path_makes_the_key(target, key, rule):
    keyed = Rules([FILMS, SCRIPTS]).keyed(target)
    assert (keyed.key, keyed.rule) == (key, rule)
    assert keyed.spelled == target.removeprefix("./")


def scenario_with(*rules, origin="http://127.0.0.1:1/"):
    return load_scenario("demo", {"catalog.origin": origin, "catalog.rules": list(rules)})


def test_rules_are_read_from_a_file_and_written_back(tmp_path):
    (file := tmp_path / "rules.toml").write_text(
        """
        [catalog]
        origin = "https://files.example.org/"
        [[catalog.rules]]
        path = "/films/*"
        query = ["v"]
        cookies = "Ignore"
        check_each = true
        max_age = "1 h"
        stale = "1.5d"
        store = true
        [[catalog.rules]]
        path = "*"
        query = "ignore"
        max_age = 30
        """
    )
    scenario = load_scenario(file)
    assert [each.rule for each in scenario.catalog.rules] == [
        Rule("/films/*", ("v",), True, True, 3600, 129_600, True),
        Rule("*", (), max_age=30),
    ]
    file.write_text(to_toml(scenario))
    assert load_scenario(file) == scenario


@pytest.mark.parametrize(
    "rule, cause",
    [
        ({}, r"rules\.0\.path"),
        ({"path": "films/*"}, "below the prefix"),
        ({"path": "/a", "query": "v"}, "list of names"),
        ({"path": "/a", "max_age": "1 M"}, "not a duration"),
        ({"path": "/a", "stale": -1}, "stale"),
        ({"path": "/a", "max_aeg": 1}, "did you mean 'max_age'"),
        ({"path": "/a", "store": False, "max_age": 1}, "leaves nothing"),
    ],
)
def test_a_bad_rule_is_refused_with_its_cause(rule, cause):
    with pytest.raises(InputError, match=cause):
        scenario_with(rule)


def test_a_bucket_cannot_check_a_viewer():
    with pytest.raises(InputError, match="check_each"):
        scenario_with({"path": "*", "check_each": True}, origin="s3://films/")
