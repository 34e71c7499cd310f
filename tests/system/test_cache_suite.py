"""The public http-cache-tests, against what the manual says of them."""

import fnmatch
import json
import re
from pathlib import Path

from tests.origins import caching
from tests.ports import free_port
from tests.system.commands import output_of

HERE = Path(__file__).parent
MANUAL = HERE.parents[1] / "docs/conformance.md"


def results(as_a_site):
    port, rules = free_port(), [{"path": "*", "writes": True}] if as_a_site else []
    origin, keys = f"http://127.0.0.1:{port}/", {"catalog.rules": rules}
    with caching(origin, keys, ticket_seconds=5, viewer_port=0) as cluster:
        base = cluster.viewer_url if as_a_site else f"{cluster.url}/content"
        tests = json.loads(output_of("node", HERE / "cache_suite/run.mjs", str(port), base))
    failed = {
        t["id"]: t["result"] for t in tests if t["kind"] == "required" and t["result"] is not True
    }
    scores = []
    for kind in ("required", "optimal"):
        outcomes = [each["result"] for each in tests if each["kind"] == kind]
        scores.append(f"{outcomes.count(True)} of {len(outcomes)}")
    print(*scores, *(f"{name}: {why}" for name, why in failed.items()), sep="\n")
    return scores[0], failed


def test_the_manual_has_the_scores_and_a_reason_for_each_required_test_that_fails():
    (as_a_site, failed_there), (by_default, failed) = results(True), results(False)
    manual, failed = MANUAL.read_text(), failed | failed_there
    rows = re.findall(r"^\| (`.*?) \|", manual.partition("## Required tests that fail")[2], re.M)
    listed = re.findall(r"`(.+?)`", " ".join(rows))
    assert [name for name in failed if not any(fnmatch.fnmatch(name, p) for p in listed)] == []
    assert [pattern for pattern in listed if not fnmatch.filter(failed, pattern)] == []
    assert f"| {as_a_site} |" in manual and f"| {by_default} |" in manual
    assert len(failed_there) <= 12
