"""What each request sent, and when the log began."""

import random

from cdn_core.workload.log_catalog import onto_catalog
from edgecdn.studies.trace_statistics import describe
from tests.traces.samples import START, clf_line


def test_the_bytes_sent_follow_their_requests_through_sorting_and_filtering(read):
    requests = [(START + i, i % 3, 100 + i) for i in range(30)]
    lines = [clf_line(*request) for request in requests] + [clf_line(START, 1, 999, "POST")]
    random.Random(1).shuffle(lines)
    trace = read("\n".join(lines))
    assert (trace.sent.tolist(), trace.start) == (list(range(100, 130)), START)
    assert describe(trace)["bytes"] == sum(range(100, 130))
    part = onto_catalog(trace, {"v/1.ts": 128})
    assert (part.sent.tolist(), part.start) == (list(range(101, 130, 3)), START + 1)


def test_the_bytes_sent_follow_a_request_that_began_earlier(read):
    line = "{} {} 192.0.2.1 TCP_MISS/200 {} GET /a - NONE/- -\n".format
    trace = read(line(START, 0, 5) + line(START + 1, 9000, 2**40 + 1))
    assert (trace.sent.tolist(), trace.start) == ([2**40 + 1, 5], START - 8)


def test_a_log_without_sizes_has_no_bytes_sent(read):
    assert read("time,url\n1,/a\n2,/b\n").sent is None
