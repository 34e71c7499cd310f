"""A cluster in front of a real MinIO."""

import contextlib
import json
import random
from datetime import UTC, datetime, timedelta

import httpx
import pytest

from cdn_core.http_caching.errors import HttpError
from tests.clusters import TOKEN, run, wait_for
from tests.origins import caching, stored, warm
from tests.system import upstreams
from tests.system.gateway.alone import SLICE, Gateway
from tests.system.minio import ACCESS_KEY, SECRET_KEY, minio
from tests.system.upstreams import Reply, Scripted, fetch, upstream_of

environment = upstreams.environment
OLD, NEW = (random.Random(seed).randbytes(700_000) for seed in (1, 2))


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with minio(tmp_path_factory.mktemp("minio")) as server:
        server.client.create_bucket(Bucket="films")
        yield server


@pytest.fixture
def s3(server, environment):
    environment(**server.environment)
    return server


def put(s3, key, body, **more):
    s3.client.put_object(Bucket="films", Key=key, Body=body, **more)


def since(s3, before):
    return tuple(now - then for now, then in zip(s3.sent(), before, strict=True))


def test_a_bucket_is_read_with_a_signature_and_nothing_else_of_it_is(s3, environment):
    put(s3, "public/a b+c.mp4", OLD, ContentType="video/mp4")
    put(s3, "secret", b"secret")
    assert httpx.get(f"{s3.url}/films/public/a%20b%2Bc.mp4", trust_env=False).status_code == 403
    with caching("s3://films/public", {"catalog.default_max_age": 600}) as cluster:
        part = cluster.get("/content/a b+c.mp4", headers={"Range": "bytes=10-19"})
        assert (part.status_code, part.content) == (206, OLD[10:20])
        hit = warm(cluster, "a b+c.mp4")
        assert (hit.content, hit.headers["content-type"]) == (OLD, "video/mp4")
        assert not [name for name in hit.headers if name.startswith("x-amz")]
        assert cluster.get("/content/a b+c.mp4?acl").content == OLD
        for path in ("", "?list-type=2", "secret", "%2e%2e%2fsecret"):
            refusal = cluster.get(f"/content/{path}")
            assert refusal.status_code in (400, 404) and "films" not in refusal.text
        put(s3, "public/a b+c.mp4", NEW)
        environment(EDGECDN_TOKEN=TOKEN)
        done = run("edgecdn", "purge", "a b+c.mp4", "--url", cluster.url, "--json")
        assert json.loads(done.stdout)["purged"] >= 1
        assert cluster.get("/content/a b+c.mp4").content == NEW
        assert not any(ACCESS_KEY in child.log.read_text() for child in cluster.children.values())


def test_an_object_leaves_minio_once(s3):
    put(s3, "once", OLD, CacheControl="max-age=600")
    before = s3.sent()
    with caching("s3://films") as cluster:
        warm(cluster, "once")
        assert {cluster.get("/content/once").content for _ in range(20)} == {OLD}
        center = cluster.center()
    # The second request is the HEAD that checks the download.
    assert since(s3, before) == (center["origin_requests"], center["origin_bytes"]) == (2, len(OLD))


async def test_each_slice_of_an_object_costs_one_request_and_a_new_object_ends_the_version(s3):
    put(s3, "cut", OLD, CacheControl="max-age=600")
    put(s3, "empty", b"", CacheControl="max-age=600")
    async with contextlib.aclosing(Gateway("s3://films/")) as gateway:
        found = await gateway.ask("cut")
        assert (found.response.slice_size, await gateway.view(found)) == (SLICE, OLD)
        assert (gateway.stats()["origin_requests"], gateway.stats()["origin_bytes"]) == (
            3,
            len(OLD),
        )
        assert await gateway.view(await gateway.ask("empty")) == b""
        put(s3, "replaced", OLD, CacheControl="max-age=600")
        found = await gateway.ask("replaced")
        put(s3, "replaced", NEW, CacheControl="max-age=600")
        assert await gateway.fill(found, 0) == OLD[:SLICE]
        with pytest.raises(HttpError, match="no longer has this version"):
            await gateway.fill(found, 1)


def test_refused_credentials_cost_no_replica_and_new_ones_need_no_restart(
    s3, environment, monkeypatch, tmp_path
):
    """The keys expire soon, so the gateway runs the provider for each request."""
    keys = tmp_path / "keys.json"

    def provide(secret):
        expiry = (datetime.now(UTC) + timedelta(minutes=5)).isoformat()
        fields = {"AccessKeyId": ACCESS_KEY, "SecretAccessKey": secret, "Expiration": expiry}
        (tmp_path / "next").write_text(json.dumps({"Version": 1, **fields}))
        (tmp_path / "next").replace(keys)

    put(s3, "checked", small := OLD[:100_000], CacheControl="no-cache")
    provide(SECRET_KEY)
    (tmp_path / "config").write_text(f"[default]\ncredential_process = cat {keys}\n")
    environment(AWS_CONFIG_FILE=tmp_path / "config")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID"), monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    with caching("s3://films") as cluster:
        wait_for(lambda: cluster.get("/content/checked") and "checked" in stored(cluster))
        provide("revoked")
        for headers in ({}, {"Range": "bytes=1-2"}):
            refusal = cluster.get("/content/checked", headers=headers)
            assert refusal.status_code == 502 and "SignatureDoesNotMatch" in refusal.text
        assert "SignatureDoesNotMatch" in cluster.children["data-center"].log.read_text()
        assert "checked" in stored(cluster)
        provide(SECRET_KEY)
        before = s3.sent()
        wait_for(lambda: cluster.get("/content/checked").content == small)
        assert since(s3, before) == (1, 0)


async def test_a_file_of_keys_is_reread_after_a_refusal(s3, environment, monkeypatch, tmp_path):
    def provide(secret):
        keys = f"[default]\naws_access_key_id = {ACCESS_KEY}\naws_secret_access_key = {secret}\n"
        (tmp_path / "keys").write_text(keys)

    put(s3, "rotated", b"content")
    provide("revoked")
    environment(AWS_SHARED_CREDENTIALS_FILE=tmp_path / "keys")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID"), monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    async with upstream_of("s3://films") as upstream:
        provide(SECRET_KEY)
        assert (await fetch(upstream, "rotated")).body == b"content" and upstream.requests == 2


async def test_keys_are_not_respelled(s3):
    keys = {"a+b": "a+b", "a b": "a%20b", "a%2Fb": "a%252Fb", "é;[|]?": "%C3%A9;[|]%3F"}
    for key in keys:
        put(s3, f"spelled/{key}", key.encode())
    async with upstream_of("s3://films/spelled") as upstream:
        for key, spelled in keys.items():
            assert (await fetch(upstream, spelled)).body == key.encode()
        for method, spelled in (("HEAD", "no"), ("GET", "no"), ("GET", "a//b"), ("GET", "./a")):
            assert (await fetch(upstream, spelled, method=method)).status == 404


@pytest.mark.parametrize("method", ["GET", "HEAD"])
async def test_minios_region_is_learnt(s3, environment, method):
    put(s3, "region", b"content")
    environment(AWS_REGION="ap-south-1")
    async with upstream_of("s3://films") as upstream:
        assert [(await fetch(upstream, "region", method=method)).status for _ in "ab"] == [200, 200]
        assert upstream.requests == 3


@pytest.mark.parametrize("method", ["GET", "HEAD"])
@pytest.mark.parametrize(
    ("variable", "code"),
    [
        ("AWS_ACCESS_KEY_ID", "InvalidAccessKeyId"),
        ("AWS_SECRET_ACCESS_KEY", "SignatureDoesNotMatch"),
        ("AWS_SESSION_TOKEN", "InvalidTokenId"),
    ],
)
async def test_minios_refusal_of_credentials_is_a_502(s3, environment, method, variable, code):
    environment(**{variable: "wrong"})
    async with upstream_of("s3://films") as upstream:
        outcome = await fetch(upstream, method=method)
    assert (outcome.status, upstream.requests) == (502, 1)
    assert f"credentials: 403 {code}" in outcome.body.decode()


def test_an_origin_may_redirect_to_presigned_urls(s3):
    put(s3, "presigned", OLD, CacheControl="max-age=600")

    def redirect(asked):
        url = s3.client.generate_presigned_url(
            "get_object", {"Bucket": "films", "Key": "presigned"}
        )
        return Reply(302, b"", {"Location": url, "Cache-Control": "no-cache"})

    hosts, before = {"catalog.follow_redirects_to": [s3.url.removeprefix("http://")]}, s3.sent()
    with Scripted(redirect) as origin, caching(origin.url, hosts) as cluster:
        assert cluster.get("/content/a", headers={"Range": "bytes=10-19"}).content == OLD[10:20]
        warm(cluster, "a")
        asked = len(origin.asked)
        assert {cluster.get("/content/a").content for _ in range(20)} == {OLD}
        # Beside the whole object, MinIO has sent the range and one byte that checks the download.
        assert len(origin.asked) == asked and since(s3, before) == (asked, len(OLD) + 10 + 1)
