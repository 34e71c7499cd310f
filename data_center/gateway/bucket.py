"""An S3 bucket as the origin. Its address, region and credentials are found as by AWS's tools."""

import asyncio
import logging
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar
from urllib.parse import unquote

from cdn_core import clock
from cdn_core.errors import InputError
from cdn_core.http_caching.conditions import SELECTING
from cdn_core.http_caching.errors import HttpError
from cdn_core.http_caching.fields import Fields, without
from cdn_core.web import trust_store
from data_center.gateway.endpoint import OF_THE_HOST, READS, Send, consume
from data_center.gateway.origin_response import OriginResponse
from data_center.gateway.s3_client import (
    SETUP_ERRORS,
    Attempts,
    AwsSettings,
    S3Client,
    parsed_error,
)
from data_center.gateway.s3_errors import S3Error
from data_center.gateway.transport import DisconnectedError, NoAnswerError, UnreachableError

log = logging.getLogger(__name__)
T = TypeVar("T")

REREAD_SECONDS = 2
"""The least time between two searches for new credentials, each of which may run a program."""
_MAX_KEY_BYTES = 1024


class _UnsignedError(NoAnswerError):
    """botocore could not prepare a request, usually because a provider of credentials failed."""


class Bucket:
    def __init__(self, url: str, patience: float) -> None:
        self._name, _, self._prefix = url.removeprefix("s3://").partition("/")
        self._patience = patience
        try:
            settings = AwsSettings()
            bundle, setting = settings.ca_bundle, "AWS_CA_BUNDLE or the profile's ca_bundle"
            self.tls = trust_store.context_for(Path(bundle), setting) if bundle else None
            self._client = S3Client(settings)
            self.address, _ = self._client.sign("HeadBucket", Bucket=self._name)
        except InputError:
            raise
        except SETUP_ERRORS as error:
            raise InputError(f"catalog.origin: {error}") from None
        if self._client.is_anonymous:
            log.warning("no AWS credentials were found, so the bucket must be public")
        self._is_region_confirmed, self._reread_at = False, -math.inf
        self._replacing = asyncio.Lock()
        # botocore may block, and must not take the threads in which the loop resolves names.
        self._threads = ThreadPoolExecutor(4, "botocore")

    async def ask(
        self, send: Send, method: str, spelled: str, asked: Fields, body: bytes | None
    ) -> OriginResponse:
        if method not in READS:
            raise HttpError(405, "a bucket is only read", ("allow", "GET, HEAD"))
        key, deadline = self._key(spelled), clock.monotonic() + self._patience
        fields = [each for each in asked if each[0] in SELECTING]
        has_moved = has_renewed = False
        while True:
            client = self._client
            try:
                answer = await self._with_retries(send, client, method, key, fields, deadline)
            except _UnsignedError:
                if has_renewed or not await self._renew(client):
                    raise
                has_renewed = True
                continue
            if isinstance(answer, OriginResponse):
                answer.fields = without(answer.fields, *OF_THE_HOST, "x-amz-", "x-minio-")
                answer.is_snapshot = True
                return answer
            # Without credentials, any refusal may be cured by some that have appeared since.
            is_refused = answer.refuses_credentials or (
                client.is_anonymous and answer.status == 403
            )
            if not has_moved and await self._move(send, client, answer):
                has_moved = True
            elif not has_renewed and is_refused and await self._renew(client):
                has_renewed = True
            else:
                raise answer.for_viewers()

    def _key(self, spelled: str) -> str:
        """A query is never sent, since a signed `?acl` would act with the operator's rights."""
        try:
            name = unquote(spelled.partition("?")[0], errors="strict")
        except UnicodeDecodeError:
            name = ""
        key = self._prefix + name
        # A proxy or another vendor's server might resolve dots, and so leave the prefix.
        if not name or ".." in name.split("/") or len(key.encode()) > _MAX_KEY_BYTES:
            raise HttpError(404, "no such content")
        return key

    async def _with_retries(
        self, send: Send, client: S3Client, method: str, key: str, fields: Fields, deadline: float
    ) -> OriginResponse | S3Error:
        """Ask until botocore sees no use in a retry, or its wait would pass the deadline."""
        attempts = Attempts("HeadObject" if method == "HEAD" else "GetObject")
        while True:
            url, signed = await self._in_thread(
                lambda: client.sign(attempts.operation, Bucket=self._name, Key=key)
            )
            try:
                response = await send(method, url, [*signed, *fields], None)
            except (UnreachableError, DisconnectedError):
                if not await _wait_to_retry(client.record(attempts, None), deadline):
                    raise
                continue
            self._is_region_confirmed |= response.status in (200, 206, 304, 404)
            if response.status in (200, 206, 304):
                client.record(attempts, response.status)
                return response
            error = await _error_in(response, method)
            if error.refuses_credentials:  # Only other credentials are worth another request.
                return error
            delay = client.record(attempts, error.status, error.fields, error.code)
            if not await _wait_to_retry(delay, deadline):
                return error

    async def _move(self, send: Send, client: S3Client, error: S3Error) -> bool:
        """Switch to the bucket's region if the error shows another, and say whether it did.

        Only the region's name is taken from the error, and never a host or a URL.
        """
        if not error.may_be_wrong_region:
            return False
        region = error.region
        if region is None and not self._is_region_confirmed:
            url, signed = await self._in_thread(
                lambda: client.sign("HeadBucket", Bucket=self._name)
            )
            region = (await _error_in(await send("HEAD", url, signed, None), "HEAD")).region
        if region in (None, client.region):
            return False
        async with self._replacing:
            if self._client.region != region:
                moved = await self._in_thread(lambda: S3Client(self._client.settings, region))
                self.address, _ = await self._in_thread(
                    lambda: moved.sign("HeadBucket", Bucket=self._name)
                )
                self._client = moved
                log.info("the bucket is in another region", extra={"bucket_region": region})
        return True

    async def _renew(self, refused: S3Client) -> bool:
        """Search for credentials afresh, and say whether there are others than those refused.

        botocore renews credentials that state their expiry, but reads a file of keys only once.
        """

        def renewed() -> S3Client:
            try:
                settings = AwsSettings()
                is_same = settings.credentials() in (None, refused.first_credentials)
                return refused if is_same else S3Client(settings, refused.region)
            except SETUP_ERRORS as error:
                log.warning("AWS's settings cannot be reread", extra={"why": type(error).__name__})
                return refused

        async with self._replacing:
            if self._client is refused and clock.monotonic() >= self._reread_at + REREAD_SECONDS:
                self._reread_at = clock.monotonic()
                self._client = await self._in_thread(renewed)
                if self._client is not refused:
                    log.info("new AWS credentials were found")
        return self._client is not refused

    async def _in_thread(self, work: Callable[[], T]) -> T:
        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, work)
        except SETUP_ERRORS as error:
            # The error's own words may quote what a provider of credentials printed.
            what = f"cannot be asked, as no request can be signed: {type(error).__name__}"
            raise _UnsignedError(what) from None


async def _error_in(response: OriginResponse, method: str) -> S3Error:
    status, fields = response.status, response.fields
    return S3Error(method, status, fields, parsed_error(status, fields, await consume(response)))


async def _wait_to_retry(delay: float | None, deadline: float) -> bool:
    """Wait for `delay` and return True, unless there is to be no retry or no time for one."""
    if delay is None or clock.monotonic() + delay >= deadline:
        return False
    await asyncio.sleep(delay)
    return True
