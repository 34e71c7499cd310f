"""The answers to methods other than GET and HEAD on a content route."""

from cdn_core.http_caching.errors import HttpError
from cdn_core.http_caching.fields import ANY_ORIGIN
from cdn_core.web.request import Request
from cdn_core.web.response_writer import ResponseWriter

_ALLOWED = "GET, HEAD, OPTIONS"


def answer_other_method(request: Request, writer: ResponseWriter) -> None:
    """Answer a browser's preflight request, and refuse any write."""
    if request.method != "OPTIONS":
        raise HttpError(405, "contents can only be read", ("allow", _ALLOWED))
    allowed = [("allow", _ALLOWED), ("access-control-allow-methods", _ALLOWED)]
    allowed += [("access-control-allow-headers", "*"), ("access-control-max-age", "86400")]
    writer.respond(204, [ANY_ORIGIN, *allowed])
