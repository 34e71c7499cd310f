"""What an operator pastes into a purge, and the paths that it stands for."""

import pytest

from cdn_core.http_caching.errors import HttpError
from cdn_core.protocol.tickets import Signer
from cdn_core.protocol.urls import before_ticket, subject_of
from coordinator.leading.purged_names import PurgedNames

ORIGIN, SIGNER = "https://ann:secret@files.example/my%20site/", Signer("token")
NAMES = "a b?v=1", "a%20b?v=1"
SERVICES = "https://cdn.example", "http://127.0.0.1:8000", "http://0.0.0.0:8100"


def paths_for(name, origin=ORIGIN, viewer_url="http://www.example:8080"):
    return PurgedNames(origin, viewer_url, SERVICES, SIGNER).paths_for([name])


def ticketed(signer):
    ticket = signer.sign(
        ("0", 0, 1, 0, 0, 0, 0, 0, 0, 0, "hit", "v", "", 0, 0, "", "", ""), subject_of(*NAMES)
    )
    return f"http://gone.example:8101/regions/west{before_ticket(*NAMES)}{ticket}&onward"


@pytest.mark.parametrize(
    ("name", "paths"),
    [
        ("films/a.mp4", ["films/a.mp4"]),
        ("/", ["/"]),
        ("content/a", ["content/a"]),
        ("/content/a?v=1", ["/content/a?v=1", "/a?v=1"]),
        ("/relay/a", ["/relay/a", "/a"]),
        ("/http://elsewhere.example/a", ["/http://elsewhere.example/a"]),
        ("https://cdn.example/content/a%20b?v=1#t=10", ["/a%20b?v=1"]),
        (" HTTP://CDN.example:80/relay/films/\n", ["/films/"]),
        ("http://localhost:8000/content/", ["/"]),
        ("cdn.example/content/a", ["cdn.example/content/a", "/a"]),
        ("http://any-name.example:8100/content/a?ticket=spoilt", ["/a"]),
        (ticketed(SIGNER), ["/a%20b?v=1"]),
        ("http://www.example:8080/content/a", ["/content/a"]),
        ("http://www.example:8080", ["/"]),
        ("https://files.example/my site/a?v=1", ["/a?v=1"]),
        ("https://ann:secret@files.example:443/my%20site/content/a", ["/content/a"]),
        ("https://files.example/my%20site", ["/"]),
    ],
)
def test_a_name_is_read_as_paths(name, paths):
    assert paths_for(name) == paths


def test_an_object_in_the_bucket_keeps_its_hash_sign():
    assert paths_for("s3://bucket/site/a#1", origin="s3://bucket/site/") == ["/a#1"]


def test_a_folder_is_not_taken_for_a_name_of_a_site_on_every_address():
    assert paths_for("films/", viewer_url="http://0.0.0.0:80") == ["films/"]
    assert paths_for("http://films/a", viewer_url="http://0.0.0.0:80") == ["/a"]
    with pytest.raises(HttpError):
        paths_for("https://files.example/other/a", viewer_url="http://0.0.0.0:80")


@pytest.mark.parametrize(
    "url",
    [
        "https://elsewhere.example/content/a",
        "https://cdn.example/a",
        "https://cdn.example:8443/content/a",
        "https://ann:secret@files.example/my%20site2/a?signature=secret",
        "s3://files.example/my%20site/a",
        "ftp://cdn.example/content/a",
        "http://[broken/content/a",
        "http://cdn.example:port/content/a",
        ticketed(Signer("another token")),
    ],
)
def test_any_other_url_is_refused_without_its_secrets(url):
    with pytest.raises(HttpError) as refusal:
        paths_for(url)
    assert refusal.value.status == 422
    assert "nothing was purged" in refusal.value.reason and "secret" not in refusal.value.reason
