"""What loadgen asks for in front of an origin."""

import pytest

import edgecdn
from cdn_core.slices import Span
from loadgen.recording import recording
from loadgen.run import Options, Run
from loadgen.target import Target

IGNORED = {"catalog.rules": [{"path": "*", "query": "ignore"}]}


def requests_for(folder, *rows, header="url,status,bytes,range", keys=None, seconds=1e9):
    lines = [f"time,{header}", *(f"{at},{row}" for at, row in enumerate(rows))]
    (log := folder / "log.csv").write_text("\n".join(lines), encoding="utf-8")
    keys = {"catalog.origin": "https://example.org/", "traffic.trace": log, **(keys or {})}
    scenario = edgecdn.load_scenario("homes", keys)
    run = Run(Target("", scenario, [], 1, True), scenario, Options(seconds, rate=100))
    return [request for _, request in run.schedule()]


def test_a_replay_does_not_wait_out_a_response_that_began_long_before_the_log(tmp_path):
    rows = "/events,10,50000", *["/a,10,0.001"] * 99
    keys = {"traffic.log.time_marks": "end"}
    sent = requests_for(tmp_path, *rows, header="url,bytes,request_time", keys=keys, seconds=0.5)
    assert len(sent) == pytest.approx(50, abs=2)


@pytest.mark.parametrize("keys", [{}, IGNORED], ids=["no rules", "a rule"])
def test_urls_are_sent_and_recorded_as_they_were_logged(tmp_path, keys):
    targets = ["a?sig=x%2By&e=1", "a?e=2&sig=~,b=", "a", "a%2Fb//%7E?q", "get.php?id=1", "", "?p=1"]
    sent = requests_for(tmp_path, *(f'"/{each}",200,10,' for each in targets), keys=keys)
    assert [(each.spelled, each.part) for each in sent] == [(each, None) for each in targets]
    assert len({each.content.id for each in sent[:3]}) == (1 if keys else 3)
    with recording(tmp_path / "sent.csv", has_ranges=False) as record:
        for at, request in enumerate(sent):
            record(at, request)
    recorded = edgecdn.read_trace(tmp_path / "sent.csv", keep_query=True)
    assert recorded.ids[recorded.contents].tolist() == [f"/{each}" for each in targets]


def test_the_host_and_the_origins_prefix_go_and_what_no_request_line_can_hold_is_escaped(tmp_path):
    rows = "https://example.org/files/a?b=c,200,1,", "/files/é #1?x y,200,1,"
    sent = requests_for(tmp_path, *rows, keys={"catalog.origin": "https://example.org/files/"})
    assert [each.spelled for each in sent] == ["a?b=c", "%C3%A9%20%231?x%20y"]


def test_each_version_is_asked_for_whole_and_a_viewer_who_left_leaves_again(tmp_path):
    sizes = [9000, 9000, 500, 9000, 7000, 7000, 8000, 8000]
    rows = (f"/a?sig={number},200,{size}," for number, size in enumerate(sizes))
    sent = requests_for(tmp_path, *rows, keys=IGNORED)
    assert [each.part for each in sent] == [None, None, Span(0, 500), *[None] * 5]
    assert [each.content.size for each in sent] == [*[9000] * 4, 7000, 7000, 8000, 8000]


def test_an_uncacheable_response_is_asked_for_whole_whatever_its_size(tmp_path):
    rows = (f"/me,{size},BYPASS" for size in (700, 300, 700, 500))
    sent = requests_for(tmp_path, *rows, header="url,bytes,cache_status")
    assert [each.part for each in sent] == [None] * 4


@pytest.mark.parametrize(("how", "starts"), [("start", [0, 0, 0]), ("sequential", [0, 1000, 2000])])
def test_unlocated_ranges_stay_ranges_and_are_placed_across_signatures(tmp_path, how, starts):
    rows = (f"/film?sig={number},206,1000," for number in range(3))
    sent = requests_for(tmp_path, *rows, keys=IGNORED | {"traffic.log.unlocated": how})
    assert [each.part for each in sent] == [Span(start, start + 1000) for start in starts]


def test_a_content_without_logged_bytes_is_asked_for_without_a_range(tmp_path):
    """It may be empty, and then any range would be refused with status 416."""
    sent = requests_for(tmp_path, "/film,206,10,bytes=90-99", "/empty,200,0,")
    assert [(each.spelled, each.part) for each in sent] == [
        ("film", Span(90, 100)),
        ("empty", None),
    ]


def test_random_traffic_repeats_the_logged_urls(tmp_path):
    targets = ["a?sig=1", "a?sig=2", "b?sig=3"]
    rows, keys = (f"/{each},200,10," for each in targets), IGNORED | {"traffic.replay": "irm"}
    sent = requests_for(tmp_path, *rows, keys=keys, seconds=1)
    assert len(sent) > 50 and {each.spelled for each in sent} == set(targets)
