"""Replaces S3's error pages, which name the bucket and may name the access key.

An error is either a fact about the content, or a failure of the origin. A refusal of the gateway's
own credentials is a failure, so that it never makes the cluster drop what it has stored.
"""

import re
from dataclasses import dataclass

from cdn_core.http_caching.errors import HttpError
from cdn_core.http_caching.fields import Fields, seconds, value_of
from data_center.gateway.origin_response import origin_failure

# The codes are S3's, except for those that begin with XMinio.
_NO_SUCH_KEY = {"KeyTooLongError", "InvalidURI", "XMinioInvalidObjectName"}
_NO_SUCH_KEY |= {"XMinioInvalidResourceName"}
_OBJECT_IS_CLOSED = {"AccessDenied", "InvalidObjectState"}
_REFUSED_WITH_A_400 = {"ExpiredToken", "InvalidToken", "TokenRefreshRequired"}
_REFUSED_WITH_A_400 |= {"AuthorizationHeaderMalformed"}
_WRONG_REGION = {"AuthorizationHeaderMalformed", "IllegalLocationConstraintException"}
_WRONG_REGION |= {"PermanentRedirect"}

_THROTTLED_SECONDS = 1
"""The Retry-After for viewers when S3 throttles and names no time of its own."""


@dataclass(frozen=True)
class S3Error:
    method: str
    status: int
    fields: Fields
    elements: dict[str, str]
    """Those of the error page, which the answer to a HEAD lacks."""

    @property
    def code(self) -> str:
        """S3's name for the error, or an empty string. It is safe to show."""
        code = self.elements.get("Code") or value_of(self.fields, "x-minio-error-code") or ""
        return code if re.fullmatch(r"[A-Z][A-Za-z0-9.]{2,63}", code) else ""

    @property
    def region(self) -> str | None:
        return value_of(self.fields, "x-amz-bucket-region") or self.elements.get("Region")

    @property
    def may_be_wrong_region(self) -> bool:
        is_unexplained = self.status == 400 and (not self.code or self.region is not None)
        return self.status in (301, 302, 307) or self.code in _WRONG_REGION or is_unexplained

    @property
    def refuses_credentials(self) -> bool:
        if self.status == 400:
            return self.code in _REFUSED_WITH_A_400 or (self.method == "HEAD" and not self.code)
        return self.status in (401, 403) and self.code not in _OBJECT_IS_CLOSED

    def for_viewers(self) -> HttpError:
        """Return the error to raise, and log it if it is a failure of the origin."""
        status, said = self.status, f"{self.status} {self.code}".strip()
        if self.refuses_credentials:
            doubt = "refused" if self.code else "may have refused"
            return origin_failure(502, f"{doubt} the gateway's credentials: {said}")
        if (status == 404 and self.code != "NoSuchBucket") or self.code in _NO_SUCH_KEY:
            return HttpError(404, "no such content")
        if status in (403, 412, 416):
            extent = [each for each in self.fields if each[0] == "content-range"]
            return HttpError(status, f"the bucket answered {status}", *extent)
        if status in (429, 503):
            wait = seconds(value_of(self.fields, "retry-after"), _THROTTLED_SECONDS)
            reason = origin_failure(503, f"is overloaded: {said}").reason
            return HttpError(503, reason, ("retry-after", f"{wait:.0f}"))
        cure = "; check the bucket's name and region" if status < 500 else ""
        return origin_failure(502, f"answered {said}{cure}")
