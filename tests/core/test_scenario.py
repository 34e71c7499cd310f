import pytest

from cdn_core.errors import InputError
from cdn_core.scenario.file import BUILT_IN, load_scenario, parse_overrides, to_toml
from cdn_core.scenario.schema import Scenario
from cdn_core.scenario.units import parse_rate, parse_size

TEXT = """\
# Café
[cluster]
servers = 12
[traffic]
load = 0.5
[policy]
eviction = "lfl"
"""


def saved(tmp_path, content):
    path = tmp_path / "scenario.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def test_an_empty_file_is_the_demo(tmp_path):
    assert load_scenario(saved(tmp_path, "")) == load_scenario("demo") == Scenario()


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_scenario_survives_being_written_and_read(name, tmp_path):
    scenario = load_scenario(name)
    assert load_scenario(saved(tmp_path, to_toml(scenario))) == scenario
    assert Scenario.model_validate_json(scenario.model_dump_json()) == scenario


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.upper(),
    ],
)
def test_the_way_a_file_was_saved_changes_nothing(content, tmp_path):
    scenario = load_scenario(saved(tmp_path, content))
    assert (scenario.cluster.servers, scenario.traffic.load) == (12, 0.5)
    assert scenario.policy.eviction == "lfl"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("[cluster]\nserver = 3", "cluster: unknown key 'server'; did you mean 'servers'"),
        ("[cluster]\nservers = 0", "cluster.servers"),
        ("[cluster]\nservers = true", "cluster.servers"),
        ("[cluster]\nservers = 1.5", "cluster.servers"),
        ("[cluster]\nservers = 2_000_000\nslots = 1000", "servers × slots"),
        ("[traffic]\nload = nan", "traffic.load"),
        ("[traffic]\nload = 0,8", "write decimals with a point"),
        ("[traffic]\nzipf = 1\nclasses = [{contents = 1, weight = 1}]", "zipf and classes"),
        ("[catalog]\nsize = '16 furlongs'", "catalog.size"),
        ("catalog.contents = 5\ntraffic.classes = [{contents = 1, weight = 1}]", "holds 1"),
        ("[policy]\neviction = 'fifo'", "policy.eviction"),
        ("[policy]\nplacement = 'given'", "needs replicas"),
        ("seed = 1\nSEED = 2", "given twice"),
        ("catalog.directory = 'vid\xe9os'".encode("cp1252"), "not UTF-8"),
    ],
)
def test_a_bad_file_names_the_cause(content, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        load_scenario(saved(tmp_path, content))


def test_an_oversized_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="16 MiB limit"):
        load_scenario(saved(tmp_path, "#" * (16 * 2**20 + 1)))


def test_an_unknown_name_lists_the_built_in_ones():
    with pytest.raises(InputError, match="long-tail"):
        load_scenario("longtail")


def test_overrides_replace_keys_and_their_alternatives():
    changes = parse_overrides(["traffic.zipf=0.7", "policy.placement=uniform", "seed = 9"])
    scenario = load_scenario("paper-classes", changes)
    assert (scenario.traffic.zipf, scenario.traffic.classes, scenario.seed) == (0.7, None, 9)


def test_paths_are_relative_to_the_file(tmp_path):
    scenario = load_scenario(saved(tmp_path, "catalog.directory = 'media'"))
    assert (scenario.catalog.directory, scenario.catalog.contents) == (tmp_path / "media", None)


def test_units():
    assert [parse_size(text) for text in ("16 KiB", "1.5mb", "7")] == [16384, 1_500_000, 7]
    assert [parse_rate(text) for text in ("2 MiB/s", "16 Mbit/s")] == [2**21, 2_000_000]
    with pytest.raises(ValueError, match="bits or bytes"):
        parse_rate("16 Mb/s")


@pytest.mark.parametrize("text", ["20 Mbit/s", "20Mbps", "20 mbit / sec", "2.5 MB/s", "0.02 Gbit"])
def test_a_rate_as_people_type_it(text):
    assert parse_rate(text) == 2_500_000


@pytest.mark.parametrize(
    ("name", "assignment", "cause"),
    [
        *[("homes", f"cluster.fleet.home.storage={t}", "bits or bytes") for t in ("8 Gb", "8Gib")],
        *[
            ("homes", f"cluster.fleet.home.upload={text}", "bits or bytes")
            for text in ("1 Gb", "20 mb/s", "20 Mb/sec", "20 MBps")
        ],
        ("homes", "cluster.fleet.home.upload=fast", "'fast' is not a rate"),
        ("homes", "cluster.servers=10", "set cluster.fleet.NAME.count"),
        ("homes", "cluster.slots=10", "set cluster.fleet.NAME.storage"),
        ("homes", "cluster.fleet.rack.count=1", "no 'rack' among home"),
        ("homes", "cluster.fleet.count=1", "needs a name or a number"),
        ("homes", "cluster.fleet={name='a'}", r"\[\[cluster.fleet\]\]"),
        ("mixed", "cluster.fleet.rack.name=Home", "two classes"),
        ("demo", "cluster.fleet.home.count=1", "has no fleet"),
    ],
)
def test_a_bad_fleet_key_names_the_cause(name, assignment, cause):
    with pytest.raises(InputError, match=cause):
        load_scenario(name, parse_overrides([assignment]))


def test_a_key_reaches_a_class_by_name_or_number_and_survives_being_written(tmp_path):
    given = ({"name": 'Big "one"', "count": 1, "storage": "1 TB", "upload": "1 Gbit/s"},)
    keys = {'cluster.fleet.big "one".count': 3, "cluster.fleet.0.streams": 7}
    scenario = load_scenario("demo", keys | {"cluster.fleet": given, "traffic.demand": "50 Mbit/s"})
    assert scenario.groups == [('Big "one"', 3, 10**12, 7)]
    assert given[0]["count"] == 1
    assert load_scenario(saved(tmp_path, to_toml(scenario))) == scenario


def test_the_papers_keys_keep_their_looser_spellings():
    given = {"catalog.size": "16 Kb", "cluster.upload_rate": "20 mb/s"}
    scenario = load_scenario("demo", given)
    assert (scenario.catalog.size, scenario.cluster.upload_rate) == (16_000, 20_000_000)
    assert load_scenario("demo", {"cluster.upload_rate": "8 MBps"}).cluster.upload_rate == 10**6
