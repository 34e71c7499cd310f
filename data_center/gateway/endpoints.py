"""Where a content is at a web server or in a bucket, and which fields pass to and from there."""

import asyncio
import base64
import logging
import os
from typing import Protocol
from urllib.parse import unquote, urljoin, urlsplit

from cdn_core.errors import InputError
from cdn_core.http_caching.conditions import SELECTING
from cdn_core.http_caching.errors import HttpError
from cdn_core.http_caching.fields import Fields
from cdn_core.scenario.origin import without_credentials

log = logging.getLogger(__name__)

# With these a viewer could steer the origin to another host, path or method.
_STEERING = ("x-forwarded-", "x-original-", "x-rewrite-", "x-http-", "x-method-", "x-real-ip")
_NOT_ASKED = {"host", "forwarded", "x-host", "content-length", "expect"}
_LINKS = {"location", "content-location"}
_OF_THE_HOST = {"alt-svc", "strict-transport-security"}


class Endpoint(Protocol):
    address: str
    """A URL at the host to which requests are sent."""

    async def request(self, method: str, spelled: str, asked: Fields) -> tuple[str, Fields]:
        """The URL and the fields to send."""

    def answer(self, spelled: str, status: int, fields: Fields) -> Fields:
        """The fields to pass on. Raises HttpError if the response is not for viewers' eyes."""


def endpoint_at(url: str) -> Endpoint:
    return Bucket(url) if url.startswith("s3:") else WebServer(url)


class WebServer:
    def __init__(self, url: str) -> None:
        self._prefix, parts = without_credentials(url), urlsplit(url)
        self.address = self._prefix
        self._login: Fields = []
        if parts.username is not None:
            pair = f"{unquote(parts.username)}:{unquote(parts.password or '')}"
            self._login = [("authorization", f"Basic {base64.b64encode(pair.encode()).decode()}")]

    async def request(self, method: str, spelled: str, asked: Fields) -> tuple[str, Fields]:
        dropped = _NOT_ASKED | {name for name, _ in self._login}
        fields = [(n, v) for n, v in asked if n not in dropped and not n.startswith(_STEERING)]
        return self._prefix + spelled, [*fields, *self._login, ("via", "1.1 edgecdn")]

    def answer(self, spelled: str, status: int, fields: Fields) -> Fields:
        return [
            (name, self._within_the_cluster(spelled, value) if name in _LINKS else value)
            for name, value in fields
            if name not in _OF_THE_HOST
        ]

    def _within_the_cluster(self, spelled: str, location: str) -> str:
        """A relative link, which is right at every service and under `/relay` too."""
        try:
            url = urljoin(self._prefix + spelled, location)
        except ValueError:
            return location
        if not (url.startswith(self._prefix) and location.startswith(("/", "http:", "https:"))):
            return location
        depth = spelled.partition("?")[0].count("/")
        return ("../" * depth or "./") + url.removeprefix(self._prefix)


class Bucket:
    """A bucket whose address, region and credentials are found as by AWS's own tools."""

    def __init__(self, url: str) -> None:
        os.environ.setdefault("AWS_EC2_METADATA_DISABLED", "true")
        from botocore import UNSIGNED
        from botocore.config import Config
        from botocore.exceptions import BotoCoreError
        from botocore.session import Session

        self._name, _, self._prefix = url.removeprefix("s3://").partition("/")
        try:
            session = Session()
            is_anonymous = session.get_credentials() is None
            config = Config(signature_version=UNSIGNED if is_anonymous else "s3v4")
            self._client = session.create_client("s3", config=config)
            self.address = self._signed("GET", "key")
        except (BotoCoreError, ValueError) as error:
            raise InputError(f"catalog.origin: {error}") from None
        if is_anonymous:
            log.warning("no AWS credentials were found, so the bucket must be public")

    async def request(self, method: str, spelled: str, asked: Fields) -> tuple[str, Fields]:
        """A query is never sent, since a signed `?acl` would act with the operator's rights."""
        from botocore.exceptions import BotoCoreError, ClientError

        if not (key := unquote(spelled.partition("?")[0])):
            raise HttpError(404, "no such content")
        try:
            url = await asyncio.to_thread(self._signed, method, key)  # It may renew credentials.
        except (BotoCoreError, ClientError) as error:
            raise HttpError(502, f"the request cannot be signed: {type(error).__name__}") from None
        return url, [each for each in asked if each[0] in SELECTING]

    def answer(self, spelled: str, status: int, fields: Fields) -> Fields:
        """S3's own errors are replaced, since they name the bucket and may name the access key."""
        if status == 404:
            raise HttpError(404, "no such content")
        if status in (403, 412, 416):
            raise HttpError(status, f"the bucket answered {status}")
        if status not in (200, 206, 304):
            raise HttpError(502, f"the bucket answered {status}; check its region and credentials")
        return [(n, v) for n, v in fields if n not in _OF_THE_HOST and not n.startswith("x-amz")]

    def _signed(self, method: str, key: str) -> str:
        call = "head_object" if method == "HEAD" else "get_object"
        where = {"Bucket": self._name, "Key": self._prefix + key}
        return str(self._client.generate_presigned_url(call, where, ExpiresIn=900))
