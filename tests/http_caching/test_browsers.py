from cdn_core.http_caching import browsers
from tests.http_caching.tables import OURS, fields, table

APP = "https://app.example"


@table(
    "content_type is_sandboxed is_relayed",
    *((OURS, kind, True, True) for kind in ("Text/HTML; charset=utf-8", "image/svg+xml")),
    *(("MIME Sniffing 7", kind, True, True) for kind in ("", "unknown/unknown", "*/*", "html")),
    *((OURS, kind, False, True) for kind in ("text/css", "application/javascript")),
    (OURS, "application/vnd.apple.mpegurl", False, True),
    (OURS, "application/vnd.pypi.simple.v1+json", False, True),
    *((OURS, kind, False, False) for kind in ("video/mp4", "application/octet-stream")),
)
def test_what_may_run_a_script_or_have_links(content_type, is_sandboxed, is_relayed):
    response = [("content-type", content_type)] if content_type else []
    assert browsers.sandbox(response) == [browsers.SANDBOX] * is_sandboxed
    assert browsers.depends_on_its_url(response) == is_relayed


@table(
    "response is_allowed is_opened",
    (OURS, "", True, True),
    ("Fetch 4.9", "access-control-allow-origin: *", True, False),
    ("Fetch 4.9", f"access-control-allow-origin: {APP}", True, False),
    ("Fetch 4.9", "access-control-allow-origin: https://other.example", False, False),
    ("Fetch 4.9", "vary: Origin", False, False),
)
def test_the_origin_decides_on_cors_if_it_has_a_word_on_it(response, is_allowed, is_opened):
    assert browsers.allows(fields(response), APP) == is_allowed
    assert bool(browsers.open_cors(fields(response))) == is_opened
