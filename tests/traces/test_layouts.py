from dataclasses import replace

import pytest

from tests.traces.layouts import LAYOUTS, PART, PLAIN, TIMED
from tests.traces.samples import assert_is_the_sample


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_same_requests(read, name):
    layout, others = LAYOUTS[name], {}
    if "method" in layout.has:
        others["other method"] = PLAIN[5]._replace(method="DELETE")
    if "status" in layout.has:
        others["other status"] = PLAIN[6]._replace(status=404)
    trace = read(layout.log([*PLAIN, *others.values()]))
    if name in (*TIMED["start"], *TIMED["end"]):
        assert trace.durations == pytest.approx([r.fields()["ms"] / 1000 for r in PLAIN])
    else:
        assert trace.durations is None
    if name in TIMED["end"]:
        ends = trace.times + trace.durations
        trace = replace(trace, times=ends - ends[0])
    assert_is_the_sample(trace)
    assert trace.sent.tolist() == [request.whole for request in PLAIN]
    assert trace.skipped == dict.fromkeys(others, 1)
    is_unnamed = trace.columns.get("duration", "").isdecimal() and name != "labelled size"
    assert ["has no name" in note for note in trace.notes] == [True] * is_unnamed


@pytest.mark.parametrize("name", [name for name in LAYOUTS if "query" in LAYOUTS[name].has])
def test_hosts_queries_and_ranges_are_told_apart_where_they_are_logged(read, name):
    layout, requests = LAYOUTS[name], []
    for i, request in enumerate(PLAIN[:60]):
        if "host" in layout.has and i % 2:
            request = request._replace(host="b.example.org", whole=3 * request.whole)
        status = 206 if "whole" in layout.has else 200
        requests.append(request._replace(query=f"v={i % 3}", status=status))
    trace = read(layout.log(requests), keep_query=True)
    assert len(trace.ids) == len({(r.host, r.path, r.query) for r in requests})
    assert trace.sizes[trace.contents].tolist() == [r.whole for r in requests]
    assert trace.sent.tolist() == [PART if r.status == 206 else r.whole for r in requests]
