"""The logs in `logs/`, whose right readings are in its `expected.json`."""

import json
from pathlib import Path

import pytest

import edgecdn
from edgecdn.studies.trace_statistics import describe

LOGS = Path(__file__).parent / "logs"
EXPECTED = json.loads((LOGS / "expected.json").read_text())
SETTLED_BY = {"semicolon-in-field-e.log": {"id_column": 2}}
"""Those that are refused, with the option that the refusal must name."""


@pytest.mark.parametrize("name", EXPECTED)
def test_a_log_is_read_rightly_or_refused_with_the_option_that_settles_it(name):
    expected, settling = EXPECTED[name], SETTLED_BY.get(name, {})
    options = {"keep_query": "--keep-query" in expected.get("flags", ())}
    for option in settling:
        assert expected["may_refuse"]
        with pytest.raises(edgecdn.InputError, match=option):
            edgecdn.read_trace(LOGS / name, **options)
    facts = describe(edgecdn.read_trace(LOGS / name, **options, **settling))
    assert (facts["requests"], facts["contents"]) == (expected["requests"], expected["contents"])
    assert facts["seconds"] == pytest.approx(expected["seconds"], abs=1)
    assert facts["catalog_bytes"] == (expected["catalog_bytes"] or 0)
