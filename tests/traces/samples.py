"""One small log, written in every format."""

import json
import struct
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pytest

START = 1_736_812_500  # Five minutes before midnight on 13 January 2025.
SHARED = Path(__file__).parents[3] / "shared" / "traces"
NASA = SHARED / "nasa-1995-08-01.tsv.gz"
needs_real_logs = pytest.mark.skipif(not SHARED.is_dir(), reason="the real logs are not here")

_rng = np.random.default_rng(3)
REQUESTS = [
    (START + 7 * i, int(c), 1000 * int(c) + 234)
    for i, c in enumerate(np.minimum(_rng.zipf(1.5, 120), 15))
]
"""The time, content and size of each."""


def moment(seconds, hours=0):
    return datetime.fromtimestamp(seconds, timezone(timedelta(hours=hours)) if hours else UTC)


def clf_line(t, c, size, method="GET", status=200):
    stamp = f"{moment(t, -5):%d/%b/%Y:%H:%M:%S %z}"
    return f'192.0.2.1 - - [{stamp}] "{method} /v/{c}.ts HTTP/1.1" {status} {size}'


def table(spell=str, delimiter=",", header=("time", "url", "bytes")):
    rows = [header] if header else []
    rows += [(spell(t), f"/v/{c}.ts", size) for t, c, size in REQUESTS]
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def _lines(write, head=""):
    return (head + "".join(write(*request) + "\n" for request in REQUESTS)).encode()


def _cloudflare(t, c, size):
    fields = {"ClientIP": "192.0.2.1", "ClientRequestMethod": "GET", "RayID": f"{t:x}"}
    fields |= {"ClientRequestURI": f"/v/{c}.ts?t={t}", "EdgeEndTimestamp": (t + c) * 10**9}
    fields |= {"EdgeResponseBytes": size, "EdgeResponseStatus": 200}
    return json.dumps(fields | {"EdgeStartTimestamp": t * 10**9})


def _syslog(t, c, size):
    fields = {"at": moment(t, 2).isoformat(), "req": {"path": f"/v/{c}.ts"}, "sent_bytes": size}
    return f"<134>Jan 13 edge nginx[7]: {json.dumps(fields)}"


FORMATS = {
    "common": ("clf", _lines(clf_line)),
    "combined": ("clf", _lines(lambda *r: clf_line(*r) + ' "-" "Mozilla/5.0 [en] (\\"x\\")"')),
    "cloudfront": (
        "cloudfront",
        _lines(
            lambda t, c, size: f"{moment(t):%F%t%T}\tAMS\t{size}\tGET\t/v/{c}.ts\t200\t0",
            "#Version: 1.0\n#Fields: date time x-edge-location sc-bytes cs-method cs-uri-stem"
            " sc-status time-taken\n",
        ),
    ),
    "cloudflare": ("jsonl", _lines(_cloudflare)),
    "syslog": ("jsonl", _lines(_syslog)),
    "squid": (
        "squid",
        _lines(
            lambda t, c, size: f"{t}.000  0 192.0.2.1 TCP_HIT/200 {size} GET /v/{c}.ts - NONE/- -"
        ),
    ),
    "csv": ("csv", table(lambda t: moment(t).isoformat()).encode()),
    "tsv": ("tsv", table(delimiter="\t").encode()),
    "export": (
        "csv",
        _lines(
            lambda t, c, size: f'u{t % 5},"Film {c}, part ""1""",{moment(t):%F %T},{size}',
            "User ID,Video Title,Watched At,File Size\n",
        ),
    ),
    "webcachesim": ("time-id-size", _lines(lambda t, c, size: f"{t - START} {c} {size} 1")),
    "libcachesim": ("oracle-general", b"".join(struct.pack("<IQIq", *r, -1) for r in REQUESTS)),
}


def assert_is_the_sample(trace):
    times, contents, sizes = map(np.array, zip(*REQUESTS, strict=True))
    assert trace.times == pytest.approx(times - START, abs=1e-3)
    assert trace.sizes[trace.contents].tolist() == sizes.tolist()
    assert len(trace.ids) == len(set(contents))
