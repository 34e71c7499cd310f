"""The rules that a plan derives from a log."""

import io
import itertools
import sys
from pathlib import Path

import numpy as np
import pytest

from cdn_core.http_caching.rules import Rules
from cdn_core.workload.log_catalog import trace_of
from edgecdn.planner.log import query_survey
from edgecdn.planner.server_options import load_server_options
from edgecdn.planner.settings import Settings
from tests.planner.logs import START

MB = 10**6


def secret(rng):
    return rng.bytes(8).hex()


def size_of(c):
    return 50 * MB + 12_345 * c


KINDS = {
    "a signature": (
        lambda c, r: (f"/films/{c}.mp4?expires={r.integers(10**9)}&sig={secret(r)}", size_of(c)),
        (),
        True,
    ),
    "one with unknown names": (
        lambda c, r: (f"/f/{c}.mp4?e={r.integers(10**9)}&k={secret(r)}", size_of(c)),
        (),
        True,
    ),
    "one whose viewers all leave": (
        lambda c, r: (f"/f/{c}.mp4?token={secret(r)}", r.integers(1, MB)),
        (),
        True,
    ),
    "one on equal sizes": (lambda c, r: (f"/{c}/a.ts?X-Amz-Signature={secret(r)}", MB), (), True),
    "one on digests": (lambda c, r: (f"/blobs/{c:x}?sig={secret(r)}", size_of(c)), (), True),
    "one beside an id": (
        lambda c, r: (f"/get.php?sig={secret(r)}&f={c}", size_of(c)),
        ("f",),
        True,
    ),
    "one beside an id, with equal sizes": (
        lambda c, r: (f"/get?id={c}&sig={secret(r)}", MB),
        ("id",),
        True,
    ),
    "a cache buster": (lambda c, r: (f"/i/{c}.png?v={r.integers(10**6)}", size_of(c)), (), False),
    "one without a name": (lambda c, r: (f"/i/{c}.js?{r.integers(10**6)}", size_of(c)), (), False),
    "viewers' numbers": (lambda c, r: (f"/i/{c}.iso?u={r.integers(30)}", size_of(c)), (), True),
    "a login": (
        lambda c, r: (f"/f/{c}.iso?user=u{(u := r.integers(9))}&word={u}", size_of(c)),
        (),
        True,
    ),
    "a numeric signature": (
        lambda c, r: (f"/f/{c}.iso?k={r.integers(10**18)}", size_of(c)),
        (),
        True,
    ),
    "a bare one": (lambda c, r: (f"/f/{c}.iso?{secret(r)}==", size_of(c)), (), True),
    "one under a selector's name": (
        lambda c, r: (f"/f/{c}.iso?key={secret(r)}", size_of(c)),
        (),
        True,
    ),
    "one among cache busters": (
        lambda c, r: (f"/f/{c}.iso?t={secret(r) if c == 9 else r.integers(10**6)}", size_of(c)),
        (),
        True,
    ),
    "one with counted headers": (
        lambda c, r: (f"/get.php?f={c}&sig={secret(r)}", 20_000 + 99 * c + r.integers(12)),
        ("f",),
        True,
    ),
    "a cache buster beside an id": (
        lambda c, r: (f"/get.php?f={c}&r={r.integers(10**6)}", MB + c),
        ("f",),
        False,
    ),
    "a signature's name on an id": (
        lambda c, r: (f"/get/file.zip?token={c}", size_of(c)),
        None,
        False,
    ),
    "segments of one size": (
        lambda c, r: (f"/live/video.ts?sq={r.integers(10**6)}", MB),
        None,
        False,
    ),
    "accounts of one size": (
        lambda c, r: (f"/statement.pdf?account={r.integers(10**6)}", MB + r.integers(3)),
        None,
        False,
    ),
    "tracking beside a variant": (
        lambda c, r: (
            f"/i/{c}.jpg?utm_term={secret(r)}&s={(s := r.integers(3))}",
            size_of(c) * (1 + s),
        ),
        ("s",),
        False,
    ),
    "an id": (lambda c, r: (f"/download.php?id={c}", size_of(c)), None, False),
    "an id with equal sizes": (lambda c, r: (f"/download.php?x={c}", MB), None, False),
    "an id without a name": (lambda c, r: (f"/get?{c}", size_of(c)), None, False),
    "equal parts of films": (lambda c, r: (f"/v/{c % 20}.ts?n={r.integers(20)}", MB), None, False),
    "a token that names the content": (
        lambda c, r: (f"/get?token={secret(r)}", size_of(c)),
        None,
        False,
    ),
    "searches": (lambda c, r: (f"/find.php?q={secret(r)}", r.integers(1, MB)), None, False),
}
"""Each kind's URL and bytes, the parameters that its key must have, and whether it is signed."""


def write(path, *kinds, seed=1):
    rng, shares = np.random.default_rng(seed), np.arange(1, 201) ** -0.8
    asked = rng.choice(200, 1200, p=shares / shares.sum()).tolist()
    rows = [kinds[i % len(kinds)](c, rng) for i, c in enumerate(asked)]
    lines = (f"{START + 400 * i},{url},{size}\n" for i, (url, size) in enumerate(rows))
    path.write_text("time,url,bytes\n" + "".join(lines))
    return [url for url, _ in rows]


def settings_of(log, overrides=None, **options):
    keys = {"traffic.trace": log} | {f"traffic.log.{key}": each for key, each in options.items()}
    return Settings.of(load_server_options(None, overrides or {}, keys), None)


def rule_for(settings, url):
    return Rules([each.rule for each in settings.scenario.catalog.rules]).matching(
        url.split("?")[0]
    )


@pytest.mark.parametrize("name", KINDS)
def test_a_key_has_the_parameters_that_matter(tmp_path, name):
    kind, kept, is_signed = KINDS[name]
    urls = write(log := tmp_path / "log.csv", kind)
    settings = settings_of(log)
    rules = {rule_for(settings, url) for url in urls}
    assert {(rule.query, rule.check_each) for rule in rules} == {(kept, is_signed)}
    simulated = trace_of(settings.scenario)
    assert (
        simulated.ids[simulated.contents] == settings.log.trace.ids[settings.log.trace.contents]
    ).all()


def test_each_path_gets_its_own_rule_from_a_sample(tmp_path, monkeypatch):
    monkeypatch.setattr(query_survey, "_SAMPLED_REQUESTS", 500)
    names = "a signature", "an id", "a cache buster", "one beside an id"
    urls = write(log := tmp_path / "log.csv", *(KINDS[name][0] for name in names))
    settings = settings_of(log)
    for name, url in zip(names, urls, strict=False):
        assert (rule_for(settings, url).query, rule_for(settings, url).check_each) == KINDS[name][
            1:
        ]


def test_a_path_that_contradicts_its_group_keeps_its_query(tmp_path):
    def avatar(c, rng):
        return f"/i/avatar.png?v={c % 10}", size_of(c % 10)

    urls = write(log := tmp_path / "log.csv", avatar, *[KINDS["a cache buster"][0]] * 19)
    assert [rule_for(settings_of(log), url).query for url in urls[:2]] == [None, ()]


def test_a_version_that_viewers_share_stays_in_the_key(tmp_path):
    requests = itertools.count()
    urls = write(
        log := tmp_path / "log.csv",
        lambda c, r: (f"/app/{c % 9}.js?v={next(requests) // 200}", size_of(c % 9)),
    )
    assert rule_for(settings_of(log), urls[0]).query is None


def test_a_few_stray_queries_get_no_rule(tmp_path):
    plain = [lambda c, r: (f"/f/{c}.iso", size_of(c))] * 199
    write(log := tmp_path / "log.csv", lambda c, r: (f"/reset.html?token={secret(r)}", 900), *plain)
    assert settings_of(log).scenario.catalog.rules == ()


def test_a_pipe_is_keyed_like_a_file(tmp_path, monkeypatch):
    write(log := tmp_path / "log.csv", KINDS["one beside an id"][0])
    monkeypatch.setattr(
        sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(log.read_bytes())))
    )
    assert list(settings_of(Path("-")).log.trace.ids) == list(settings_of(log).log.trace.ids)


def test_the_users_rules_and_keep_query_come_first(tmp_path):
    urls = write(log := tmp_path / "log.csv", KINDS["a signature"][0], KINDS["a cache buster"][0])
    own = settings_of(log, {"catalog.rules": [{"path": "/films/*", "max_age": 60}]})
    assert [rule_for(own, url).query for url in urls[:2]] == [None, ()]
    assert len(settings_of(log, keep_query=True).log.trace.ids) == len(set(urls))


def test_a_glob_matches_an_odd_path_as_text(tmp_path):
    urls = write(
        log := tmp_path / "log.csv", lambda c, r: (f"/a%20[*]/{c}.mp4?sig={secret(r)}", size_of(c))
    )
    settings = settings_of(log)
    assert rule_for(settings, urls[0]).check_each
    assert rule_for(settings, "/a *[b]/1.mp4").query is None


def test_a_bucket_is_not_asked_to_check_signatures(tmp_path):
    urls = write(log := tmp_path / "log.csv", KINDS["a signature"][0])
    rule = rule_for(settings_of(log, {"catalog.origin": "s3://films/"}), urls[0])
    assert (rule.query, rule.check_each) == ((), False)


def test_only_what_is_always_uncacheable_gets_a_rule_against_storing(tmp_path):
    paths = {"/account/{}": 1, "/files/{}.bin": 3, "/files/feed": 1, "/cart": 1}
    lines = (
        f"{START + i},{path.format(i % 7)},5000,{'HIT' if i % every else 'DYNAMIC'}\n"
        for i in range(60)
        for path, every in paths.items()
    )
    (log := tmp_path / "log.csv").write_text("time,url,bytes,cache_status\n" + "".join(lines))
    rules = settings_of(log).scenario.catalog.rules
    assert {(rule.path, rule.store) for rule in rules} == {
        ("/account/*", False),
        ("/files/feed", False),
        ("/cart", False),
    }
