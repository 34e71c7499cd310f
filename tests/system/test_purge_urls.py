"""`edgecdn purge`, given what people paste."""

import json
import os

import pytest

from tests.clusters import TOKEN, run
from tests.origins import Page, Site, caching, warm


@pytest.fixture(scope="module")
def site():
    with Site() as site:
        yield site


@pytest.fixture(scope="module")
def cluster(site):
    rules = {"catalog.rules": [{"path": "/signed/*", "query": "ignore"}]}
    with caching(site.url, rules, viewer_port=0, ticket_seconds=0.5) as cluster:
        yield cluster


def purge(cluster, *arguments):
    environment = os.environ | {"EDGECDN_TOKEN": TOKEN}
    return run("edgecdn", "purge", "--url", cluster.url, *arguments, env=environment)


@pytest.mark.parametrize(
    ("folder", "pasted"),
    [
        ("content", "{cluster}/content/{path}"),
        ("relay", "{cluster}/relay/{path}"),
        ("viewer", "{viewer}/{path}"),
        ("edge", "{edge}"),
        ("origin", "{origin}{path}"),
        ("path", "/content/{path}"),
        ("prefix", "--prefix={cluster}/content/prefix/"),
        ("folder", "--prefix={origin}folder/"),
    ],
)
def test_a_pasted_url_purges_its_content_and_no_other(cluster, site, folder, pasted):
    name, path = f"{folder}/a b?v=1", f"{folder}/a%20b?v=1"
    site.pages |= {name: Page(b"old"), "kept": Page(b"kept")}
    warm(cluster, "kept")
    places = {"cluster": cluster.url, "viewer": cluster.viewer_url, "origin": site.url}
    pasted = pasted.format(**places, path=path, edge=warm(cluster, path).url)
    site.pages[name] = Page(b"new!")
    done = purge(cluster, pasted)
    assert (done.returncode, done.stdout, done.stderr) == (0, "Purged 1 content.\n", "")
    assert (warm(cluster, path).content, warm(cluster, "kept").content) == (b"new!", b"kept")
    assert (len(site.gets(name)), len(site.gets("kept"))) == (2, 1)


def test_a_url_is_keyed_by_the_rules(cluster, site):
    site.pages["signed/a?signature=1"] = Page(b"old")
    warm(cluster, "signed/a?signature=1")
    site.pages["signed/a?signature=1"] = Page(b"new!")
    assert purge(cluster, f"{site.url}signed/a?signature=2").stdout == "Purged 1 content.\n"
    assert warm(cluster, "signed/a?signature=1").content == b"new!"


def test_a_foreign_url_is_refused_and_nothing_else_is_purged(cluster, site):
    site.pages["stays"] = Page(b"stays")
    warm(cluster, "stays")
    done = purge(cluster, "stays", "https://elsewhere.example/content/stays")
    assert (done.returncode, done.stdout) == (2, "") and "elsewhere.example" in done.stderr
    assert warm(cluster, "stays").content == b"stays" and len(site.gets("stays")) == 1


def test_it_says_when_nothing_matched(cluster):
    prefixes = [f"--prefix=/content/none-{number}/" for number in range(100)]
    done = purge(cluster, "--json", *prefixes)
    assert (done.returncode, json.loads(done.stdout)) == (0, {"purged": 0})
    assert "Nothing matched" in done.stderr
