"""Downloads from a server that is no cluster, and the command's arguments."""

import json
import sys

import pytest
from aiohttp import web

from cdn_core.errors import InputError
from edgecdn.cli import main
from edgecdn.download.address import Address
from tests.origins import Page, Site
from tests.system.download.scripted import SLICE, body_of, scripted, serving

BODY = body_of(3 * SLICE)


@pytest.fixture(scope="module")
def site():
    with Site() as site:
        yield site


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    def command(*arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", ["edgecdn", "get", *arguments])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return command


@pytest.mark.parametrize("is_chunked", [False, True])
def test_a_plain_download_says_that_it_is_unchecked(site, command, tmp_path, is_chunked):
    site.pages["a film.mp4"] = Page(BODY, is_chunked=is_chunked)
    status, output, errors = command(f"{site.url}a film.mp4#t=1")
    assert status == 0 and output.startswith("Saved a film.mp4: 300 kB in ")
    assert "could not be checked" in errors
    (folder := tmp_path / "folder").mkdir()
    result = json.loads(command(f"{site.url}a%20film.mp4", "-o", "folder", "--json")[1])
    assert (result["checked"], result["size"]) == (False, len(BODY))
    assert (folder / "a film.mp4").read_bytes() == (tmp_path / "a film.mp4").read_bytes() == BODY


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["SITE/missing"], "missing answered 404 Not Found"),
        (["SITE/"], "give one with -o"),
        (["SITE/a", "-o", "no/folder"], "its folder does not exist"),
        (["SITE/a", "-o", "-"], "standard output"),
        (["SITE/a", "--parallel", "0"], "--parallel"),
        (["ftp://127.0.0.1/a"], "is not a URL"),
        (["http://ann:secret@127.0.0.1:99999/a"], "is not a URL"),
        (["http://[::1/a"], "is not a URL"),
        (["films/a.mp4"], "is not a URL"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_no_file(site, command, tmp_path, arguments, message):
    status, output, errors = command(*(each.replace("SITE/", site.url) for each in arguments))
    assert (status, output, list(tmp_path.iterdir())) == (2, "", [])
    assert message in errors and "secret" not in errors


@pytest.mark.parametrize(
    "name", ["..", "%2e%2e", "..%2Fup", "a%5Cb", ".bashrc", "-rf", "a%00", "a%1B[2J", "a" * 240]
)
def test_a_url_cannot_choose_an_unsafe_name(name):
    with pytest.raises(InputError, match="give one with -o"):
        Address.parse(f"http://127.0.0.1/films/{name}?a=b").file_name()


def test_a_url_keeps_its_spelling():
    assert Address.parse("HTTP://Localhost:81/a%7e/../é?b=%2f c").url == (
        "http://localhost:81/a%7e/../%C3%A9?b=%2f%20c"
    )


@pytest.mark.parametrize(
    ("second", "resumed"),
    [(Page(BODY), SLICE), (Page(BODY[::-1]), 0), (Page(BODY[:99]), 0)],
    ids=["same", "changed", "shorter"],
)
async def test_a_plain_download_resumes_only_its_own_version(site, get, target, second, resumed):
    """The site ignores If-Range, as some servers do."""
    site.pages["cut"] = Page(BODY, cut_at=SLICE)
    with pytest.raises(InputError, match="broke off"):
        await get(f"{site.url}cut")
    had, site.pages["cut"] = target.with_suffix(".edgecdn-part").stat().st_size, second
    assert (await get(f"{site.url}cut")).resumed_bytes == min(resumed, had)
    assert target.read_bytes() == second.body


async def test_a_broken_download_without_a_strong_etag_leaves_nothing(site, get, target):
    site.pages["weak"] = Page(BODY, {"ETag": 'W/"1"'}, cut_at=SLICE)
    with pytest.raises(InputError, match="broke off"):
        await get(f"{site.url}weak")
    assert list(target.parent.iterdir()) == []


async def test_a_link_to_a_cluster_is_followed_without_its_credentials(site, get, target):
    async with scripted(BODY) as cluster:
        site.pages["link"] = Page(b"", {"Location": "onward"}, 302)
        site.pages["onward"] = Page(b"", {"Location": cluster.url}, 307)
        assert (await get(f"{site.url}link".replace("//", "//ann:pw@"))).is_checked
    assert target.read_bytes() == BODY and site.gets("onward")[0]["Authorization"]
    assert not any("authorization" in fields for fields in cluster.routed)


@pytest.mark.parametrize(
    ("location", "message"), [("loop", "more than 10 times"), ("mailto:a", "no HTTP URL")]
)
async def test_a_redirect_that_leads_nowhere_is_an_error(site, get, location, message):
    site.pages["loop"] = Page(b"", {"Location": location}, 302)
    with pytest.raises(InputError, match=message):
        await get(f"{site.url}loop")


@pytest.mark.parametrize("own", ["HEAD", "GET"])
async def test_a_coordinator_may_answer_either_method_itself(get, target, own):
    async def coordinate(request):
        if request.method == own:
            return web.Response(body=BODY)
        return await cluster.coordinate(request)

    async with scripted(BODY) as cluster, serving(coordinate) as url:
        assert (await get(f"{url}/file")).is_checked == (own == "HEAD")
    assert target.read_bytes() == BODY
