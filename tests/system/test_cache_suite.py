"""The public http-cache-tests, against what the manual says of them."""

import fnmatch
import json
import re
from pathlib import Path

from tests.origins import caching
from tests.ports import free_port
from tests.system.commands import output_of

HERE = Path(__file__).parent
MANUAL = HERE.parents[1] / "docs/origin.md"


def test_the_manual_has_the_score_and_a_reason_for_each_required_test_that_fails():
    port = free_port()
    with caching(f"http://127.0.0.1:{port}/", ticket_seconds=5) as cluster:
        printed = output_of(
            "node", HERE / "cache_suite/run.mjs", str(port), f"{cluster.url}/content"
        )
    tests, manual = json.loads(printed), " ".join(MANUAL.read_text().split())
    failed = {
        t["id"]: t["result"] for t in tests if t["kind"] == "required" and t["result"] is not True
    }
    scores = []
    for kind in ("required", "optimal"):
        results = [each["result"] for each in tests if each["kind"] == kind]
        scores.append(f"{results.count(True)} of {len(results)} {kind}")
    print(*scores, *(f"{name}: {why}" for name, why in failed.items()), sep="\n")
    rows = re.findall(r"^\| (`.*?) \|", MANUAL.read_text().partition("## Conformance")[2], re.M)
    listed = re.findall(r"`(.+?)`", " ".join(rows))
    assert [name for name in failed if not any(fnmatch.fnmatch(name, p) for p in listed)] == []
    assert [pattern for pattern in listed if not fnmatch.filter(failed, pattern)] == []
    assert scores[0] in manual
