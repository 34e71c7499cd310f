"""Lets botocore address and sign a request to S3 and decide on retries, but not send it.

The gateway sends the request itself, because botocore would need a thread for each download.
"""

import contextlib
import logging
import os
from dataclasses import dataclass, field
from typing import Any

from botocore import UNSIGNED
from botocore.awsrequest import AWSResponse
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError, EndpointConnectionError
from botocore.parsers import ResponseParserError, RestXMLParser
from botocore.retries.quota import RetryQuota
from botocore.session import Session

from cdn_core.http_caching.fields import Fields

SETUP_ERRORS = BotoCoreError, ClientError, OSError, RuntimeError, ValueError
"""What botocore raises for a bad setting, or when a provider of credentials fails."""

_OPERATIONS = {"GetObject": "get_object", "HeadObject": "head_object", "HeadBucket": "head_bucket"}
_LEGACY_RETRY_COST = 5
"""What a retry takes from a quota of 500 in botocore's legacy mode, which has no quota itself."""

# At the level `debug`, botocore would log session tokens and signatures.
logging.getLogger("botocore").setLevel(logging.WARNING)


class _Signed(BaseException):
    """Carries a request out of botocore, which would take an Exception for a failed attempt."""

    def __init__(self, url: str, fields: Fields) -> None:
        self.url, self.fields = url, fields


@dataclass
class Attempts:
    """The tries that one request has had, and botocore's notes on them."""

    operation: str
    count: int = 0
    # This keeps botocore from following a region's redirect, for which it would block.
    context: dict[str, Any] = field(default_factory=lambda: {"s3_redirect": {"redirected": True}})


class AwsSettings:
    """The environment and AWS's files as they are now. Reading them may block."""

    def __init__(self) -> None:
        os.environ.setdefault("AWS_EC2_METADATA_DISABLED", "true")
        self.session = Session()
        # The AWS CLI and the other SDKs prefer this variable, which botocore does not read.
        if region := os.environ.get("AWS_REGION"):
            self.session.set_config_variable("region", region)
        self.ca_bundle: str | None = self.session.get_config_variable("ca_bundle")

    def credentials(self) -> object | None:
        """A value that is equal for equal credentials, or None if there are no credentials."""
        found = self.session.get_credentials()
        return None if found is None else tuple(found.get_frozen_credentials())


class S3Client:
    """A client for one region and one provider of credentials. Making it may block."""

    def __init__(self, settings: AwsSettings, region: str | None = None) -> None:
        self.settings, self.first_credentials = settings, settings.credentials()
        self.is_anonymous = self.first_credentials is None
        config = Config(
            signature_version=UNSIGNED if self.is_anonymous else "s3v4",
            response_checksum_validation="when_required",
        )
        self._client = settings.session.create_client("s3", region_name=region, config=config)
        self.region: str = self._client.meta.region_name
        self._events = self._client.meta.events
        # The adaptive mode's rate limiter comes first, and waits as long as it sees fit.
        self._events.register_last("before-send", _intercept)
        is_legacy = self._client.meta.config.retries["mode"] == "legacy"
        self._legacy_quota = RetryQuota() if is_legacy else None

    def sign(self, operation: str, **parameters: str) -> tuple[str, Fields]:
        """Return the URL and the fields to send. This may block, to renew the credentials."""
        try:
            getattr(self._client, _OPERATIONS[operation])(**parameters)
        except _Signed as signed:
            return signed.url, signed.fields
        raise AssertionError("botocore sent the request itself")

    def record(
        self, attempts: Attempts, status: int | None, fields: Fields = (), code: str = ""
    ) -> float | None:
        """Count an attempt, and return the seconds to wait before the next, or None to stop.

        `status` is None if the connection failed. Retries draw on a quota that only successes
        refill, so a bucket that keeps failing soon gets one attempt for each request.
        """
        attempts.count += 1
        http = AWSResponse("", status, dict(fields), None)
        parsed = {"Error": {"Code": code}, "ResponseMetadata": {"HTTPStatusCode": status}}
        try:
            verdicts = self._events.emit(
                f"needs-retry.s3.{attempts.operation}",
                response=(http, parsed) if status else None,
                caught_exception=None if status else EndpointConnectionError(endpoint_url=""),
                endpoint=None,
                operation=self._client.meta.service_model.operation_model(attempts.operation),
                attempts=attempts.count,
                request_dict={"context": attempts.context},
            )
        except EndpointConnectionError:  # This is how the legacy mode gives up.
            return None
        if status and status < 300:
            self._events.emit("after-call.s3", http_response=http, context=attempts.context)
            if self._legacy_quota:
                self._legacy_quota.release(_LEGACY_RETRY_COST if attempts.count > 1 else 1)
        delay = next((each for _, each in verdicts if each is not None), None)
        if delay is None or delay is False:
            return None
        is_spent = self._legacy_quota and not self._legacy_quota.acquire(_LEGACY_RETRY_COST)
        return None if is_spent else float(delay)


def parsed_error(status: int, fields: Fields, body: bytes) -> dict[str, str]:
    """The elements of S3's error page, such as `Code` and `Region`, or none if it is not one."""
    with contextlib.suppress(ResponseParserError):
        response = {"status_code": status, "headers": dict(fields), "body": body}
        error = RestXMLParser().parse(response, None).get("Error")
        if body and isinstance(error, dict):
            return {name: value for name, value in error.items() if isinstance(value, str)}
    return {}


def _intercept(request: Any, event_name: str, **event: object) -> None:
    """botocore still sends what it needs for itself, such as a directory bucket's log-in."""
    if event_name.rpartition(".")[2] not in _OPERATIONS:
        return
    fields = [
        (name.lower(), value.decode("latin-1") if isinstance(value, bytes) else value)
        for name, value in request.headers.items()
    ]
    raise _Signed(request.url, fields)
