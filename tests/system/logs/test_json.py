"""JSON that is not one clean object on each line."""

import gzip
import json

import pytest

from cdn_core.traces import decoding, json_documents
from edgecdn import InputError
from tests.traces.layouts import COMBINED, PLAIN, Layout
from tests.traces.samples import assert_is_the_sample

RECORDS = [
    {"time": r.t, "agent": 'é "}]{[" \\', "http": {"url": r.path, "tags": [{"a": 1}]}}
    | {"bytes": r.whole}
    for r in PLAIN
]
EACH = [json.dumps(record) for record in RECORDS]
DOCUMENTS = {
    "on one line": json.dumps(RECORDS, separators=(",", ":"), ensure_ascii=False),
    "indented": json.dumps(RECORDS, indent=2).replace("\n", "\r\n"),
    "below a comment": '// The "first day\n' + json.dumps(RECORDS, indent=2),
    "not indented": json.dumps(RECORDS, indent=0),
    "a record on each line": "[" + ",\n".join(EACH) + ",\n]",
    "leading commas": "[\n" + "\n,".join(EACH) + "\n]",
    "indented objects": "\n".join(json.dumps(record, indent=1) for record in RECORDS),
    "objects on one line": "".join(EACH),
    "pages": json.dumps(RECORDS[:50]) + "\n" + json.dumps(RECORDS[50:]) + "\n",
    "pages in an array": json.dumps([RECORDS[:50], RECORDS[50:]], indent=1),
    "wrapped": json.dumps({"meta": [{"name": "url"}], "rows": RECORDS, "next": "https://a/b"}),
    "wrapped twice": json.dumps({"took": 3, "hits": {"hits": RECORDS, "x": [{"a": 1}]}}, indent=2),
    "wrapped pages": json.dumps([{"items": RECORDS[:50]}, {"items": RECORDS[50:]}], indent=2),
    "wrapped lines": '{"result": [\n' + ",\n".join(EACH) + "\n]}",
    "wrapped pages on lines": "\n".join(json.dumps({"items": RECORDS[i::2]}) for i in (0, 1)),
    "trailing commas": "".join(line[:-1] + ", },\n" for line in EACH),
    "one trailing comma": "\n".join([*EACH[:-1], EACH[-1].replace("}]}", "},],}")]),
    "from a template": "\n".join(line[:-1] + ', "a": "\\x22", "b": , "c": -}' for line in EACH),
}


@pytest.mark.parametrize("name", DOCUMENTS)
def test_records_are_found_however_the_document_is_laid_out(read, name):
    trace = read(DOCUMENTS[name])
    assert_is_the_sample(trace)
    assert (trace.skipped, trace.notes) == ({}, ())


@pytest.mark.parametrize("lists", [2, 30])
def test_the_lists_beside_the_first_are_read_too(read, lists):
    document = {"columns": [{"name": "url"}]} | {f"e{i}": RECORDS[i::lists] for i in range(lists)}
    trace = read(json.dumps(document))
    assert_is_the_sample(trace)
    assert ("'e0', 'e1'" in trace.notes[0], trace.skipped) == (True, {})


def test_each_line_may_have_lists_under_keys_of_its_own(read):
    lines = ({f"a{i}": RECORDS[i::8], f"b{i}": RECORDS[i + 4 :: 8]} for i in range(4))
    assert_is_the_sample(read("\n".join(map(json.dumps, lines))))


def test_records_at_another_depth_are_not_dropped_in_silence(read):
    trace = read(json.dumps({"rows": RECORDS, "older": {"rows": RECORDS[:20]}}))
    assert (trace.requests, "not read" in trace.notes[0]) == (len(RECORDS), True)


def test_elasticsearchs_wrapping_hides_no_field(read):
    hits = [{"_index": "a", "_source": record | {"duration_ms": 500}} for record in RECORDS]
    trace = read(json.dumps({"hits": {"hits": hits}}))
    assert_is_the_sample(trace)
    assert {*trace.durations} == {0.5}


@pytest.mark.parametrize("name", ["on one line", "indented", "wrapped twice", "wrapped pages"])
def test_a_document_is_streamed_in_blocks_that_end_anywhere(read, monkeypatch, name):
    data = DOCUMENTS[name].encode()
    monkeypatch.setattr(json_documents, "MAX_LINE_BYTES", 2000)
    monkeypatch.setattr(decoding, "MAX_LINE_BYTES", 2000)
    monkeypatch.setattr(
        decoding, "byte_blocks", lambda _: (data[i : i + 997] for i in range(0, len(data), 997))
    )
    assert_is_the_sample(read(gzip.compress(data)))


def test_a_cut_document_is_read_up_to_the_cut_and_a_damaged_one_is_refused(read):
    trace = read(DOCUMENTS["indented"][:-30])
    assert (trace.requests, "cut short" in trace.notes[0]) == (len(RECORDS) - 1, True)
    assert "cut short" in read(DOCUMENTS["on one line"][:-1]).notes[0]
    with pytest.raises(InputError, match=r"never closed|damaged"):
        read(DOCUMENTS["indented"].replace(f"{PLAIN[60].t},", f"{PLAIN[60].t}, {{"))


def test_an_array_of_other_things_is_refused(read):
    with pytest.raises(InputError, match="not of objects"):
        read(json.dumps([[r.t, r.path, r.whole] for r in PLAIN]))


TAIL = '{{"cpu":"x86_64","system":{{"name":"Linux a|b;c","size":{ms}}}}}'


@pytest.mark.parametrize(
    "layout",
    [
        Layout("download|{at:%a, %d %b %Y %T} GMT|DE|{path}|{sent}|tool/3.1 " + TAIL),
        Layout("{iso}," + TAIL + ",{path},{sent}"),
        Layout("{t} {sent} {path} " + TAIL),
        Layout("{t},{path},{sent}," + TAIL, head="time,url,bytes,details\n"),
        Layout(COMBINED + " " + TAIL),
        Layout('{at:%F %T} INFO {{"url":"{path}","bytes":{sent}}}'),
        Layout('{iso}\t{path}\t{{"status":200,"bytes":{sent}}}'),
        Layout('/srv/logs/{ms}.json:{{"time":{t},"url":"{path}","bytes":{sent}}}'),
    ],
    ids=range(8),
)
def test_a_record_may_be_beside_a_lines_json_or_partly_in_it(read, layout):
    assert_is_the_sample(read(layout.log()))
