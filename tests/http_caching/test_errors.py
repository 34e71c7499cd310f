from cdn_core.http_caching.errors import HttpError
from tests.http_caching.tables import table


@table(
    "status reason extra",
    ("9110 15.5.5", 404, "no such content", ()),
    ("9110 15.5.6", 405, "contents can only be read", (("allow", "GET"),)),
    ("9110 15.6.4", 503, "not now", (("retry-after", "1"), ("cache-status", "edgecdn"))),
)
def test_an_error_keeps_its_response_and_prints_as_its_reason_alone(status, reason, extra):
    error = HttpError(status, reason, *extra)
    assert (error.status, error.reason, error.fields, str(error)) == (status, reason, extra, reason)
