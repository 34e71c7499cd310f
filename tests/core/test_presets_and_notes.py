import pytest

from cdn_core.errors import InputError
from cdn_core.scenario.file import BUILT_IN, load_scenario, parse_overrides, to_toml
from cdn_core.scenario.policy import Policy
from cdn_core.scenario.schema import Scenario
from cdn_core.scenario.unused_keys import NEEDS, notes_on

PRESET = "policy.preset=recommended"


def loaded(*assignments, source="demo"):
    return load_scenario(source, parse_overrides(assignments))


@pytest.fixture
def file(tmp_path):
    def holding(text):
        (tmp_path / "s.toml").write_text(text)
        return tmp_path / "s.toml"

    return holding


def test_the_copy_budget_tunes_the_preset_however_it_is_given(file):
    preset, put = loaded(PRESET), Policy(preset="recommended", copy_budget=0.02)
    policies = [
        loaded(source=file("policy = {preset = 'recommended', copy_budget = 0.02}")).policy,
        loaded(PRESET, source=file("policy = {eviction = 'lru', copy_budget = 0.02}")).policy,
        loaded("policy.copy_budget=0.02", PRESET).policy,
        loaded("policy.copy_budget=2%", source=preset).policy,
        preset.policy.changed({"copy_budget": 0.02}),
        Policy().changed(put.model_dump(exclude_unset=True)),
    ]
    for policy in policies:
        assert policy.model_dump() == preset.policy.model_dump() | {"copy_budget": 0.02}


def test_another_eviction_is_another_policy():
    scenario = loaded("policy.eviction=lrl", source=loaded(PRESET))
    assert scenario.policy == Policy() == loaded(PRESET).policy.changed({"eviction": "lrl"})
    assert "no longer the recommended preset" in notes_on(scenario)[0]
    assert loaded("policy.preset=none", source=loaded(PRESET)).policy == Policy()


def test_another_matching_keeps_the_rest_of_the_preset_but_not_its_name():
    policy = loaded(PRESET, "policy.matching=scarcity").policy
    assert (policy.preset, policy.eviction, policy.matching) == (None, "value", "scarcity")


@pytest.mark.parametrize("key", ["damping=0.5", "virtual_losses=true", "eviction=VALUE"])
def test_a_key_that_changes_nothing_keeps_the_preset(key):
    assert loaded(f"policy.{key}", source=loaded(PRESET)).policy.preset == "recommended"


def test_a_key_that_the_preset_overrules_gets_a_note(file):
    scenario = loaded(source=file("policy = {preset = 'recommended', eviction = 'lru'}"))
    assert scenario.policy.eviction == "value"
    assert notes_on(scenario) == ["policy.eviction has no effect here: the preset sets it."]


@pytest.mark.parametrize(
    "assignments",
    [
        ["policy.copy_budget=0.008"],
        ["policy.damping=0.5", PRESET],
        ["policy.virtual_losses=true", PRESET],
        ["policy.virtual_losses=true", "policy.eviction=lru"],
        ["policy.virtual_test=end", "policy.virtual_losses=false"],
        ["traffic.service_cv=3"],
        ["traffic.learn=50%"],
        ["catalog.max_slices=500"],
        ["catalog.max_slices=500", "catalog.origin=https://example.org/", "catalog.slice_size=0"],
        ["traffic.load=0.5", "traffic.trace=a.log", "traffic.replay=real-time"],
    ],
)
def test_a_key_without_effect_gets_a_note(assignments):
    (note,) = notes_on(loaded(*assignments))
    assert note.startswith(f"{assignments[0].partition('=')[0]} has no effect")


@pytest.mark.parametrize("name", BUILT_IN)
def test_ordinary_scenarios_get_no_note(name, file):
    for scenario in loaded(source=name), loaded(PRESET, source=name):
        assert notes_on(scenario) == notes_on(load_scenario(file(to_toml(scenario)))) == []


def test_the_table_of_needs_names_real_keys():
    for section, name in (key.split(".") for key in NEEDS):
        assert name in type(getattr(Scenario(), section)).model_fields


@pytest.mark.parametrize("text", ["", "# later\n", "[cluster]\n"])
def test_an_empty_file_gets_a_note(text, file):
    (note,) = notes_on(load_scenario(load_scenario(file(text)), {"seed": 2}))
    assert "sets no key" in note


@pytest.mark.parametrize(
    "key",
    [
        *("traffic.load", "traffic.learn", "traffic.flash.extra", "traffic.daily.swing"),
        *("policy.damping", "policy.copy_budget"),
    ],
)
def test_a_share_may_be_a_percentage(key):
    assert loaded(f"{key}=8.2%") == loaded(f"{key}=8.2 %") == loaded(f"{key}=0.082")
    for wrong in ("%", "nan%", "8%%", "-1%"):
        with pytest.raises(InputError, match=key):
            loaded(f"{key}={wrong}")


@pytest.mark.parametrize(
    "arguments",
    [
        *([None], [5], [{"seed": 1}], ["a\0b"], ["demo", ["seed=1"]], ["demo", {1: 2}]),
        *(["demo", {"policy": 5}], ["demo", {"policy": {1: 2}}], ["demo", {"policy.preset": []}]),
    ],
)
def test_a_wrong_type_is_an_input_error(arguments):
    with pytest.raises(InputError):
        load_scenario(*arguments)
