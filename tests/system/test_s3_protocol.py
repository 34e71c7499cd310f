"""Endpoints, regions, retries and credentials of a bucket, against scripted servers."""

import asyncio
import json
import logging
import sys
from datetime import UTC, datetime, timedelta

import pytest

from cdn_core.errors import InputError
from data_center.gateway import bucket
from data_center.gateway.bucket import Bucket
from tests.system import upstreams
from tests.system.upstreams import HANG_UP, Reply, Scripted, certified, fetch, upstream_of

environment = upstreams.environment
KEYS = {"AWS_ACCESS_KEY_ID": "MADEUPKEY", "AWS_SECRET_ACCESS_KEY": "made-up-secret"}


def error(status, code, more="", **headers):
    page = f"<Error><Code>{code}</Code><Message>films MADEUPKEY</Message>{more}</Error>"
    return Reply(status, page.encode(), headers)


def signer(asked):
    """The access key and the region of a request's signature."""
    key, _, region = asked.headers["Authorization"].partition("Credential=")[2].split("/")[:3]
    return key, region


@pytest.fixture
def s3(environment):
    with Scripted() as server:
        environment(AWS_ENDPOINT_URL=server.url, AWS_RETRY_MODE="standard")
        yield server


@pytest.fixture
def keys(environment):
    environment(**KEYS)


@pytest.fixture
def no_waits(monkeypatch):
    """Keep botocore's decisions to retry, and shorten its waits."""
    wait = bucket._wait_to_retry
    monkeypatch.setattr(bucket, "_wait_to_retry", lambda delay, end: wait(delay and 0.001, end))


@pytest.mark.parametrize(
    ("variables", "profile", "address"),
    [
        ({"AWS_REGION": "eu-south-1"}, "", "films.s3.eu-south-1.amazonaws.com/"),
        ({"AWS_DEFAULT_REGION": "eu-west-1"}, "", "films.s3.eu-west-1.amazonaws.com/"),
        (
            {"AWS_REGION": "eu-west-2", "AWS_DEFAULT_REGION": "eu-west-1"},
            "region = us-west-1",
            "films.s3.eu-west-2.amazonaws.com/",
        ),
        ({"AWS_REGION": ""}, "region = cn-north-1", "films.s3.cn-north-1.amazonaws.com.cn/"),
        (
            {"AWS_USE_FIPS_ENDPOINT": "true", "AWS_USE_DUALSTACK_ENDPOINT": "true"},
            "region = us-east-2",
            "films.s3-fips.dualstack.us-east-2.amazonaws.com/",
        ),
        (
            {"AWS_REGION": "us-west-2"},
            "s3 =\n addressing_style = path",
            "s3.us-west-2.amazonaws.com/films",
        ),
        ({}, "s3 =\n use_accelerate_endpoint = true", "films.s3-accelerate.amazonaws.com/"),
        ({"AWS_ENDPOINT_URL_S3": "https://store.test"}, "", "store.test/films"),
        (
            {},
            "endpoint_url = https://store.test\ns3 =\n addressing_style = virtual",
            "films.store.test/",
        ),
    ],
)
def test_the_address_follows_awss_settings(
    environment, keys, tmp_path, variables, profile, address
):
    """Nothing is sent."""
    environment(**variables)
    (tmp_path / "config").write_text(f"[default]\n{profile}\n")
    assert Bucket("s3://films/", 1).address == f"https://{address}"


@pytest.mark.parametrize(
    ("variables", "named"),
    [
        ({"AWS_CA_BUNDLE": "absent.pem"}, "AWS_CA_BUNDLE.*cannot read absent.pem"),
        ({"AWS_CA_BUNDLE": __file__}, "AWS_CA_BUNDLE.*no certificate"),
        ({"AWS_REGION": "not a region"}, "not a region"),
        ({"AWS_PROFILE": "absent"}, "absent"),
        ({"AWS_RETRY_MODE": "often"}, "often"),
        ({"AWS_MAX_ATTEMPTS": "many"}, "many"),
        ({"AWS_ENDPOINT_URL": "nonsense"}, "nonsense"),
    ],
)
def test_a_bad_setting_is_named_at_the_start(environment, keys, variables, named):
    environment(**variables)
    with pytest.raises(InputError, match=named):
        Bucket("s3://films/", 1)


@pytest.mark.parametrize("setting", ["variable", "profile", None])
async def test_a_ca_bundle_is_trusted(environment, keys, tmp_path, setting):
    with Scripted(tls=certified(bundle := tmp_path / "ca.pem", "127.0.0.1")) as s3:
        environment(AWS_ENDPOINT_URL=s3.url)
        if setting == "variable":
            environment(AWS_CA_BUNDLE=bundle)
        elif setting == "profile":
            (tmp_path / "config").write_text(f"[default]\nca_bundle = {bundle}\n")
        async with upstream_of("s3://films") as upstream:
            why, outcome = await upstream.why_unreachable(), await fetch(upstream)
    if setting:
        assert (why, outcome.body, len(s3.asked)) == (None, b"content", 1)
    else:
        assert "certificate" in why and (outcome.status, upstream.requests) == (502, 1)


@pytest.mark.parametrize(
    ("method", "redirects"),
    [
        ("GET", [error(301, "PermanentRedirect", **{"x-amz-bucket-region": "eu-west-3"})]),
        ("GET", [error(307, "TemporaryRedirect", **{"x-amz-bucket-region": "eu-west-3"})]),
        ("GET", [error(400, "AuthorizationHeaderMalformed", "<Region>eu-west-3</Region>")]),
        ("HEAD", [Reply(400, b"", {"x-amz-bucket-region": "eu-west-3"})]),
        ("HEAD", [Reply(400, b""), Reply(403, b"", {"x-amz-bucket-region": "eu-west-3"})]),
    ],
)
async def test_the_buckets_region_is_learnt_once(environment, keys, tmp_path, method, redirects):
    """The proxy leads every tunnel to the scripted server, so nothing leaves the machine."""
    hosts = [f"films.s3.{region}.amazonaws.com" for region in ("us-west-2", "eu-west-3")]
    tls = certified(tmp_path / "ca.pem", *hosts)
    with Scripted(*redirects, Reply(), tls=tls) as s3, Scripted(tunnel_to=s3) as proxy:
        environment(AWS_REGION="us-west-2", AWS_CA_BUNDLE=tmp_path / "ca.pem")
        environment(HTTPS_PROXY=proxy.url)
        async with upstream_of("s3://films") as upstream:
            for _ in range(2):
                outcome = await fetch(upstream, method=method)
                assert outcome[:2] == (200, b"content" * (method == "GET"))
    assert [(each.headers["Host"], signer(each)[1]) for each in s3.asked] == [
        *[(hosts[0], "us-west-2")] * len(redirects),
        *[(hosts[1], "eu-west-3")] * 2,
    ]
    assert upstream.requests == len(s3.asked)
    assert upstream.bytes == sum(len(each.body) for each in redirects) + 2 * len(outcome.body)


@pytest.mark.parametrize(("regions", "requests"), [(["a-1", "b-2", "a-1"], 2), (["x.test/"], 1)])
async def test_redirects_in_a_circle_or_to_no_region_end(s3, keys, regions, requests):
    s3.replies = [error(301, "PermanentRedirect", **{"x-amz-bucket-region": r}) for r in regions]
    async with upstream_of("s3://films") as upstream:
        assert (await fetch(upstream)).status == 502 and len(s3.asked) == requests


@pytest.mark.parametrize("mode", ["standard", "legacy"])
@pytest.mark.parametrize(
    "failure",
    [
        error(500, "InternalError"),
        error(503, "SlowDown"),
        error(400, "RequestTimeout"),
        Reply(502, b"<html>not S3's"),
        HANG_UP,
    ],
)
async def test_a_transient_failure_is_retried(s3, keys, environment, no_waits, mode, failure):
    environment(AWS_RETRY_MODE=mode)
    s3.replies = [failure, failure, Reply(206, b"on", {"Content-Range": "bytes 1-2/7"})]
    async with upstream_of("s3://films") as upstream:
        assert (await fetch(upstream, fields=[("range", "bytes=1-2")]))[:2] == (206, b"on")
    assert [each.headers["Range"] for each in s3.asked] == ["bytes=1-2"] * 3
    wasted = 0 if failure is HANG_UP else 2 * len(failure.body)
    assert (upstream.requests, upstream.bytes) == (3, wasted + 2)


@pytest.mark.parametrize("failure", [error(500, "InternalError"), HANG_UP])
@pytest.mark.parametrize(
    ("variables", "attempts"),
    [
        ({}, 3),
        ({"AWS_RETRY_MODE": "legacy"}, 5),
        ({"AWS_RETRY_MODE": "adaptive"}, 3),
        ({"AWS_MAX_ATTEMPTS": 1}, 1),
        ({"AWS_MAX_ATTEMPTS": 4}, 4),
    ],
)
async def test_attempts_are_limited(s3, keys, environment, no_waits, variables, attempts, failure):
    environment(**variables)
    s3.replies = [failure]
    async with upstream_of("s3://films") as upstream:
        assert (await fetch(upstream)).status == 502
    assert len(s3.asked) == upstream.requests == attempts


async def test_no_retry_waits_beyond_the_timeout(s3, keys, monkeypatch):
    monkeypatch.setattr("botocore.retries.standard.ExponentialBackoff.delay_amount", lambda *_: 60)
    s3.replies = [error(503, "SlowDown"), error(503, "SlowDown", **{"Retry-After": 7})]
    async with upstream_of("s3://films") as upstream:
        outcomes = [await fetch(upstream) for _ in range(2)]
    assert [(each.status, each.fields["retry-after"]) for each in outcomes] == [
        (503, "1"),
        (503, "7"),
    ]
    assert len(s3.asked) == 2


@pytest.mark.parametrize("mode", ["standard", "legacy"])
async def test_retries_do_not_multiply_a_herd(s3, keys, environment, no_waits, mode):
    environment(AWS_RETRY_MODE=mode)
    s3.replies = [error(503, "SlowDown")]
    async with upstream_of("s3://films", origin_timeout=60) as upstream:
        outcomes = await asyncio.gather(*(fetch(upstream, f"{n}") for n in range(200)))
        assert {each.status for each in outcomes} == {503} and len(s3.asked) <= 300
        before = len(s3.asked)
        await fetch(upstream)
        assert len(s3.asked) == before + 1
        s3.replies = [*[Reply()] * 20, error(503, "SlowDown"), Reply()]
        assert [(await fetch(upstream)).status for _ in range(21)] == [200] * 21


@pytest.mark.parametrize(
    ("method", "reply", "status", "named"),
    [
        ("GET", error(400, "ExpiredToken"), 502, "credentials: 400 ExpiredToken"),
        ("GET", error(403, "InvalidAccessKeyId"), 502, "credentials: 403 InvalidAccessKeyId"),
        ("GET", error(403, "SignatureDoesNotMatch"), 502, "SignatureDoesNotMatch"),
        ("GET", error(403, "RequestTimeTooSkewed"), 502, "RequestTimeTooSkewed"),
        ("GET", Reply(403, b"<html>films"), 502, "credentials"),
        ("HEAD", Reply(403), 502, "credentials"),
        ("HEAD", Reply(400), 502, "credentials"),
        ("GET", error(404, "NoSuchBucket"), 502, "NoSuchBucket"),
        ("GET", error(403, "AccessDenied"), 403, "403"),
        ("GET", error(404, "NoSuchKey"), 404, "no such content"),
        ("GET", error(412, "PreconditionFailed"), 412, "412"),
    ],
)
async def test_only_a_fact_about_the_content_keeps_its_status(
    s3, keys, caplog, method, reply, status, named
):
    caplog.set_level(logging.DEBUG)
    s3.replies = [Reply(), reply]
    async with upstream_of("s3://films") as upstream:
        await fetch(upstream)
        outcome = await fetch(upstream, method=method)
    assert (outcome.status, outcome.was_raised, len(s3.asked)) == (status, True, 2)
    logged = str([vars(record) for record in caplog.records])
    assert named in outcome.body.decode() and (status != 502 or named in logged)
    assert b"films" not in outcome.body and "MADEUP" not in f"{outcome}{logged}"


async def test_a_herd_shares_one_search_for_new_credentials(s3, tmp_path):
    program = tmp_path / "credentials.py"
    answer = json.dumps({"Version": 1, "AccessKeyId": "KEY%d", "SecretAccessKey": "made-up"})
    counting = f"runs = open({str(tmp_path / 'runs')!r}, 'a'); runs.write('.')"
    program.write_text(f"{counting}; print({answer!r} % runs.tell())")
    (tmp_path / "config").write_text(f"[default]\ncredential_process = {sys.executable} {program}")
    s3.replies = [lambda asked: error(400, "ExpiredToken") if "KEY1" in signer(asked) else Reply()]
    async with upstream_of("s3://films", origin_timeout=60) as upstream:
        outcomes = await asyncio.gather(*(fetch(upstream) for _ in range(20)))
    assert {each.body for each in outcomes} == {b"content"}
    assert (tmp_path / "runs").read_text() == ".."


async def test_a_provider_that_fails_is_replaced_without_a_restart(s3, tmp_path, monkeypatch):
    monkeypatch.setattr(bucket, "REREAD_SECONDS", 0)
    expiry = (datetime.now(UTC) + timedelta(seconds=30)).isoformat()
    keys = {"Version": 1, "AccessKeyId": "OLD", "SecretAccessKey": "made-up", "Expiration": expiry}
    (tmp_path / "keys").write_text(json.dumps(keys))
    (tmp_path / "config").write_text(f"[default]\ncredential_process = cat {tmp_path / 'keys'}")
    async with upstream_of("s3://films") as upstream:
        (tmp_path / "keys").unlink()
        outcome = await fetch(upstream)
        assert outcome.status == 502 and b"signed" in outcome.body and not s3.asked
        new = "[default]\naws_access_key_id = NEW\naws_secret_access_key = made-up\n"
        (tmp_path / "credentials").write_text(new)
        assert (await fetch(upstream)).body == b"content" and signer(s3.asked[0])[0] == "NEW"


async def test_credentials_that_appear_later_are_used(s3, tmp_path):
    s3.replies = [error(403, "AccessDenied"), Reply()]
    async with upstream_of("s3://films") as upstream:
        keys = "[default]\naws_access_key_id = LATE\naws_secret_access_key = made-up\n"
        (tmp_path / "credentials").write_text(keys)
        assert (await fetch(upstream)).body == b"content"
    assert s3.asked[0].headers["Authorization"] is None and signer(s3.asked[1])[0] == "LATE"


async def test_a_bucket_is_sent_nothing_but_reads_of_keys_below_the_prefix(s3, keys):
    async with upstream_of("s3://films/public") as upstream:
        assert (await fetch(upstream, method="PUT", body=b"x")).status == 405
        for spelled in ("", "?list-type=2", "%2e%2e%2fsecret", "%ff", "a" * 1024):
            assert (await fetch(upstream, spelled)).status == 404
        await fetch(upstream, "a+b%20c?acl", [("cookie", "a=b"), ("x-amz-expected", "1")])
    [asked] = s3.asked
    assert asked.target == "/films/public/a%2Bb%20c"
    assert not {"cookie", "x-amz-expected"} & {name.lower() for name in asked.headers}
